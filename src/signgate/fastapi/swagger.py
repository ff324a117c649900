"""Puts the JavaScript signer into an app's Swagger UI page."""

import re
from functools import cache
from importlib.resources import files

from fastapi import FastAPI
from starlette.datastructures import MutableHeaders
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from signgate.errors import ConfigurationError
from signgate.guide.javascript import signer_source

_FIRST_SCRIPT = re.compile(rb"(?=<script\b)", re.IGNORECASE)


def add_signer(app: FastAPI, path: object) -> str:
    """Returns the path of the page."""
    for route in app.routes:
        if isinstance(route, Route) and route.path == path and "GET" in (route.methods or ["GET"]):
            if not isinstance(route.app, _WithSigner):
                route.app = _WithSigner(route.app)
            return route.path
    raise ConfigurationError(
        f"swagger_signer: the app has no Swagger UI page{f' at {path}' if path else ''}. For a "
        "page of your own, declare its route on the app first, and pass its path"
    )


class _WithSigner:
    """The page is the app's own, with one script before all of its scripts."""

    def __init__(self, page: ASGIApp) -> None:
        self._page = page

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start: Message = {}
        chunks: list[bytes] = []

        async def send_whole(message: Message) -> None:
            if message["type"] == "http.response.start":
                start.update(message)
            elif message["type"] == "http.response.body":
                chunks.append(message.get("body", b""))
                if not message.get("more_body"):
                    await send_page(b"".join(chunks))

        async def send_page(body: bytes) -> None:
            headers = MutableHeaders(raw=list(start.get("headers", ())))
            if body and headers.get("content-type", "").startswith("text/html"):
                body = _FIRST_SCRIPT.sub(lambda _: _script(), body, count=1)
                headers["content-length"] = str(len(body))
            await send({**start, "headers": headers.raw})
            await send({"type": "http.response.body", "body": body})

        # With no extensions, a file is sent as bytes and not as its path.
        await self._page({**scope, "extensions": {}}, receive, send_whole)


@cache
def _script() -> bytes:
    """The same for every app: the schemes come from the OpenAPI document, as data."""
    plugin = (files("signgate.fastapi") / "swagger.js").read_text(encoding="ascii")
    return f"<script>(() => {{\n{signer_source()}\n{plugin}}})();</script>\n".encode()
