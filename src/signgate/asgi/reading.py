"""The one reading of an ASGI scope. Routing, exemption and verification all start from here."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Literal
from urllib.parse import quote, unquote

from starlette.types import Scope

from signgate.asgi.layers import declared_root, is_below, runs_on_daphne
from signgate.asgi.place import Place, Routing
from signgate.helpers.frozen import EMPTY
from signgate.schemes.common.bodies import escape_anew, spare
from signgate.schemes.common.message import Request

_URL_SCHEMES = {"ws": "http", "wss": "https"}
# What stays unescaped in a segment: by RFC 3986, Python's quote, encodeURIComponent and browsers.
_SEGMENT_CHARACTERS = b"!$&'()*+,;=:@"
_USUALLY_SPARED = (_SEGMENT_CHARACTERS, b"", b"!'()*", _SEGMENT_CHARACTERS + b"[]|^")
_needs_escaping = re.compile(rb"[ ?\x80-\xff]|%[0-9A-Fa-f]{2}").search


class Arrival(Request):
    """A request as its client signed it, and the connection that it came by."""

    __slots__ = ("is_http1", "lost_escapes", "path_params", "peer")

    peer: str | None
    is_http1: bool
    lost_escapes: Literal["", "path", "path and query"]
    """Where the client's own percent-encoding may have been lost on the way."""
    path_params: Mapping[str, object]

    @property
    def is_rebuilt(self) -> bool:
        return self.lost_escapes == "path and query"

    def spellings(self) -> Iterable[Request]:
        return self._usual_spellings() if self.lost_escapes else (self,)

    def _usual_spellings(self) -> Iterator[Request]:
        """What clients write for the path and query that the app will see."""
        yield self
        queries = [self.query]
        if self.is_rebuilt:
            queries.append(self.query.replace(b"+", b"%20"))
            queries += [spare(one, b"@:/,") for one in queries]
        escaped = escape_anew(self.path)
        paths = [self.path, *(spare(escaped, characters) for characters in _USUALLY_SPARED)]
        for path, query in [*dict.fromkeys(product(paths, queries))][1:]:
            yield self.but(path=path, query=query)


class Reader:
    def __init__(self, app: object, path_prefix: str | None) -> None:
        self._path_prefix = path_prefix
        self._app_root = declared_root(app)
        self.routing = Routing(app)

    def place(self, scope: Scope) -> Place:
        sent = scope["method"] if scope["type"] == "http" else "WEBSOCKET"
        method, raw = sent.upper(), scope.get("raw_path") or b""
        root = self._app_root or scope.get("root_path") or ""
        return Place(
            method,
            scope["path"],
            self.routing.own_root or root,
            method != sent or (b"%" in raw and b"%2f" in raw.partition(b"?")[0].lower()),
            root != "" and self._may_be_forged(scope),
            self.routing,
            _litestar_mount(scope) if "route_handler" in scope else "",
            _host(scope) if self.routing.reads_host else b"",
        )

    def request(self, scope: Scope, path_params: Mapping[str, object] = EMPTY) -> Arrival:
        seen, raw = scope["path"], scope.get("raw_path")
        path = raw if raw and not _needs_escaping(raw) else _wire_path(seen, raw)
        root = self._server_root(scope)
        if root or self._path_prefix:
            path = _restore_prefix(path, root, self._path_prefix)

        lines = scope["headers"]
        if type(lines) is not list:
            lines = _keep_headers(scope)
        url_scheme: str = scope.get("scheme", "http")
        request = Arrival(
            scope.get("method", "GET").upper(),
            path,
            scope.get("query_string") or b"",
            lines,
            _URL_SCHEMES.get(url_scheme, url_scheme),
        )
        if not b"".join(request.headers).islower():
            request.header_lines = [(name.lower(), value) for name, value in lines]
            request.headers = dict(request.header_lines)
        client = scope.get("client")
        request.peer = client[0] if client else None
        request.is_socket = scope["type"] == "websocket"
        request.is_http1 = scope.get("http_version", "1.1") < "2"
        # Only a server that reads the connection itself knows both of its ends.
        is_direct = client and scope.get("server") and b"x-forwarded-for" not in request.headers
        is_intact = raw and (is_direct or not _may_be_decoded(seen, raw))
        request.lost_escapes = "" if is_intact else "path" if raw else "path and query"
        request.path_params = path_params
        return request

    def _server_root(self, scope: Scope) -> str:
        # A mount extends `root_path`, and keeps the server's own in `app_root_path`.
        root: str | None = scope.get("app_root_path", self._app_root or scope.get("root_path"))
        return root or ""

    def _may_be_forged(self, scope: Scope) -> bool:
        """Daphne takes the root from the header Daphne-Root-Path, if any client sends one."""
        root = self._server_root(scope)
        if not (root and runs_on_daphne()):
            return False
        if root in (self._app_root, declared_root(scope.get("app"))):
            return False
        is_stray = root in scope["path"] and not is_below(scope["path"], root)
        return is_stray or root != (self._path_prefix or "").rstrip("/")


def _keep_headers(scope: Scope) -> list[tuple[bytes, bytes]]:
    lines = scope["headers"] = list(scope["headers"])  # An iterator could be read only once.
    return lines


def _host(scope: Scope) -> bytes:
    return next((value for name, value in _keep_headers(scope) if name == b"host"), b"")


def _litestar_mount(scope: Scope) -> str:
    if not getattr(scope["route_handler"], "is_mount", False):
        return ""
    whole = unquote((scope.get("raw_path") or b"").partition(b"?")[0].decode("latin-1"))
    whole = whole.split(scope.get("root_path") or "\0", 1)[-1]
    return ("/" + "/".join(filter(None, whole.split("/")))).removesuffix(scope["path"].strip("/"))


def _may_be_decoded(seen: str, raw: bytes | None) -> bool:
    """Some adapters give no raw path, and some put the decoded one there."""
    return not raw or raw == seen.encode("utf-8", "surrogatepass")


def _wire_path(seen: str, raw: bytes | None) -> bytes:
    return raw.partition(b"?")[0] if raw and not _may_be_decoded(seen, raw) else _escape(seen)


def _restore_prefix(path: bytes, root: str, path_prefix: str | None) -> bytes:
    # uvicorn puts the root in front, last slash and all. Other servers leave the path as it came.
    decoded, bare = unquote(path.decode("latin-1")), root.rstrip("/")
    found = next((one for one in (root, bare) if is_below(decoded, one)), "")
    segments, depth = path.split(b"/"), found.count("/") + 1
    below = b"/".join([b"", *segments[depth:]]) if found else path
    if path_prefix is not None:
        return path_prefix.rstrip("/").encode() + below
    return (b"/".join(segments[:depth]).rstrip(b"/") if found else _escape(bare)) + below or b"/"


def _escape(path: str) -> bytes:
    return quote(path, b"/" + _SEGMENT_CHARACTERS, errors="surrogatepass").encode()
