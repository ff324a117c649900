"""Finds SigV4's credentials in a header or a query, and the headers that they list."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from signgate.errors import Refusal
from signgate.schemes.common.bodies import (
    only_value,
    query_pairs,
    unreadable,
    without_pairs,
)
from signgate.schemes.common.message import (
    FIELD_LIMITS,
    Request,
    check_length,
    check_value,
    header_value,
)
from signgate.schemes.common.parameters import read_parameters
from signgate.schemes.common.timestamps import TIMESTAMP_FORMATS, parse_date_header

ALGORITHM = b"AWS4-HMAC-SHA256"
COMPACT = TIMESTAMP_FORMATS["compact"]
SIGNATURE = b"X-Amz-Signature"
EXPIRES = b"X-Amz-Expires"
TOKEN = b"X-Amz-Security-Token"
PRESIGNING = tuple(
    b"X-Amz-" + name
    for name in (b"Algorithm", b"Credential", b"Date", b"Expires", b"SignedHeaders", b"Signature")
)
_MAX_SIGNED_HEADER_BYTES = 16384  # A session token can be long.
_PAYLOAD_HEADER = b"x-amz-content-sha256"
SENT_ONCE = {b"authorization", b"host", b"date", b"x-amz-date", _PAYLOAD_HEADER, b"idempotency-key"}

_is_header_list = re.compile(rb"[\w!#$%&'*+.^`|~-]+(?:;[\w!#$%&'*+.^`|~-]+){0,63}").fullmatch
# X-Amz-Target and its like choose the action. The exceptions are added after signing.
_must_be_signed = re.compile(
    rb"host|idempotency-key|x-amz-(?!(?:content-sha256|security-token|user-agent|cf-.*)\Z).*"
).fullmatch


class Sent(NamedTuple):
    credential: bytes
    time: bytes
    signed_headers: bytes
    signature: bytes
    lifetime: int | None = None


def is_in_header(request: Request) -> bool:
    return request.opens_with(b"authorization", ALGORITHM.lower())


def is_presigned(request: Request) -> bool:
    names = (b"X-Amz-Algorithm", b"X-Amz-Credential", SIGNATURE)
    return b"X-Amz-" in request.query and without_pairs(request.query, names) != request.query


def from_header(headers: Mapping[bytes, bytes]) -> Sent:
    word, _, rest = header_value(headers, b"authorization").partition(b" ")
    if word != ALGORITHM:
        raise unreadable(f"The Authorization header must start with {ALGORITHM.decode()}.")
    found = read_parameters("Authorization", rest)
    for name in ("Credential", "SignedHeaders", "Signature"):
        if not found.get(name.lower().encode()):
            raise unreadable(f"The Authorization header has no {name}.")
    if b"x-amz-date" in headers or b"date" not in headers:
        time = header_value(headers, b"x-amz-date")
    else:
        time = header_value(headers, b"date")
        with suppress(ValueError):
            time = COMPACT.format(parse_date_header(time)).encode()
    return Sent(found[b"credential"], time, found[b"signedheaders"], found[b"signature"])


def from_query(request: Request, max_lifetime: int, needs_expiry: bool) -> Sent:
    if is_in_header(request):
        raise unreadable("The request is signed in both its query and a header; choose one.")
    pairs, values = query_pairs(request), []
    for name in PRESIGNING:
        what = f"query parameter {name.decode()}"
        value = only_value(pairs, name, what) or b""
        if not (value or (name == EXPIRES and not needs_expiry)):
            raise unreadable(f"The {what} is missing.")
        check_value(what, value)
        values.append(value)
    algorithm, credential, time, expires, listed, signature = values
    if algorithm != ALGORITHM:
        raise unreadable(f"X-Amz-Algorithm must be {ALGORITHM.decode()}.")
    lifetime = int(expires) if expires.isdigit() and len(expires) < 10 else 0
    check_lifetime(lifetime if expires else 1, max_lifetime)
    return Sent(credential, time, listed, signature, lifetime or None)


def check_lifetime(seconds: int, limit: int) -> None:
    if not limit:
        raise unreadable("This server takes no presigned URLs.")
    if not 0 < seconds <= limit:
        raise Refusal("bad_timestamp", f"X-Amz-Expires must be 1 to {limit} seconds.")


def key_id_within(sent: Sent, scope: bytes) -> bytes:
    """The key id, from a credential that must name this region and service, and its own day."""
    suffix = b"/%b/%b" % (sent.time[:8], scope)
    key_id = sent.credential.removesuffix(suffix)
    if key_id not in (sent.credential, b""):
        check_value("key id", key_id, FIELD_LIMITS["key_id"])
        return key_id
    rule = f"must be the key id and then {suffix.decode()}."
    theirs, ours = sent.credential.decode().rsplit("/", 4)[2:], scope.decode().split("/")
    for field, named, wanted in zip(("region", "service"), theirs, ours, strict=False):
        if len(theirs) == len(ours) and named != wanted:
            raise Refusal(
                "missing_auth",
                f"The credential is for another {field}. It {rule}",
                cause=f"the client signed for {field}={named[:64]!a}; the scheme has {wanted!a}",
            )
    raise unreadable(f"The credential {rule}")


def listed_headers(headers: Mapping[bytes, bytes], listed: bytes) -> list[tuple[bytes, bytes]]:
    names = listed.split(b";")
    if not _is_header_list(listed) or names != sorted(set(listed.lower().split(b";"))):
        raise unreadable("SignedHeaders must list up to 64 names, in lower case and in order.")
    for name in (b"host", *headers):
        if name not in names and _must_be_signed(name):
            shown = name[:64].decode("ascii", "replace")
            raise unreadable(f"SignedHeaders must include {shown}.")
    for name in names:
        if name not in headers:
            raise unreadable(f"The {name.decode()} header is missing.")
        check_length(f"{name.decode()} header", headers[name], _MAX_SIGNED_HEADER_BYTES)
    # Any white space becomes a space, so no value can start a line, whatever bytes it holds.
    return [(name, b" ".join(headers[name].split())) for name in names]


def names_to_sign(request: Request) -> bytes:
    names = (one for one in request.headers if one == b"content-type" or _must_be_signed(one))
    return b";".join(sorted({*names, *request.headers.keys() & {_PAYLOAD_HEADER}}))


def payload(headers: Mapping[bytes, bytes]) -> bytes:
    claimed = header_value(headers, _PAYLOAD_HEADER) if _PAYLOAD_HEADER in headers else b""
    encodings = headers.get(b"content-encoding", b"").lower()
    check_length("content-encoding header", encodings)
    if claimed.startswith(b"STREAMING-") or b"aws-chunked" in encodings:
        raise unreadable("aws-chunked uploads are not supported. Sign the body as a whole.")
    return claimed
