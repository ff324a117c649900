"""A format written in Python, for what a definition cannot say."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from signgate.errors import Refusal
from signgate.schemes.common.authorities import Authorities, host_of
from signgate.schemes.common.bodies import unreadable, without_pairs
from signgate.schemes.common.format import BaseScheme, WireFormat
from signgate.schemes.common.message import (
    BLANK_FIELDS,
    FIELD_LIMITS,
    MAX_SIGNATURES,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    check_value,
    too_many_signatures,
)
from signgate.schemes.common.signatures import Signatures, SignedString, SigningKey
from signgate.schemes.common.templates import IDEMPOTENCY_KEY, read_optional
from signgate.schemes.custom.interface import Credentials, CustomInterface, Message
from signgate.schemes.custom.survey import SAMPLE_SECRET, survey

__all__ = ["Credentials", "CustomScheme", "Message"]

T = TypeVar("T")

_TEXT_FIELDS = ("key_id", "nonce", "message_id")


@dataclass(frozen=True, kw_only=True)
class CustomScheme(CustomInterface, BaseScheme):
    """Subclass it with `read`, `signed_bytes` and `write`. See docs/custom-schemes.md."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._format  # Surveying is what finds the mistakes.

    @cached_property
    def _format(self) -> "CustomFormat":
        return CustomFormat(self)


class _CustomSignatures(Signatures):
    """A string's `context` is the Message that it was made of."""

    def __init__(self, scheme: CustomInterface) -> None:
        super().__init__(scheme, "hex", [scheme.algorithm])
        self._scheme = scheme
        self.ecdsa_formats = (scheme.ecdsa_format,)

    def keyed(self, key: bytes, algorithm: str) -> bytes:
        return key

    def mac(self, keyed: bytes, string: SignedString) -> bytes:
        return _guarded(self._scheme.mac, keyed, string.text, string.context)

    def hash_of_signed(self, string: SignedString) -> bytes:
        # The scheme's `mac` may sign more than `signed_bytes` gives.
        text = self.mac(SAMPLE_SECRET, string) if self.takes_secrets else string.text
        return hashlib.sha256(text).digest()


