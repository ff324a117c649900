"""AWS Signature Version 4, in a header or in a presigned URL."""

import hashlib
import hmac
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Annotated, NamedTuple
from urllib.parse import quote

from pydantic import Field

from signgate.errors import ConfigurationError, Refusal
from signgate.schemes.authorities import Authorities, host_of
from signgate.schemes.base import BaseScheme
from signgate.schemes.bodies import (
    decode_pairs,
    escape,
    only_value,
    unreadable,
    with_pair,
    without_pairs,
)
from signgate.schemes.message import (
    BLANK_FIELDS,
    FIELD_LIMITS,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    check_value,
    header_value,
    wrong_hash,
)
from signgate.schemes.parameters import read_parameters
from signgate.schemes.templates import IDEMPOTENCY_KEY, read_optional
from signgate.schemes.timestamps import TIMESTAMP_FORMATS, parse_date_header
from signgate.schemes.wire import SigningKey, WireFormat

_ALGORITHM = b"AWS4-HMAC-SHA256"
_WEEK = 604_800
_UNSIGNED = b"UNSIGNED-PAYLOAD"
_PAYLOAD_HEADER = b"x-amz-content-sha256"
_SIGNATURE = b"X-Amz-Signature"
_PRESIGNING = tuple(
    b"X-Amz-" + name
    for name in (b"Algorithm", b"Credential", b"Date", b"Expires", b"SignedHeaders", b"Signature")
)
_SENT_ONCE = {
    b"authorization",
    b"host",
    b"date",
    b"x-amz-date",
    _PAYLOAD_HEADER,
    b"idempotency-key",
}
_COMPACT = TIMESTAMP_FORMATS["compact"]
_is_header_list = re.compile(rb"[\w!#$%&'*+.^`|~-]+(?:;[\w!#$%&'*+.^`|~-]+){0,63}").fullmatch
# X-Amz-Target and its like choose the action. The exceptions are added after signing.
_must_be_signed = re.compile(
    rb"host|idempotency-key|x-amz-(?!(?:content-sha256|security-token|user-agent|cf-.*)\Z).*"
).fullmatch


