"""The caller's context as a dependency, and the demands that a route can make of it."""

import logging
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, HTTPException
from starlette.requests import HTTPConnection

from signgate.context import AuthContext
from signgate.errors import REASON_STATUS, ConfigurationError, Refusal
from signgate.gate.exchange import SCOPE_KEY, Exchange
from signgate.schemes.base import wire_format

logger = logging.getLogger("signgate")


def refuse(connection: HTTPConnection, reason: str, message: str) -> HTTPException:
    """An error that any app can handle, and that the middleware rewords in the scheme's body."""
    exchange: Exchange | None = connection.scope.get(SCOPE_KEY)
    if exchange is None:
        return HTTPException(REASON_STATUS[reason], {"code": reason, "message": message})
    exchange.refusal = Refusal(reason, message, 1 if reason == "store_unavailable" else None)
    return HTTPException(wire_format(exchange.scheme).wording.status(reason), message)


async def get_auth(connection: HTTPConnection) -> AuthContext:
    """The dependency behind `Auth`, and the key to use in `app.dependency_overrides`."""
    exchange: Exchange | None = connection.scope.get(SCOPE_KEY)
    if exchange is not None and exchange.admitted and exchange.context is not None:
        return exchange.context
    if exchange is None:
        problem = "SignatureMiddleware is not in front of it. Add the middleware."
    else:
        problem = "it is exempt from signing. Take it out of exempt=, or do not ask for Auth."
    message = f"This route asks for Auth, but {problem}"
    logger.error("%a: %s", connection.scope["path"][:200], message)
    raise refuse(connection, "auth_misconfigured", message)


Auth = Annotated[AuthContext, Depends(get_auth)]


class RequiredScopes:
    def __init__(self, scopes: tuple[str, ...]) -> None:
        self.scopes = scopes

    async def __call__(self, connection: HTTPConnection, auth: Auth) -> AuthContext:
        if missing := [scope for scope in self.scopes if scope not in auth.scopes]:
            message = f"This API key lacks the scope {', '.join(missing)}."
            raise refuse(connection, "insufficient_scope", message)
        return auth


def require_scopes(*scopes: str) -> Callable[..., Awaitable[AuthContext]]:
    """A dependency that needs every one of these scopes. Scopes match exactly."""
    if not scopes or not all(isinstance(scope, str) and scope for scope in scopes):
        raise ConfigurationError('require_scopes: name each scope, as in ("read", "write")')
    return RequiredScopes(scopes)


async def require_signature(connection: HTTPConnection, auth: Auth) -> AuthContext:
    """A dependency that refuses bearer keys."""
    if not auth.signature_verified:
        message = "This route needs a signed request. A bearer key is not enough."
        raise refuse(connection, "signature_required", message)
    return auth
