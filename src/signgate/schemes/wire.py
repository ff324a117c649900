"""A scheme, compiled: what reads, verifies and writes its requests."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from hmac import compare_digest
from typing import Literal

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.hmac import HMAC

from signgate.errors import ConfigurationError, Refusal
from signgate.keys.asymmetric import EcdsaFormat, PrivateKey, PublicKey
from signgate.keys.key import Credential
from signgate.keys.key_formats import is_marked_public
from signgate.schemes.attempts import says_who_or_where
from signgate.schemes.encodings import ENCODINGS, EncodingName
from signgate.schemes.message import Body, Request, Signed, UnverifiedCredentials
from signgate.schemes.policy import Policy
from signgate.schemes.wording import Wording

# Stands for the raw body in a canonical string, so that a large body is never joined into one.
# No validated header or target can hold this byte.
BODY_MARK = b"\0"

SigningKey = str | PrivateKey

_HMAC_HASHES = {
    "sha1": hashes.SHA1(),  # noqa: S303
    "sha256": hashes.SHA256(),
    "sha384": hashes.SHA384(),
    "sha512": hashes.SHA512(),
}
_KEYED_MACS = 4096
_WHO_ACTS = ("actor_type", "actor_id", "on_behalf_of")


class WireFormat(ABC):
    """A scheme, compiled. The verifier, the signer and `explain` all go through this."""

    separator = b"\n"
    signs_raw_body = False
    marks_body = False
    """Whether BODY_MARK stands for the body in what `canonical` returns."""
    checks_content = True
    """Whether `check_content` has anything to check."""
    signs_timestamp = True
    has_key_id = True
    signs_multipart_as_empty = False
    nonce_can_shift = False
    """Whether bytes can move between the nonce and its neighbours under one signature."""
    parses_body = False
    """Whether `parse` needs `Request.body`, which is then read before the key is known."""
    rewrites_request = False
    """Whether signing may change the query or the body, besides adding headers."""
    authorities_use: Literal["required", "optional", "unused"] = "unused"
    ecdsa_formats: Sequence[EcdsaFormat] = ("raw",)
    identity_is_mac = False
    """Whether a MAC identifies its request. If not, a hash of what was signed does, which stays
    the same when a signature is dropped from a list or made again with another secret."""
    signed_fields: frozenset[str]
    header_names: Mapping[str, str]
    """For each field that the format has in a header, that header."""
    required_headers: Mapping[str, str]
    """Each header of a signed request, with a description of its value."""
    challenge_headers: Sequence[tuple[bytes, bytes]]
    """Sent with each 401."""

    def __init__(self, policy: Policy, encoding: EncodingName, algorithms: Sequence[str]) -> None:
        """`algorithms` are hashes for HMAC, and public-key algorithms, the preferred first."""
        self.encoding = encoding
        self.decode_signature = ENCODINGS[encoding].decode
        self.wording = Wording(policy)
        self.admin_scope = policy.admin_scope
        self.algorithms = tuple(algorithms)
        self.algorithm = self.algorithms[0]
        self._hashes = tuple(one for one in algorithms if one in _HMAC_HASHES)
        self.takes_secrets = bool(self._hashes)
        self.takes_public_keys = len(self._hashes) < len(self.algorithms)
        self._policy = policy
        self._key_for = lru_cache(_KEYED_MACS)(self.key_bytes)
        # Keying an HMAC costs more than using it on a short string.
        self._keyed = lru_cache(_KEYED_MACS)(lambda key, name: HMAC(key, _HMAC_HASHES[name]))

    @cached_property
    def redelivery(self) -> bool:
        """Whether the sender delivers a request again, unchanged, until it gets a 2xx."""
        chosen = self._policy.redelivery
        return not (self.has_key_id or self.signs_timestamp) if chosen is None else chosen

    @abstractmethod
    def recognizes(self, request: Request) -> bool:
        """Whether the request carries a signature in this format."""

    @abstractmethod
    def is_attempted(self, request: Request) -> bool:
        """Whether it has any of this format's credentials, however incomplete.

        The body has not been read, so a format that keeps them all there says yes.
        """

    def stable_query(self, query: bytes) -> bytes:
        """The query, less what a retry may change: credentials, and an order that is not signed."""
        return query

    def signed_context(self, request: Request, credentials: UnverifiedCredentials) -> bytes:
        """What is signed that says who acts, or where, beyond the method, target and body.

        A retry that differs in it is another request. Nothing that changes with each attempt,
        such as a date, belongs in it. It is empty if the request signs nothing of the kind.
        """
        if not credentials.signatures:
            return b""
        fields = credentials.fields
        lines = {line for line in self._signed_headers(credentials) if says_who_or_where(line[0])}
        lines.update((one.encode(), fields[one]) for one in _WHO_ACTS if one in self.signed_fields)
        return b"\n".join(b"%b: %b" % line for line in sorted(lines) if line[1])

    @abstractmethod
    def _signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        """The names and values of the headers under the signature, with any signed host."""

    @abstractmethod
    def parse(self, request: Request) -> UnverifiedCredentials: ...

    @abstractmethod
    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        """Refuse a body that differs from the hash sent with it, or that nothing covers."""

    @abstractmethod
    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        """The string that is signed."""

    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        """What else an honest client may have signed."""
        return iter(())

    def refused_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[tuple[bytes, Refusal]]:
        """What an honest client may have signed that this server will not take, and why not."""
        return iter(())

    def signed_body(self, request: Request, body: Body) -> Body:
        """The body, less any signature inside it."""
        return body

    def canonical_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        yield self.canonical(request, credentials, body)
        yield from self.other_forms(request, credentials, body)

    def verify(
        self,
        request: Request,
        credentials: UnverifiedCredentials,
        body: Body,
        secrets: Sequence[Credential],
    ) -> bytes | None:
        """Bytes that identify the signed request, or None if none of `secrets` signed it."""
        if self.checks_content:
            self.check_content(credentials, body)
        message = self.canonical(request, credentials, body)
        if identity := self._identify(message, credentials, body, secrets):
            return identity
        for message in self.other_forms(request, credentials, body):
            if identity := self._identify(message, credentials, body, secrets):
                return identity
        self._check_kind_of_key(credentials, secrets[0])
        for message, refusal in self.refused_forms(request, credentials, body):
            if self._identify(message, credentials, body, secrets):
                raise refusal
        return None

    def _identify(
        self,
        message: bytes,
        credentials: UnverifiedCredentials,
        body: Body,
        secrets: Sequence[Credential],
    ) -> bytes | None:
        for secret in secrets:
            if not isinstance(secret, str):
                if self.public_key_signed(secret, message, credentials, body):
                    return self._hash_of_signed(message, body)
                continue
            key = self._key_for(secret)
            signatures = credentials.by_kind[0] if credentials.by_kind else credentials.signatures
            for algorithm in self._hashes:
                if credentials.algorithms and algorithm not in credentials.algorithms:
                    continue
                expected = self.mac(key, algorithm, message, credentials, body)
                for signature in signatures:
                    try:
                        if not compare_digest(expected, self.decode_signature(signature)):
                            continue
                    except ValueError:
                        continue
                    return expected if self.identity_is_mac else self._hash_of_signed(message, body)
        return None

    def _hash_of_signed(self, message: bytes, body: Body) -> bytes:
        return hashlib.sha256(message + body.digest if self.marks_body else message).digest()

    def mac(
        self,
        key: bytes,
        algorithm: str,
        message: bytes,
        credentials: UnverifiedCredentials,
        body: Body,
    ) -> bytes:
        mac = self._keyed(key, algorithm).copy()
        if self.marks_body:
            before, _, message = message.partition(BODY_MARK)
            if before:
                mac.update(before)
            for chunk in body.chunks():
                mac.update(chunk)
        if message:
            mac.update(message)
        return mac.finalize()

    def public_key_signed(
        self, key: PublicKey, message: bytes, credentials: UnverifiedCredentials, body: Body
    ) -> bool:
        algorithms = key.algorithms.intersection(credentials.algorithms or self.algorithms)
        formats = self.ecdsa_formats if key.kind.startswith("P-") else self.ecdsa_formats[:1]
        whole = self._with_body(message, body)
        for text in credentials.by_kind[1] if credentials.by_kind else credentials.signatures:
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
            self._key_for(key)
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
        encoded = secret.encode()
        if policy.secret_encoding != "utf8":
            try:
                bare = encoded.removeprefix(policy.secret_prefix.encode())
                encoded = ENCODINGS[policy.secret_encoding].decode(bare)
            except ValueError:
                encoded = b""
        if not encoded:
            raise ConfigurationError(
                f"secret: this scheme needs a secret in {policy.secret_encoding}"
            )
        return encoded

    @abstractmethod
    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        """`request` has its body. Optional fields, such as On-Behalf-Of, are read from it."""

    def sign(
        self,
        request: Request,
        body: bytes,
        *,
        key_id: str,
        secret: SigningKey,
        now: float,
        nonce: str,
    ) -> dict[str, str]:
        """The headers to add, where headers are all that signing changes."""
        request = request.but(body=body)
        signed = self.sign_request(request, key_id=key_id, secret=secret, now=now, nonce=nonce)
        if (signed.query, signed.body) != (request.query, body):
            raise ConfigurationError(
                f"the scheme {self._policy.name} writes into the query or the body of this "
                "request, so headers are not enough. Use sign_request"
            )
        return signed.headers

    def presign(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, lifetime: int
    ) -> bytes:
        """A query that carries the whole signature, valid for `lifetime` seconds."""
        raise ConfigurationError(f"the scheme {self._policy.name} has no presigned URLs")

    def signature(
        self, secret: SigningKey, message: bytes, credentials: UnverifiedCredentials, body: Body
    ) -> bytes:
        """Encoded, ready to send."""
        algorithm = self.algorithm_for(secret)
        if isinstance(secret, str):
            raw = self.mac(self._key_for(secret), algorithm, message, credentials, body)
        else:
            raw = secret.sign(algorithm, self._with_body(message, body), self.ecdsa_formats[0])
        return ENCODINGS[self.encoding].encode(raw)
