"""Whether a retry is the same request as the one on record.

A record's `fingerprint` is over the request's exact bytes, and is all that a worker of version 0.1
writes or compares. So what a request means, and the scopes that it had, are kept in `owner`:
`<request id> <meaning> <scope marks>`. Both are short, since Redis stores a hash compactly only
while no value is over 64 bytes.
"""

import asyncio
import base64
import hashlib
import re
from collections.abc import Iterable

from signgate.asgi.body import ReceivedBody
from signgate.errors import Refusal
from signgate.schemes.common.format import WireFormat
from signgate.schemes.common.message import Request, UnverifiedCredentials
from signgate.stores.interface import AdmissionResult, Claim

_find_boundary = re.compile(rb'(?i:multipart/[^;]+;.*\bboundary=)"?([^";]{1,200})', re.S).match


def fingerprint(request: Request, body: ReceivedBody) -> str:
    content = (request.method.encode(), request.path, request.query, body.digest)
    return hashlib.sha256(b" ".join(content)).hexdigest()[:40]


def meaning(
    request: Request, content: bytes, wire: WireFormat, credentials: UnverifiedCredentials
) -> str:
    """The same for every honest retry, and for nothing that asks or is signed otherwise."""
    query = request.query and wire.stable_query(request.query)
    who = wire.signed_context(request, credentials)
    asked = b" ".join((request.method.encode(), request.path, query, content, who))
    return _short_hash(asked, 20)


def boundary_of(request: Request) -> bytes:
    multipart = _find_boundary(request.headers.get(b"content-type", b""), 0, 1024)
    return multipart[1].rstrip() if multipart else b""


async def hash_of_parts(body: ReceivedBody, boundary: bytes) -> bytes:
    parts = body.chunks(), b"--" + boundary
    return await asyncio.to_thread(_hash_parts, *parts) if body.spill else _hash_parts(*parts)


def scope_marks(scopes: Iterable[str]) -> str:
    return ",".join(_short_hash(scope.encode(), 6) for scope in scopes)


def objection(retry: Claim, found: AdmissionResult) -> Refusal | None:
    """Why this retry may not have the record that it found, if it may not."""
    _, ours, our_scopes = retry.owner.split(" ")
    _, theirs, their_scopes, *_ = *found.owner.split(" "), "", ""
    if ours != theirs if theirs else retry.fingerprint != found.fingerprint:
        return Refusal(
            "idempotency_conflict",
            "This Idempotency-Key was used with another method, path, query, body, "
            "or signed header.",
        )
    if set(their_scopes.split(",")) - {"", *our_scopes.split(",")}:
        return Refusal(
            "insufficient_scope",
            "This API key has lost a scope since the first request with this Idempotency-Key.",
        )
    return None


def _short_hash(data: bytes, length: int) -> str:
    return base64.b64encode(hashlib.sha256(data).digest())[:length].decode()


def _hash_parts(chunks: Iterable[bytes], delimiter: bytes) -> bytes:
    """A hash of what lies between the delimiters, since a client picks new ones each time."""
    whole, part, rest = hashlib.sha256(), hashlib.sha256(), b""
    for chunk in chunks:
        *finished, rest = (rest + chunk).split(delimiter)
        for piece in finished:
            part.update(piece)
            whole.update(part.digest())
            part = hashlib.sha256()
        part.update(rest[: -len(delimiter)])
        rest = rest[-len(delimiter) :]
    part.update(rest)
    whole.update(part.digest())
    return whole.digest()
