"""The management API: a FastAPI router through which customers manage their own keys."""

from signgate.admin.router import management_router

__all__ = ["management_router"]