@dataclass(frozen=True, kw_only=True)
class AwsSigV4(BaseScheme):
    """The server's policy for SigV4. See docs/schemes.md."""

    name: str = "aws-sigv4"
    region: str = "us-east-1"
    service: str = "execute-api"
    unsigned_payload: bool = False
    """Accept a body that the signature does not cover."""
    max_lifetime: Annotated[int, Field(ge=0, le=_WEEK)] = _WEEK
    """The most seconds for which a presigned URL may be valid. 0 refuses them all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("region", "service"):
            if not re.fullmatch(r"[\w.-]{1,64}", getattr(self, name), re.ASCII):
                raise ConfigurationError(f"{name}: use 1 to 64 letters, digits, dots, - and _")
        _ = self._format

    @cached_property
    def _format(self) -> "SigV4":
        return SigV4(self)


class _Details(NamedTuple):
    time: bytes
    headers: Sequence[tuple[bytes, bytes]]
    payload: bytes
    """X-Amz-Content-SHA256, or empty."""
    is_presigned: bool


class SigV4(WireFormat):
    signed_fields = frozenset({"idempotency_key"})  # `parse` insists that it is signed when sent.
    authorities_use = "optional"
    identity_is_mac = True  # The canonical request need not hold the time; the MAC does.

    def __init__(self, scheme: AwsSigV4) -> None:
        super().__init__(scheme, "hex", ["sha256"])
        self._scheme = scheme
        self._scope = f"{scheme.region}/{scheme.service}/aws4_request".encode()
        self._authorities = Authorities(scheme.authorities)
        self._day_key = lru_cache(4096)(self._derive_key)
        self.header_names = {"idempotency_key": IDEMPOTENCY_KEY.name}
        self.required_headers = {
            "Authorization": f"AWS Signature Version 4, for {scheme.service} in {scheme.region}",
            "X-Amz-Date": _COMPACT.description,
        }
        challenge = b'%b realm="%b"' % (_ALGORITHM, scheme.name.encode())
        self.challenge_headers = [(b"www-authenticate", challenge)]

    def recognizes(self, request: Request) -> bool:
        return request.opens_with(b"authorization", _ALGORITHM.lower()) or _is_presigned(request)

    is_attempted = recognizes

    def stable_query(self, query: bytes) -> bytes:
        query = without_pairs(query, {*_PRESIGNING, b"X-Amz-Security-Token"})
        with suppress(Refusal):
            return next(_queries(query))
        return query

    def parse(self, request: Request) -> UnverifiedCredentials:
        request.refuse_repeats(_SENT_ONCE)
        headers, lifetime = request.joined_headers(b","), None
        if is_presigned := _is_presigned(request):
            credential, time, lifetime, listed, signature = self._read_query(request)
        else:
            credential, time, listed, signature = _read_header(headers)
        try:
            timestamp = _COMPACT.parse(time)
        except ValueError:
            raise Refusal("bad_timestamp", f"X-Amz-Date must be {_COMPACT.description}.") from None

        scope = b"/%b/%b" % (time[:8], self._scope)
        key_id = credential.removesuffix(scope)
        if key_id in (credential, b""):
            raise unreadable(f"The credential must be the key id and then {scope.decode()}.")
        check_value("key id", key_id, FIELD_LIMITS["key_id"])
        if self._authorities.hosts:
            self._authorities.check(request)
        fields = BLANK_FIELDS | {"key_id": key_id, **read_optional(IDEMPOTENCY_KEY, headers)}
        details = _Details(time, _listed_headers(headers, listed), _payload(headers), is_presigned)
        return UnverifiedCredentials(
            fields, timestamp, [signature], "sha256", details=details, lifetime=lifetime
        )

    def _read_query(self, request: Request) -> tuple[bytes, bytes, int, bytes, bytes]:
        if request.opens_with(b"authorization", _ALGORITHM.lower()):
            raise unreadable("The request is signed in both its query and a header; choose one.")
        pairs, values = decode_pairs(request.query, "query"), []
        for name in _PRESIGNING:
            what = f"query parameter {name.decode()}"
            if not (value := only_value(pairs, name, what)):
                raise unreadable(f"The {what} is missing.")
            check_value(what, value)
            values.append(value)
        algorithm, credential, time, expires, listed, signature = values
        if algorithm != _ALGORITHM:
            raise unreadable(f"X-Amz-Algorithm must be {_ALGORITHM.decode()}.")
        self._check_lifetime(int(expires) if expires.isdigit() and len(expires) < 10 else 0)
        return credential, time, int(expires), listed, signature

    def _check_lifetime(self, seconds: int) -> None:
        limit = self._scheme.max_lifetime
        if not limit:
            raise unreadable("This server takes no presigned URLs.")
        if not 0 < seconds <= limit:
            raise Refusal("bad_timestamp", f"X-Amz-Expires must be 1 to {limit} seconds.")

    def _signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        details: _Details = credentials.details
        return details.headers

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        payload = credentials.details.payload
        if payload == _UNSIGNED:
            if not self._may_be_unsigned(body):
                raise _unsigned_payload()
        elif payload and payload.lower() != body.digest.hex().encode():
            raise wrong_hash("X-Amz-Content-SHA256", body.size)

    def _may_be_unsigned(self, body: Body) -> bool:
        return not body.size or self._scheme.unsigned_payload

    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        return next(self._forms(request, credentials.details, body))

    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        return iter([*dict.fromkeys(self._forms(request, credentials.details, body))][1:])

    def _forms(self, request: Request, details: _Details, body: Body) -> Iterator[bytes]:
        payloads = [details.payload or body.digest.hex().encode()]
        if details.is_presigned and not details.payload and self._may_be_unsigned(body):
            payloads.insert(0 if self._scheme.service == "s3" else 1, _UNSIGNED)
        for query in _queries(_signed_query(request, details)):
            for path, payload in product(self._paths(request.path), payloads):
                yield _canonical_request(request.method, path, query, details, payload)

    def _paths(self, path: bytes) -> list[bytes]:
        if self._scheme.service == "s3":
            return [path]
        # Resolving `..` would let a signature for /a through to the handler of /files/../a.
        usual = _escaped_again(path if b".." in path.split(b"/") else _normalized(path))
        # curl escapes the path once. With %25 in it, that could be another path escaped twice.
        return [usual] if b"%25" in path else [usual, path]

    def refused_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[tuple[bytes, Refusal]]:
        details: _Details = credentials.details
        query = next(_queries(_signed_query(request, details)))
        if details.is_presigned and not self._may_be_unsigned(body):
            path = self._paths(request.path)[0]
            message = _canonical_request(request.method, path, query, details, _UNSIGNED)
            yield message, _unsigned_payload()
        if b".." in request.path.split(b"/"):
            path = _escaped_again(_normalized(request.path))
            payload = details.payload or body.digest.hex().encode()
            refusal = Refusal("bad_signature", "The path has a .. in it. Send the path as signed.")
            yield _canonical_request(request.method, path, query, details, payload), refusal

    def mac(
        self,
        key: bytes,
        algorithm: str,
        message: bytes,
        credentials: UnverifiedCredentials,
        body: Body,
    ) -> bytes:
        time, hashed = credentials.details.time, hashlib.sha256(message).hexdigest().encode()
        text = b"%b\n%b\n%b/%b\n%b" % (_ALGORITHM, time, time[:8], self._scope, hashed)
        return super().mac(self._day_key(key, time[:8]), algorithm, text, credentials, body)

    def _derive_key(self, secret: bytes, day: bytes) -> bytes:
        key = b"AWS4" + secret
        for part in (day, *self._scope.split(b"/")):
            key = hmac.digest(key, part, "sha256")
        return key

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        time = _COMPACT.format(now)
        added = {"X-Amz-Date": time}
        if self._scheme.service == "s3":
            added["X-Amz-Content-SHA256"] = hashlib.sha256(request.body).hexdigest()
        dated = request.with_headers(added)
        listed = _names_to_sign(dated)
        signature = self._signature_of(dated, secret, time, listed, is_presigned=False)
        added["Authorization"] = (
            f"{_ALGORITHM.decode()} Credential={key_id}/{time[:8]}/{self._scope.decode()}, "
            f"SignedHeaders={listed.decode()}, Signature={signature.decode()}"
        )
        return Signed(added, request.query, request.body)

    def presign(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, lifetime: int
    ) -> bytes:
        self._check_lifetime(lifetime)
        time, listed, query = _COMPACT.format(now), _names_to_sign(request), request.query
        credential = f"{key_id}/{time[:8]}/".encode() + self._scope
        values = (_ALGORITHM, credential, time.encode(), b"%d" % lifetime, listed)
        for name, value in zip(_PRESIGNING, values, strict=False):
            query = with_pair(query, name, value)
        request = request.but(query=query)
        signature = self._signature_of(request, secret, time, listed, is_presigned=True)
        return with_pair(query, _SIGNATURE, signature)

    def _signature_of(
        self, request: Request, secret: SigningKey, time: str, listed: bytes, *, is_presigned: bool
    ) -> bytes:
        headers, body = request.joined_headers(b","), BytesBody(request.body, "sha256")
        # HTTP clients leave a default port out of the Host that they send.
        default_port = b":443" if request.url_scheme == "https" else b":80"
        if headers[b"host"].endswith(default_port):
            headers = headers | {b"host": host_of(request)}
        signed = _listed_headers(headers, listed)
        details = _Details(time.encode(), signed, _payload(headers), is_presigned)
        credentials = UnverifiedCredentials({}, None, (), "sha256", details=details)
        return self.signature(secret, self.canonical(request, credentials, body), credentials, body)


def _is_presigned(request: Request) -> bool:
    names = (b"X-Amz-Algorithm", b"X-Amz-Credential", _SIGNATURE)
    return b"X-Amz-" in request.query and without_pairs(request.query, names) != request.query


def _read_header(headers: Mapping[bytes, bytes]) -> tuple[bytes, bytes, bytes, bytes]:
    word, _, rest = header_value(headers, b"authorization").partition(b" ")
    if word != _ALGORITHM:
        raise unreadable(f"The Authorization header must start with {_ALGORITHM.decode()}.")
    found = read_parameters("Authorization", rest)
    for name in ("Credential", "SignedHeaders", "Signature"):
        if not found.get(name.lower().encode()):
            raise unreadable(f"The Authorization header has no {name}.")
    if b"x-amz-date" in headers or b"date" not in headers:
        time = header_value(headers, b"x-amz-date")
    else:
        time = header_value(headers, b"date")
        with suppress(ValueError):
            time = _COMPACT.format(parse_date_header(time)).encode()
    return found[b"credential"], time, found[b"signedheaders"], found[b"signature"]


def _listed_headers(headers: Mapping[bytes, bytes], listed: bytes) -> list[tuple[bytes, bytes]]:
    names = listed.split(b";")
    if not _is_header_list(listed) or names != sorted(set(listed.lower().split(b";"))):
        raise unreadable("SignedHeaders must list up to 64 names, in lower case and in order.")
    for name in (b"host", *headers):
        if name not in names and _must_be_signed(name):
            shown = name[:64].decode("ascii", "replace")
            raise unreadable(f"SignedHeaders must include {shown}.")
    return [(name, b" ".join(header_value(headers, name).split())) for name in names]


def _names_to_sign(request: Request) -> bytes:
    names = (one for one in request.headers if one == b"content-type" or _must_be_signed(one))
    return b";".join(sorted({*names, *request.headers.keys() & {_PAYLOAD_HEADER}}))


def _payload(headers: Mapping[bytes, bytes]) -> bytes:
    payload = header_value(headers, _PAYLOAD_HEADER) if _PAYLOAD_HEADER in headers else b""
    encodings = headers.get(b"content-encoding", b"").lower()
    if payload.startswith(b"STREAMING-") or b"aws-chunked" in encodings:
        raise unreadable("aws-chunked uploads are not supported. Sign the body as a whole.")
    return payload


def _unsigned_payload() -> Refusal:
    return Refusal(
        "bad_content_hash", "This server takes UNSIGNED-PAYLOAD only for a request with no body."
    )


def _signed_query(request: Request, details: _Details) -> bytes:
    return without_pairs(request.query, (_SIGNATURE,)) if details.is_presigned else request.query


def _queries(query: bytes) -> Iterator[bytes]:
    """As AWS specifies it; sorted but not escaped afresh, as botocore may; as sent, as curl 7."""
    pairs = sorted((escape(name), escape(value)) for name, value in decode_pairs(query, "query"))
    yield b"&".join(map(b"=".join, pairs))
    if query:
        raw = sorted(pair.partition(b"=")[::2] for pair in query.split(b"&"))
        yield b"&".join(map(b"=".join, raw))
        yield query


def _normalized(path: bytes) -> bytes:
    segments: list[bytes] = []
    for segment in path.split(b"/"):
        if segment == b"..":
            del segments[-1:]
        elif segment not in (b"", b"."):
            segments.append(segment)
    return b"/" + b"/".join(segments) + (b"/" if segments and path.endswith(b"/") else b"")


def _escaped_again(path: bytes) -> bytes:
    return quote(path).encode()


def _canonical_request(
    method: str, path: bytes, query: bytes, details: _Details, payload: bytes
) -> bytes:
    lines = [b"%b:%b" % header for header in details.headers]
    names = b";".join([name for name, _ in details.headers])
    return b"\n".join([method.encode(), path, query, *lines, b"", names, payload])
