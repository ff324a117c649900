"""Serves the console, to the person who started it and to no one else."""

import hmac
import secrets
import socket
from collections.abc import Callable

import uvicorn
from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from signgate.console.page import make_app
from signgate.stores.backend import Backend

_MAX_BODY_BYTES = 2**20
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'none'; style-src 'self'; script-src 'self'; form-action 'self'; "
        b"base-uri 'none'; frame-ancestors 'none'",
    ),
    (b"cache-control", b"no-store"),
    (b"x-content-type-options", b"nosniff"),
    # With no-referrer, browsers would send `Origin: null` with each form.
    (b"referrer-policy", b"same-origin"),
]


class Guard:
    """The token is in the path, since a cookie would go to every port on this host."""

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self._app = app
        self._hosts = (f"127.0.0.1:{port}", f"localhost:{port}")
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        if problem := self._problem(scope):
            await PlainTextResponse(problem[1], problem[0])(scope, receive, send_with_policy)
        else:
            await self._app({**scope, "root_path": f"/{self._token}"}, receive, send_with_policy)

    def _problem(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        host, reads = headers.get("host"), scope["method"] in ("GET", "HEAD")
        if host not in self._hosts:
            return 403, "The console answers only to 127.0.0.1 and localhost."
        if headers.get("origin", f"http://{host}" if reads else None) != f"http://{host}":
            return 403, "The request comes from another origin."
        token = scope["path"][1:].partition("/")[0]
        if not hmac.compare_digest(token.encode(errors="replace"), self._token.encode()):
            return 403, "Open the address that `signgate console` printed."
        size = headers.get("content-length", "")
        if not reads and not (size.isdecimal() and int(size) <= _MAX_BODY_BYTES):
            return 413, "The console takes forms of up to 1 MiB."
        return None


async def serve(
    backend: Backend, port: int, announce: Callable[[str], None], scheme: str | None = None
) -> None:
    app = make_app(backend, scheme)
    with socket.create_server(("127.0.0.1", port)) as listener:
        port, token = listener.getsockname()[1], secrets.token_urlsafe(24)
        announce(f"http://127.0.0.1:{port}/{token}/")
        config = uvicorn.Config(
            Guard(app, port, token),
            lifespan="off",
            ws="none",
            access_log=False,
            log_level="warning",
            proxy_headers=False,
        )
        await uvicorn.Server(config).serve([listener])
