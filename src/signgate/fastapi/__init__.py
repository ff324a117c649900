"""FastAPI dependencies, and OpenAPI."""

from signgate.fastapi.dependencies import Auth, get_auth, require_scopes, require_signature
from signgate.fastapi.openapi import document_security

__all__ = ["Auth", "document_security", "get_auth", "require_scopes", "require_signature"]
