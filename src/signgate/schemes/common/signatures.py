"""Makes and checks the signature of a string, with a secret or with a key pair."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from hmac import compare_digest
from typing import Any

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.hmac import HMAC

from signgate.errors import ConfigurationError, Refusal
from signgate.keys.asymmetric import EcdsaFormat, PrivateKey, PublicKey
from signgate.keys.key import Credential
from signgate.keys.key_formats import is_marked_public
from signgate.keys.secrets import HAS_QUOTES, is_quoted, secret_bytes
from signgate.schemes.common.encodings import ENCODINGS, SECRET_DECODERS, EncodingName
from signgate.schemes.common.message import Body, UnverifiedCredentials
from signgate.schemes.common.policy import Policy

# Stands for the raw body in a canonical string, so that a large body is never joined into one.
# No validated header or target can hold this byte.
BODY_MARK = b"\0"
CACHED_SECRETS = 4096

SigningKey = str | PrivateKey

_HMAC_HASHES = {
    "sha1": hashes.SHA1(),  # noqa: S303
    "sha256": hashes.SHA256(),
    "sha384": hashes.SHA384(),
    "sha512": hashes.SHA512(),
}


class Signatures:
    """The half of a format that knows keys and algorithms, and nothing of where things travel."""

    marks_body = False
    """Whether BODY_MARK stands for the body in the string that is signed."""
    ecdsa_formats: Sequence[EcdsaFormat] = ("raw",)
    identity_is_mac = False
    """Whether a MAC identifies its request. If not, a hash of what was signed does, which stays
    the same when a signature is dropped from a list or made again with another secret."""

    def __init__(self, policy: Policy, encoding: EncodingName, algorithms: Sequence[str]) -> None:
        """`algorithms` are hashes for HMAC, and public-key algorithms, the preferred first."""
        self.encoding = encoding
        self.decode_signature = ENCODINGS[encoding].decode
        self.algorithms = tuple(algorithms)
        self.algorithm = self.algorithms[0]
        self._hashes = tuple(one for one in algorithms if one in _HMAC_HASHES)
        self.takes_secrets = bool(self._hashes)
        self.takes_public_keys = len(self._hashes) < len(self.algorithms)
        self._policy = policy
        # Keying an HMAC costs more than using it on a short string.
        self._macs_for = lru_cache(CACHED_SECRETS)(self._key_each_hash)

    def _key_each_hash(self, secret: str) -> list[tuple[str, Any]]:
        key = self.key_bytes(secret)
        return [(algorithm, self.keyed(key, algorithm)) for algorithm in self._hashes]

    def keyed(self, key: bytes, algorithm: str) -> Any:
        """The key in the form that `mac` takes."""
        return HMAC(key, _HMAC_HASHES[algorithm])

    def mac(
        self, keyed: Any, message: bytes, credentials: UnverifiedCredentials, body: Body
    ) -> bytes:
        mac: HMAC = keyed.copy()
        if self.marks_body:
            before, _, message = message.partition(BODY_MARK)
            if before:
                mac.update(before)
            for chunk in body.chunks():
                mac.update(chunk)
        if message:
            mac.update(message)
        return mac.finalize()

    def _identify(
        self,
        message: bytes,
        credentials: UnverifiedCredentials,
        body: Body,
        secrets: Sequence[Credential],
    ) -> bytes | None:
        """Bytes that identify the request, if one of `secrets` signed this message."""
        for secret in secrets:
            if not isinstance(secret, str):
                if self.public_key_signed(secret, message, credentials, body):
                    return self._hash_of_signed(message, credentials, body)
                continue
            signatures = credentials.by_kind[0] if credentials.by_kind else credentials.signatures
            for algorithm, keyed in self._macs_for(secret):
                if credentials.algorithms and algorithm not in credentials.algorithms:
                    continue
                expected = self.mac(keyed, message, credentials, body)
                for signature in signatures:
                    try:
                        if not compare_digest(expected, self.decode_signature(signature)):
                            continue
                    except ValueError:
                        continue
                    if self.identity_is_mac:
                        return expected
                    return self._hash_of_signed(message, credentials, body)
        return None

    def _hash_of_signed(
        self, message: bytes, credentials: UnverifiedCredentials, body: Body
    ) -> bytes:
        return hashlib.sha256(message + body.digest if self.marks_body else message).digest()

    def public_key_signed(
        self, key: PublicKey, message: bytes, credentials: UnverifiedCredentials, body: Body
    ) -> bool:
        algorithms = key.algorithms.intersection(credentials.algorithms or self.algorithms)
        formats = self.ecdsa_formats if key.kind.startswith("P-") else self.ecdsa_formats[:1]
        texts = credentials.by_kind[1] if credentials.by_kind else credentials.signatures
        whole = self._with_body(message, body) if texts else b""
        for text in texts:
            try:
                signature = self.decode_signature(text)
            except ValueError:
                continue
            if any(key.verifies(a, signature, whole, one) for a in algorithms for one in formats):
                return True
        return False

    def _with_body(self, message: bytes, body: Body) -> bytes:
        if not self.marks_body:
            return message
        before, _, after = message.partition(BODY_MARK)
        return b"".join([before, *body.chunks(), after])

    def _check_kind_of_key(self, credentials: UnverifiedCredentials, key: Credential) -> None:
        self.algorithm_for(key)
        named = credentials.algorithms
        if named and not any((one in _HMAC_HASHES) == isinstance(key, str) for one in named):
            raise Refusal("missing_auth", "The request names an algorithm other than the key's.")

    def algorithm_for(self, key: Credential | PrivateKey) -> str:
        """The one that this scheme prefers for a key. Raises if it cannot use the key at all."""
        if isinstance(key, str):
            self._macs_for(key)
            return self._hashes[0]
        public = key.public if isinstance(key, PrivateKey) else key
        for algorithm in self.algorithms:
            if algorithm in public.algorithms:
                return algorithm
        field = "public_key" if public is key else "private_key"
        usable = ", ".join(one for one in self.algorithms if one not in _HMAC_HASHES)
        raise ConfigurationError(
            f"{field}: the scheme {self._policy.name} "
            + (
                f"takes {usable}, but this key is for {', '.join(sorted(public.algorithms))}"
                if usable
                else "takes only shared secrets"
            )
        )

    def key_bytes(self, secret: str) -> bytes:
        policy = self._policy
        if not self.takes_secrets:
            raise ConfigurationError(
                f"secret: the scheme {policy.name} signs with a key pair, not a shared secret. "
                "Give the server its public_key, and a signer its private_key"
            )
        if is_marked_public(secret):
            raise ConfigurationError(
                "secret: is a public key, with which anyone could sign. Give it as public_key"
            )
        encoded = secret_bytes(secret)
        if policy.secret_encoding != "utf8":
            try:
                bare = encoded.removeprefix(policy.secret_prefix.encode())
                encoded = SECRET_DECODERS[policy.secret_encoding](bare)
            except ValueError:
                encoded = b""
        if not encoded:
            needs = f"this scheme needs a secret in {policy.secret_encoding}"
            raise ConfigurationError(f"secret: {HAS_QUOTES if is_quoted(secret) else needs}")
        return encoded

    def signature(
        self, secret: SigningKey, message: bytes, credentials: UnverifiedCredentials, body: Body
    ) -> bytes:
        """Encoded, ready to send."""
        if isinstance(secret, str):
            _, keyed = self._macs_for(secret)[0]
            raw = self.mac(keyed, message, credentials, body)
        else:
            whole = self._with_body(message, body)
            raw = secret.sign(self.algorithm_for(secret), whole, self.ecdsa_formats[0])
        return ENCODINGS[self.encoding].encode(raw)
