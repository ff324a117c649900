"""A scheme, compiled: what reads, verifies and writes its requests."""

import hashlib
import hmac
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.hmac import HMAC

from signgate.errors import ConfigurationError
from signgate.schemes.encodings import ENCODINGS, EncodingName
from signgate.schemes.message import Body, Request, UnverifiedCredentials
from signgate.schemes.policy import Policy
from signgate.schemes.wording import Wording

# Stands for the raw body in a canonical string, so that a large body is never joined into one.
# No validated header or target can hold this byte.
BODY_MARK = b"\0"

_ALGORITHMS = {
    "sha1": hashes.SHA1(),  # noqa: S303
    "sha256": hashes.SHA256(),
    "sha384": hashes.SHA384(),
    "sha512": hashes.SHA512(),
}
_KEYED_MACS = 4096


class WireFormat(ABC):
    """A scheme, compiled. The verifier, the signer and `explain` all go through this."""

    algorithm = "sha256"
    separator = b"\n"
    signs_raw_body = False
    signs_timestamp = True
    has_key_id = True
    several_signatures = False
    signs_multipart_as_empty = False
    nonce_can_shift = False
    """Whether bytes can move between the nonce and its neighbours under one signature."""
    parses_body = False
    """Whether `parse` needs `Request.body`, which is then read before the key is known."""
    redelivery = False
    """Whether the sender delivers a request again, unchanged, until it gets a 2xx."""
    signed_fields: frozenset[str]
    header_names: Mapping[str, str]
    """For each field that the format has, the header that carries it."""
    required_headers: Mapping[str, str]
    """Each header of a signed request, with a description of its value."""
    challenge_headers: Sequence[tuple[bytes, bytes]]
    """Sent with each 401."""
    admin_scope: str

    def __init__(self, policy: Policy, encoding: EncodingName) -> None:
        self.encoding = encoding
        self.decode_signature = ENCODINGS[encoding].decode
        self.wording = Wording(policy)
        self._secret_prefix = policy.secret_prefix
        self._secret_encoding = policy.secret_encoding
        # Keying an HMAC costs more than using it on a short string.
        self._keyed = lru_cache(_KEYED_MACS)(lambda secret: self._start(self.key_bytes(secret)))

    @abstractmethod
    def recognizes(self, request: Request) -> bool:
        """Whether the request carries a signature in this format."""

    def is_attempted(self, request: Request) -> bool:
        """Whether it has any of this format's credentials, however incomplete.

        The body has not been read, so a format that keeps its credentials there says yes.
        """
        return self.recognizes(request)

    def stable_query(self, query: bytes) -> bytes:
        """The query, less what a retry may change: credentials, and an order that is not signed."""
        return query

    def signed_context(self, request: Request, credentials: UnverifiedCredentials) -> bytes:
        """What is signed that says who acts, or where, beyond the method, target and body.

        A retry that differs in it is another request. Nothing that changes with each attempt,
        such as a date, belongs in it.
        """
        names = sorted(self.signed_fields & {"actor_type", "actor_id", "on_behalf_of"})
        return b"\n".join([credentials.fields[name] for name in names])

    @abstractmethod
    def parse(self, request: Request) -> UnverifiedCredentials: ...

    @abstractmethod
    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        """Refuse a body that differs from the hash sent with it."""

    @abstractmethod
    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        """The string that is signed."""

    @abstractmethod
    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        """What else an honest client may have signed."""

    def canonical_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        yield self.canonical(request, credentials, body)
        yield from self.other_forms(request, credentials, body)

    @abstractmethod
    def sign(
        self, request: Request, body: bytes, *, key_id: str, secret: str, now: float, nonce: str
    ) -> dict[str, str]:
        """The headers to add. Optional ones, such as On-Behalf-Of, are read from the request."""

    def key_bytes(self, secret: str) -> bytes:
        if self._secret_encoding == "utf8":
            return secret.encode()
        try:
            encoded = secret.removeprefix(self._secret_prefix).encode()
            raw = ENCODINGS[self._secret_encoding].decode(encoded)
        except ValueError:
            raw = b""
        if not raw:
            raise ConfigurationError(
                f"secret: this scheme needs a secret in {self._secret_encoding}"
            )
        return raw

    def mac(self, key: bytes, message: bytes, body: Body) -> bytes:
        return self._finish(self._start(key), message, body)

    def _start(self, key: bytes) -> HMAC:
        return HMAC(key, _ALGORITHMS[self.algorithm])

    def _finish(self, mac: HMAC, message: bytes, body: Body) -> bytes:
        if self.signs_raw_body:
            before, _, message = message.partition(BODY_MARK)
            mac.update(before)
            for chunk in body.chunks():
                mac.update(chunk)
        mac.update(message)
        return mac.finalize()

    def verify(
        self,
        request: Request,
        credentials: UnverifiedCredentials,
        body: Body,
        secrets: Sequence[str],
    ) -> bytes | None:
        """Bytes that identify the signed request, or None if no secret made the signature."""
        self.check_content(credentials, body)
        message = self.canonical(request, credentials, body)
        identity = self._compare(message, credentials.signatures, body, secrets)
        if identity is None:
            for message in self.other_forms(request, credentials, body):
                if identity := self._compare(message, credentials.signatures, body, secrets):
                    break
        return identity

    def _compare(
        self, message: bytes, signatures: Sequence[bytes], body: Body, secrets: Sequence[str]
    ) -> bytes | None:
        for secret in secrets:
            expected = self._finish(self._keyed(secret).copy(), message, body)
            for signature in signatures:
                try:
                    if not hmac.compare_digest(expected, self.decode_signature(signature)):
                        continue
                except ValueError:
                    continue
                if self.several_signatures:
                    # Dropping one signature from the header must not make a new request.
                    content = body.digest if self.signs_raw_body else b""
                    return hashlib.sha256(message + content).digest()
                return expected
        return None
