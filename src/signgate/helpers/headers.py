"""Reads a request's headers as any framework holds them."""

from collections.abc import Mapping
from typing import Any

from signgate.errors import ConfigurationError


def header_lines(headers: Any) -> list[tuple[bytes, bytes]]:
    """From a mapping, a list of pairs, or a WSGI environ. A repeated header stays repeated."""
    if isinstance(headers, dict) and isinstance(headers.get("wsgi.multithread"), bool):
        headers = _from_environ(headers)
    # httpx joins a repeated header in `items`, and Litestar drops one.
    items = getattr(headers, "multi_items", None) or getattr(headers, "items", None)
    try:
        return [
            (_raw(name).lower(), _raw(one))
            for name, value in (items() if items else headers)
            for one in (value if isinstance(value, list | tuple) else (value,))
            if isinstance(one, str | bytes | int)  # A queue's own headers may hold anything.
        ]
    except (TypeError, ValueError):
        raise ConfigurationError(
            "headers: pass all of the request's, as a mapping or as pairs of name and value"
        ) from None


def _from_environ(environ: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name.removeprefix("HTTP_").replace("_", "-"): value
        for name, value in environ.items()
        if name.startswith(("HTTP_", "CONTENT_"))
    }


def _raw(text: object) -> bytes:
    if isinstance(text, bytes):
        return text
    if not isinstance(text, str | int):
        raise TypeError
    try:
        return str(text).encode("latin-1")
    except UnicodeEncodeError:
        return str(text).encode(errors="surrogatepass")
