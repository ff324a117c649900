"""A request has two paths: the one that its client signed, and the one that the router sees."""

import re
from urllib.parse import quote, unquote

from starlette.types import Scope

from signgate.asgi.layers import wrapped_layers
from signgate.schemes.message import Request

_PATH_CHARACTERS = "/!$&'()*+,;=:@"
_URL_SCHEMES = {"ws": "http", "wss": "https"}
_is_ambiguous = re.compile(r"//|/\.\.?(?:[/;]|\Z)|[\\\x00-\x1f\x7f]").search


def declared_root(app: object) -> str:
    """The `root_path` that a wrapped FastAPI app will put in the scope, too late for us."""
    for layer in wrapped_layers(app):
        if isinstance(root := getattr(layer, "root_path", None), str):
            return root
    return ""


def route_path(scope: Scope) -> str:
    """The path below `root_path`, as Starlette's router computes it."""
    path: str = scope["path"]
    root = scope.get("root_path")
    return path[len(root) :] if root and _is_below(path, root) else path


def is_unambiguous(scope: Scope, route: str) -> bool:
    """Whether every router and proxy would read this path alike. Only then can it be exempt."""
    root = scope.get("root_path")
    # Litestar cuts at the root path wherever in the path it finds it.
    stray_root = root and root != "/" and route == scope["path"] and root in route
    raw = (scope.get("raw_path") or b"").partition(b"?")[0]
    return not (_is_ambiguous(route) or b"%2f" in raw.lower() or stray_root)


def signed_request(scope: Scope, path_prefix: str | None) -> Request:
    raw = scope.get("raw_path")
    path = raw.partition(b"?")[0] if raw else _encode(scope["path"])
    # A mount extends `root_path`, and keeps the server's own in `app_root_path`.
    root = scope.get("app_root_path", scope.get("root_path"))
    if root or path_prefix:
        path = _restore_prefix(path, (root or "").rstrip("/"), path_prefix)
    url_scheme: str = scope.get("scheme", "http")
    lines = scope["headers"]
    if type(lines) is not list:
        lines = scope["headers"] = list(lines)
    return Request(
        scope.get("method", "GET").upper(),
        path,
        scope.get("query_string") or b"",
        lines,
        _URL_SCHEMES.get(url_scheme, url_scheme),
    )


def _restore_prefix(path: bytes, root: str, path_prefix: str | None) -> bytes:
    # uvicorn puts the root path back in front; other servers leave the path as it arrived.
    has_root = bool(root) and _is_below(unquote(path.decode("latin-1")), root)
    if path_prefix is None:
        return path if has_root else _encode(root) + path
    if has_root:
        path = b"/".join([b"", *path.split(b"/")[root.count("/") + 1 :]])
    return path_prefix.rstrip("/").encode() + path


def _is_below(path: str, root: str) -> bool:
    return path.startswith(root) and path[len(root) : len(root) + 1] in ("", "/")


def _encode(path: str) -> bytes:
    return quote(path, safe=_PATH_CHARACTERS, errors="surrogatepass").encode()
