"""The caller's context as a dependency, and the demands that a route can make of it."""

import logging
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, HTTPException
from starlette.requests import HTTPConnection

from signgate.context import AuthContext
from signgate.errors import REASON_STATUS, ConfigurationError, Refusal
from signgate.gate.decision import Decision, decision_of
from signgate.gate.rules import Demand

logger = logging.getLogger("signgate")


def refuse(connection: HTTPConnection, refusal: Refusal) -> HTTPException:
    """An error that any app can handle, and that the middleware rewords in the scheme's body."""
    decision = decision_of(connection.scope)
    if decision is None or decision.rule.demand is Demand.NONE:
        detail = {"code": refusal.reason, "message": refusal.message}
        return HTTPException(REASON_STATUS[refusal.reason], detail)
    decision.replacement = decision.response_to(refusal)
    return HTTPException(decision.replacement.status, refusal.message)


def _verifying_decision(connection: HTTPConnection) -> Decision:
    decision = decision_of(connection.scope)
    if decision is None:
        problem = "SignatureMiddleware is not in front of it. Add that, or use a SignedRouter."
    elif decision.rule.demand is Demand.NONE:
        problem = "it is not verified. Add it to protect= or optional=, or do not ask for Auth."
    elif decision.rule.demand is Demand.EXEMPT:
        problem = "it is exempt from signing. Take it out of exempt=, or do not ask for Auth."
    else:
        return decision
    message = f"This route asks for Auth, but {problem}"
    logger.error("%a: %s", connection.scope["path"][:200], message)
    raise refuse(connection, Refusal("auth_misconfigured", message))


async def get_auth(connection: HTTPConnection) -> AuthContext:
    """The dependency behind `Auth`, and the key to use in `app.dependency_overrides`."""
    decision = _verifying_decision(connection)
    if decision.caller is not None:
        return decision.caller
    refusal = decision.refusal or Refusal("missing_auth", "This route needs a signature.")
    raise refuse(connection, refusal)


async def _get_optional_auth(connection: HTTPConnection) -> AuthContext | None:
    return _verifying_decision(connection).caller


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
