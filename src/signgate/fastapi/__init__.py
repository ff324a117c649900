"""FastAPI dependencies, and OpenAPI."""

from signgate.fastapi.dependencies import (
    Auth,
    OptionalAuth,
    get_auth,
    require_scopes,
    require_signature,
)
from signgate.fastapi.openapi import document_security

__all__ = [
    "Auth",
    "OptionalAuth",
    "document_security",
    "get_auth",
    "require_scopes",
    "require_signature",
]
