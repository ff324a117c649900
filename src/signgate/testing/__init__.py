"""Helpers for testing an app that signgate protects."""

from signgate.testing.callers import as_caller
from signgate.testing.clients import SigningClient, async_signing_client, signing_client
from signgate.testing.samples import Clock, make_context, make_key

__all__ = [
    "Clock",
    "SigningClient",
    "as_caller",
    "async_signing_client",
    "make_context",
    "make_key",
    "signing_client",
]
