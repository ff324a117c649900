"""The CORS middleware inside this one, for what is answered without the app."""

import copy

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from signgate.asgi.layers import wrapped_layers
from signgate.asgi.responses import Response
from signgate.schemes.message import Request


def is_preflight(request: Request) -> bool:
    """Browsers send these unsigned."""
    return b"origin" in request.headers and b"access-control-request-method" in request.headers


def find_cors(app: ASGIApp) -> CORSMiddleware | None:
    """A copy with nothing behind it, so that no handler can be reached through it."""
    for layer in wrapped_layers(app):
        if isinstance(layer, CORSMiddleware):
            return _around(layer, _unreachable)
        for declared in getattr(layer, "user_middleware", ()):
            if isinstance(declared.cls, type) and issubclass(declared.cls, CORSMiddleware):
                return declared.cls(_unreachable, *declared.args, **declared.kwargs)
    return None


async def send_through(cors: CORSMiddleware, response: Response, scope: Scope, send: Send) -> None:
    """With CORS headers for this request's Origin, in place of those that it was made with."""
    plain = [one for one in response.headers if not one[0].lower().startswith(b"access-control-")]
    repeat = response._replace(headers=plain).send_to
    await _around(cors, lambda _scope, _receive, send: repeat(send))(scope, _nothing, send)


def _around(cors: CORSMiddleware, app: ASGIApp) -> CORSMiddleware:
    twin = copy.copy(cors)
    twin.app = app
    return twin


async def _unreachable(scope: Scope, receive: Receive, send: Send) -> None:
    raise RuntimeError("the CORS middleware passed a preflight on")


async def _nothing() -> Message:
    return {"type": "http.disconnect"}
