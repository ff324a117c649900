"""CORS preflights, which browsers send unsigned."""

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from signgate.asgi.layers import wrapped_layers


def is_preflight(scope: Scope) -> bool:
    names = {name for name, _ in scope["headers"]}
    return b"origin" in names and b"access-control-request-method" in names


def find_cors(app: ASGIApp) -> ASGIApp | None:
    """The CORS middleware inside this one. It is called directly, so no handler can be reached."""
    for layer in wrapped_layers(app):
        if isinstance(layer, CORSMiddleware):
            return layer
        for declared in getattr(layer, "user_middleware", ()):
            if isinstance(declared.cls, type) and issubclass(declared.cls, CORSMiddleware):
                return declared.cls(_unreachable, *declared.args, **declared.kwargs)
    return None


async def _unreachable(scope: Scope, receive: Receive, send: Send) -> None:
    raise RuntimeError("the CORS middleware passed a preflight on")
