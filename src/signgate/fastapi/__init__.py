"""A signed router, FastAPI dependencies, and OpenAPI."""

from signgate.fastapi.dependencies import (
    Auth,
    OptionalAuth,
    get_auth,
    require_scopes,
    require_signature,
)
from signgate.fastapi.openapi import document_security
from signgate.fastapi.router import SignedRouter

__all__ = [
    "Auth",
    "OptionalAuth",
    "SignedRouter",
    "document_security",
    "get_auth",
    "require_scopes",
    "require_signature",
]
