"""The caller's context as a dependency, and the demands that a route can make of it."""

import logging
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, HTTPException
from starlette.requests import HTTPConnection

from signgate.context import AuthContext
from signgate.errors import REASON_STATUS, ConfigurationError, Refusal
from signgate.gate.rules import Demand
from signgate.gate.visit import Visit, visit_of

logger = logging.getLogger("signgate")


def refuse(connection: HTTPConnection, refusal: Refusal) -> HTTPException:
    """An error that any app can handle, and that the middleware rewords in the scheme's body."""
    visit = visit_of(connection.scope)
    if visit is None or visit.rule.demand is Demand.NONE:
        detail = {"code": refusal.reason, "message": refusal.message}
        return HTTPException(REASON_STATUS[refusal.reason], detail)
    visit.replacement = visit.response_to(refusal)
    return HTTPException(visit.replacement.status, refusal.message)


def _verifying_visit(connection: HTTPConnection) -> Visit:
    visit = visit_of(connection.scope)
    if visit is None:
        problem = "SignatureMiddleware is not in front of it. Add that, or use a SignedRouter."
    elif visit.rule.demand is Demand.NONE:
        problem = "it is not verified. Add it to protect= or optional=, or do not ask for Auth."
    elif visit.rule.demand is Demand.EXEMPT:
        problem = "it is exempt from signing. Take it out of exempt=, or do not ask for Auth."
    else:
        return visit
    message = f"This route asks for Auth, but {problem}"
    logger.error("%a: %s", connection.scope["path"][:200], message)
    raise refuse(connection, Refusal("auth_misconfigured", message))


async def get_auth(connection: HTTPConnection) -> AuthContext:
    """The dependency behind `Auth`, and the key to use in `app.dependency_overrides`."""
    visit = _verifying_visit(connection)
    if visit.caller is not None:
        return visit.caller
    refusal = visit.decision.refusal if visit.decision else None
    raise refuse(connection, refusal or Refusal("missing_auth", "This route needs a signature."))


async def _get_optional_auth(connection: HTTPConnection) -> AuthContext | None:
    return _verifying_visit(connection).caller


Auth = Annotated[AuthContext, Depends(get_auth)]
OptionalAuth = Annotated[AuthContext | None, Depends(_get_optional_auth)]


class RequiredScopes:
    def __init__(self, scopes: tuple[str, ...]) -> None:
        self.scopes = scopes

    async def __call__(self, connection: HTTPConnection, auth: Auth) -> AuthContext:
        if missing := [scope for scope in self.scopes if scope not in auth.scopes]:
            message = f"This API key lacks the scope {', '.join(missing)}."
            raise refuse(connection, Refusal("insufficient_scope", message))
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
        raise refuse(connection, Refusal("signature_required", message))
    return auth
