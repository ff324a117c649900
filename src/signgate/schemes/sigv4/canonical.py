"""SigV4's canonical request, in each spelling that a client may have signed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import quote

from signgate.schemes.common.bodies import decode_pairs, escape, unescape, without_pairs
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


def queries(query: bytes, is_presigned: bool = False) -> Iterator[bytes]:
    """As AWS specifies it; sorted but not escaped afresh, as botocore may; as sent, as curl 7."""
    if is_presigned:
        query = without_pairs(query, (SIGNATURE,))
    pairs = sorted((escape(name), escape(value)) for name, value in decode_pairs(query, "query"))
    yield b"&".join(map(b"=".join, pairs))
    if is_presigned and TOKEN in query:  # Clients of AWS IoT add it after signing.
        yield b"&".join(b"=".join(pair) for pair in pairs if pair[0] != TOKEN)
    if query:
        raw = sorted(pair.partition(b"=")[::2] for pair in query.split(b"&"))
        yield b"&".join(map(b"=".join, raw))
        yield query


def paths(path: bytes, is_s3: bool) -> list[bytes]:
    if is_s3 and path == b"/":
        return [path, b""]  # botocore, for a URL that has no path.
    if is_s3:  # As sent, or escaped afresh as aws4fetch does. `%2F` and `+` keep their meaning.
        afresh = b"/".join(escape(unescape(one)) for one in path.split(b"/"))
        return [*dict.fromkeys((path, afresh))]
    # Resolving `..` would let a signature for /a through to the handler of /files/../a.
    usual = quote(path).encode() if b".." in path.split(b"/") else resolved(path)
    # curl escapes the path once. With %25 in it, that could be another path escaped twice.
    return [usual] if b"%25" in path else [usual, path]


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
