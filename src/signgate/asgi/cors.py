"""Preflights, and the CORS middleware inside this one, for what is answered without the app."""

import copy
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from signgate.asgi.app_routes import AppRoute
from signgate.asgi.layers import is_django_handler, wrapped_layers
from signgate.asgi.responses import Response
from signgate.schemes.common.message import Request

_UNSIGNED_PREFLIGHT = "signgate.preflight"


def is_preflight(request: Request) -> bool:
    """Browsers send these unsigned."""
    headers = request.headers
    has_body = headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers
    return b"origin" in headers and b"access-control-request-method" in headers and not has_body


def with_no_body(receive: Receive) -> Receive:
    """Over HTTP/2 a body can come unannounced."""

    async def receive_nothing() -> Message:
        message = await receive()
        return {**message, "body": b""} if message["type"] == "http.request" else message

    return receive_nothing


def shield_handlers(routes: Iterable[AppRoute], scope: Scope) -> bool:
    """Whether a preflight can go on to the app, and run no handler that serves other methods."""
    for route in routes:
        if django := next((one for one, _ in route.passed if is_django_handler(one)), None):
            _stop_before_views(django)
            scope[_UNSIGNED_PREFLIGHT] = True
        elif not route.is_hidden and set(route.methods or ()) != {"OPTIONS"}:
            return False
    return True


def _stop_before_views(django: Any) -> None:
    """Django's CORS middleware lies inside its handler, which gives a view every method."""
    if "resolve_request" in vars(django):
        return
    resolve = django.resolve_request

    def resolve_request(request: Any) -> Any:
        if _UNSIGNED_PREFLIGHT in request.scope:
            raise import_module("django.core.exceptions").PermissionDenied("an unsigned preflight")
        return resolve(request)

    django.resolve_request = resolve_request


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