class CustomFormat(WireFormat):
    """A request's `details` are the Message that the scheme last saw of it."""

    several_signatures = True

    def __init__(self, scheme: CustomInterface) -> None:
        self._scheme = scheme
        self.survey = found = survey(scheme)
        word, space, _ = found.headers.get(b"authorization", b"").partition(b" ")
        self._word = word.lower() if space else b""
        challenge = f'{word.decode() if space else "Signature"} realm="{scheme.name}"'
        super().__init__(scheme, _CustomSignatures(scheme), challenge)
        self._authorities = Authorities(scheme.authorities)
        self.signed = found.signed & found.carried | {"path", "body"}.difference(scheme.unsigned)
        self.has_key_id = "key_id" in found.carried
        self.parses_body = scheme.parses_body
        self.nonce_can_shift = "nonce" in self.signed
        self.authorities_use = "required" if "host" in found.signed else "unused"
        self.header_names = {"idempotency_key": IDEMPOTENCY_KEY.name} if self.has_key_id else {}
        self.rewrites_request = bool(found.parameters or found.writes_body or scheme.parses_body)

    def _credentials_sent(self, request: Request) -> list[bool]:
        """For each header and parameter that signing adds, whether the request has it."""
        headers = [
            request.opens_with(name, self._word)
            if name == b"authorization" and self._word
            else name in request.headers
            for name in self.survey.headers.keys() - {b"date", b"digest", b"content-digest"}
        ]
        query = request.query
        return headers + [without_pairs(query, (one,)) != query for one in self.survey.parameters]

    def recognizes(self, request: Request) -> bool:
        return all(self._credentials_sent(request))

    def is_attempted(self, request: Request) -> bool:
        return any(self._credentials_sent(request) or [True])

    def stable_query(self, query: bytes) -> bytes:
        return without_pairs(query, self.survey.parameters)

    def parse(self, request: Request) -> UnverifiedCredentials:
        request.refuse_repeats({b"host", IDEMPOTENCY_KEY.wire_name})
        signs_host = self.authorities_use == "required"
        host = self._authorities.public_host(request) if signs_host else host_of(request)
        message = _guarded(Message, request, host.decode("latin-1"))
        read = _guarded(self._scheme.read, message)
        fields = BLANK_FIELDS | {name: self._text(read, name) for name in _TEXT_FIELDS}
        timestamp = read.timestamp if "timestamp" in self.survey.carried else None
        if "timestamp" in self.survey.carried and not _is_a_time(timestamp):
            raise Refusal("bad_timestamp", "The request has no readable timestamp.")
        if self.has_key_id:
            fields.update(read_optional(IDEMPOTENCY_KEY, request.headers))
        signatures = _guarded(_signatures, read)
        return UnverifiedCredentials(fields, timestamp, signatures, "sha256", details=message)

    def _text(self, read: Credentials, name: str) -> bytes:
        # A value that `read` took from a stranger's JSON may be of any type.
        value, what = getattr(read, name) or "", name.replace("_", " ")
        if not isinstance(value, str):
            raise unreadable(f"The {what} must be text.")
        if name in self.survey.carried and not value:
            raise unreadable(f"The request has no {what}.")
        encoded = value.encode(errors="backslashreplace")
        check_value(what, encoded, FIELD_LIMITS[name])
        return encoded

    def signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        message: Message = credentials.details
        names = message._headers_read - self.survey.headers.keys()
        lines = [(name, message._request.headers.get(name, b"").strip()) for name in names]
        signs_host = self.authorities_use == "required"
        return [*lines, (b"host", message.host.encode())] if signs_host else lines

    def signed_strings(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[SignedString]:
        whole = request.but(body=b"".join(body.chunks()))
        message = credentials.details = _guarded(Message, whole, credentials.details.host)
        yield SignedString(_guarded(self._scheme.signed_bytes, message), body, message)

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        plain = Message(request, host_of(request).decode())
        sent = Credentials(
            signature=b"", key_id=key_id, timestamp=now, nonce=nonce, message_id=f"msg_{nonce}"
        )
        draft = _guarded(self._scheme.write, plain, sent)
        text = _guarded(self._scheme.signed_bytes, draft)
        string = SignedString(text, BytesBody(b"", "sha256"), draft)
        sent = replace(sent, signature=self.signatures.decode(self.signatures.sign(secret, string)))
        final = _guarded(self._scheme.write, plain, sent)._request
        added = {
            name.decode().title(): value.decode()
            for name, value in final.header_lines
            if request.headers.get(name) != value
        }
        return Signed(added, final.query, final.body)


def _is_a_time(timestamp: Any) -> bool:
    """NaN is not, though it would pass any comparison with the clock."""
    return type(timestamp) in (int, float) and abs(timestamp) < 1e18


def _signatures(read: Credentials) -> list[bytes]:
    signatures = [one.hex().encode() for one in (read.signature, *read.other_signatures) if one]
    if not signatures:
        raise unreadable("The request has no signature.")
    if len(signatures) > MAX_SIGNATURES:
        raise too_many_signatures()
    return signatures


def _guarded(method: Callable[..., T], *arguments: Any) -> T:
    """Whatever a stranger's request makes the author's code raise is a refusal, not a 500."""
    try:
        return method(*arguments)
    except Refusal:
        raise
    except Exception as error:
        # `mac` is the only one that is given a secret, which its error might quote.
        said = "" if method.__name__ == "mac" else f": {str(error)[:200]!a}"
        cause = f"the scheme's {method.__name__} raised {type(error).__name__}{said}"
    raise Refusal("missing_auth", "The credentials are missing or malformed.", cause=cause)
