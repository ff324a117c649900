"""A scheme, compiled: what reads, verifies and writes its requests."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from signgate.errors import ConfigurationError, Refusal
from signgate.keys.key import Credential
from signgate.schemes.common.attempts import says_who_or_where
from signgate.schemes.common.encodings import EncodingName
from signgate.schemes.common.error_format import ErrorFormat
from signgate.schemes.common.message import Body, Request, Signed, UnverifiedCredentials
from signgate.schemes.common.policy import Policy
from signgate.schemes.common.signatures import Signatures, SigningKey

_WHO_ACTS = {"actor_type", "actor_id", "on_behalf_of"}


class WireFormat(Signatures, ABC):
    """A scheme, compiled. The verifier, the signer and `explain` all go through this."""

    separator = b"\n"
    signs_raw_body = False
    checks_content = True
    """Whether `check_content` has anything to check."""
    may_sign_context = True
    """Whether `signed_context` can be anything but empty."""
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
    signed_fields: frozenset[str]
    header_names: Mapping[str, str]
    """For each field that the format has in a header, that header."""
    required_headers: Mapping[str, str]
    """Each header of a signed request, with a description of its value."""
    challenge_headers: Sequence[tuple[bytes, bytes]]
    """Sent with each 401."""

    def __init__(self, policy: Policy, encoding: EncodingName, algorithms: Sequence[str]) -> None:
        super().__init__(policy, encoding, algorithms)
        self.errors = ErrorFormat(policy)
        self.admin_scope = policy.admin_scope

    @cached_property
    def redelivery(self) -> bool:
        """Whether the sender delivers a request again, unchanged, until it gets a 2xx."""
        if self._policy.redelivery is not None:
            return self._policy.redelivery
        return bool(self._policy.retry_period) or not (self.has_key_id or self.signs_timestamp)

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
        if not (self.may_sign_context and credentials.signatures):
            return b""
        lines = {line for line in self._signed_headers(credentials) if says_who_or_where(line[0])}
        for name in self._signed_actors:
            lines.add((name.encode(), credentials.fields[name]))
        return b"\n".join([b"%b: %b" % line for line in sorted(lines) if line[1]])

    @cached_property
    def _signed_actors(self) -> frozenset[str]:
        return self.signed_fields & _WHO_ACTS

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


@dataclass(frozen=True, kw_only=True)
class BaseScheme(Policy, ABC):
    """What the rest of signgate takes for a scheme: a policy, and the format compiled from it."""

    @property
    @abstractmethod
    def _format(self) -> WireFormat:
        """Private, so that it is no part of the public interface. Use `wire_format`."""


def wire_format(scheme: BaseScheme) -> WireFormat:
    return scheme._format
