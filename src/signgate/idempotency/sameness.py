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
_WHO_ACTS = {"actor_type", "actor_id", "on_behalf_of"}
# Headers that describe one attempt, the body or negotiation. Any other might say who acts.
# Whole names, since one like X-Value-Date or X-Payment-Request-Id is part of what is asked for.
_varies = re.compile(
    rb"""(?x)
    accept | accept-(?:charset|encoding|language) | connection | keep-alive | expect | te
    | transfer-encoding | content-(?:type|length|digest|md5) | digest | repr-digest
    | idempotency-key | signature | signature-input | user-agent
    | (?:x-)?(?:date|time|timestamp|nonce|(?:request|correlation|trace|span)-?id)
    | (?:x-)?(?:retry|retries|attempt)(?:-(?:count|num|number|attempt))?
    | x-(?:amz|ms|acs|goog)-(?:date|content-sha256|security-token|user-agent|client-request-id)
    | traceparent | tracestate | baggage | b3 | sentry-trace
    | x-amzn-trace-id | x-cloud-trace-context
    | (?:amz-sdk|x-amz-sdk|x-amz-checksum|x-b3|x-datadog|x-stainless)-.*
    | .*-nonce
    """
).fullmatch


def fingerprint(request: Request, body: ReceivedBody) -> str:
    content = (request.method.encode(), request.path, request.query, body.digest)
    return hashlib.sha256(b" ".join(content)).hexdigest()[:40]


async def meaning(
    request: Request, body: ReceivedBody, wire: WireFormat, credentials: UnverifiedCredentials
) -> str:
    """The same for every honest retry, and for nothing that asks or is signed otherwise."""
    content = body.digest
    if multipart := _find_boundary(request.headers.get(b"content-type", b""), 0, 1024):
        parts = body.chunks(), b"--" + multipart[1].rstrip()
        content = (
            await asyncio.to_thread(_hash_parts, *parts) if body.spill else _hash_parts(*parts)
        )
    query = request.query and wire.stable_query(request.query)
    who = signed_context(wire, credentials)
    return _short_hash(b" ".join((request.method.encode(), request.path, query, content, who)), 20)


def signed_context(wire: WireFormat, credentials: UnverifiedCredentials) -> bytes:
    """What is signed that says who acts, or where, beyond the method, target and body."""
    if not credentials.signatures:
        return b""
    lines = {line for line in wire.signed_headers(credentials) if not _varies(line[0])}
    for name in wire.signed & _WHO_ACTS:
        lines.add((name.encode(), credentials.fields[name]))
    return b"\n".join([b"%b: %b" % line for line in sorted(lines) if line[1]]) if lines else b""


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
