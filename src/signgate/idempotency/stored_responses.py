"""The stored form of a response, and how it is given to a retry."""

import io
import struct
import sys
import zlib
from collections.abc import Callable
from itertools import chain

from signgate.asgi.responses import Headers, Response
from signgate.errors import Refusal

# A stored response begins with its format: a response, or the reason why there is none. A sealed
# one, which keys/sealing.py defines, holds either.
_RESPONSE, _UNAVAILABLE = b"\x01", b"\x02"
_MAX_CODINGS = 32
_MAX_DECODED_BYTES = 2**26
_OF_THE_ENCODED_BODY = (b"content-encoding", b"content-length", b"content-digest", b"etag")


def pack_response(status: int, headers: Headers, body: bytes) -> bytes:
    """The status, the number of header names and values, their lengths, they, and the body."""
    parts = [*chain.from_iterable(headers)]
    head = struct.pack(f">{len(parts) + 2}I", status, len(parts), *map(len, parts))
    return b"".join([_RESPONSE, head, *parts, body])


def pack_unavailable(status: int | None, why: str) -> bytes:
    opening = f"It answered {status}, but its" if status else "Its"
    return _UNAVAILABLE + f"{opening} response {why}.".encode()


def unpack_response(packed: bytes, accept_encoding: bytes) -> Response:
    """In an encoding that the retry accepts, whatever the first request did."""
    if not packed.startswith(_RESPONSE):
        raise unavailable(packed[1:].decode() if packed.startswith(_UNAVAILABLE) else "")
    stream = io.BytesIO(packed[1:])
    status, count = struct.unpack(">2I", stream.read(8))
    parts = [stream.read(size) for size in struct.unpack(f">{count}I", stream.read(4 * count))]
    headers, body = list(zip(parts[::2], parts[1::2], strict=True)), stream.read()
    coding = b",".join(v for n, v in headers if n.lower() == b"content-encoding").strip().lower()
    if body and coding not in (b"", b"identity") and not _accepts(accept_encoding, coding):
        body = _decode(body, coding)
        headers = [line for line in headers if line[0].lower() not in _OF_THE_ENCODED_BODY]
        headers.append((b"content-length", b"%d" % len(body)))
    return Response(status, [*headers, (b"idempotent-replayed", b"true")], body)


def _accepts(accept_encoding: bytes, coding: bytes) -> bool:
    wanted = {}
    for entry in accept_encoding.lower().replace(b" ", b"").split(b",", _MAX_CODINGS):
        name, has_weight, weight = entry.partition(b";q=")
        wanted[name] = not has_weight or bool(weight.strip(b"0."))
    return wanted.get(coding, wanted.get(b"*", False))


def _decode(body: bytes, coding: bytes) -> bytes:
    try:
        return _DECODERS[coding](body)
    except Exception:  # An unknown coding, or any library's own error.
        raise unavailable(
            "Its response is compressed. Retry with the Accept-Encoding that it had."
        ) from None


def _inflate(body: bytes) -> bytes:
    decoder = zlib.decompressobj(zlib.MAX_WBITS | 32)  # Either gzip's header or zlib's.
    plain = decoder.decompress(body, _MAX_DECODED_BYTES)
    if not decoder.eof or decoder.unused_data:
        raise ValueError
    return plain


def _unzstd(body: bytes) -> bytes:
    if module := sys.modules.get("compression.zstd") or sys.modules.get("backports.zstd"):
        return bytes(module.decompress(body))
    return bytes(sys.modules["zstandard"].decompress(body, _MAX_DECODED_BYTES))


# An app that compresses with Brotli or Zstandard has loaded the library for it.
_DECODERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"gzip": _inflate,
    b"deflate": _inflate,
    b"br": lambda body: sys.modules["brotli"].decompress(body),
    b"zstd": _unzstd,
}


def unavailable(detail: str, cause: str = "") -> Refusal:
    return Refusal(
        "idempotency_response_unavailable",
        f"The first request with this Idempotency-Key has run, and runs only once. {detail}",
        cause=cause,
    )
