"""SigV4's canonical request, in each spelling that a client may have signed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import quote

from signgate.schemes.common.bodies import (
    Pair,
    escape_anew,
    escape_pairs,
    query_pairs,
    without_pairs,
)
from signgate.schemes.common.message import Request
from signgate.schemes.sigv4.reading import SIGNATURE, TOKEN


class Details(NamedTuple):
    time: bytes
    headers: Sequence[tuple[bytes, bytes]]
    payload: bytes
    """X-Amz-Content-SHA256, or empty."""
    is_presigned: bool


def request(method: str, path: bytes, query: bytes, details: Details, payload: bytes) -> bytes:
    lines = [b"%b:%b" % header for header in details.headers]
    names = b";".join([name for name, _ in details.headers])
    return b"\n".join([method.encode(), path, query, *lines, b"", names, payload])


def sorted_query(pairs: Sequence[Pair]) -> bytes:
    return b"&".join(map(b"=".join, sorted(escape_pairs(pairs))))


def queries(request: Request, is_presigned: bool) -> Iterator[bytes]:
    """As AWS specifies it; sorted but not escaped afresh, as botocore may; as sent, as curl 7."""
    if not request.query:
        yield b""
        return
    query, pairs = request.query, query_pairs(request)
    if is_presigned:
        pairs = [pair for pair in pairs if pair[0] != SIGNATURE]
    yield (usual := sorted_query(pairs))
    if is_presigned:
        query = without_pairs(query, (SIGNATURE,))
        if TOKEN in query:  # Clients of AWS IoT add it after signing.
            yield b"&".join(one for one in usual.split(b"&") if not one.startswith(TOKEN + b"="))
    raw = sorted([pair.partition(b"=")[::2] for pair in query.split(b"&")])
    yield b"&".join(map(b"=".join, raw))
    yield query


def paths(path: bytes, is_s3: bool) -> list[bytes]:
    if is_s3 and path == b"/":
        return [path, b""]  # botocore, for a URL that has no path.
    if is_s3:  # As sent, or escaped afresh as aws4fetch does. `%2F` and `+` keep their meaning.
        return [*dict.fromkeys((path, escape_anew(path)))]
    # Resolving `..` would let a signature for /a through to the handler of /files/../a.
    usual = quote(path).encode() if b".." in path.split(b"/") else resolved(path)
    # curl escapes the path once. With %25 in it, that could be another path escaped twice.
    return [usual] if b"%25" in path or usual == path else [usual, path]


def resolved(path: bytes) -> bytes:
    """With no empty, `.` or `..` segment, and escaped a second time."""
    segments: list[bytes] = []
    for segment in path.split(b"/"):
        if segment == b"..":
            del segments[-1:]
        elif segment not in (b"", b"."):
            segments.append(segment)
    end = b"/" if segments and path.endswith(b"/") else b""
    return quote(b"/" + b"/".join(segments) + end).encode()
