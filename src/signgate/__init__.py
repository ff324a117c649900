"""Verifies signed API requests and webhooks in front of any ASGI app.

Public are these names, and those in `__all__` of `signgate.fastapi`, `signgate.admin`,
`signgate.signer`, `signgate.explain` and `signgate.testing`. Other modules may change.
"""

from signgate.context import AuthContext
from signgate.errors import (
    ConfigurationError,
    KeyConflictError,
    KeyNotFoundError,
    MasterKeyError,
    SigngateError,
    StoreUnavailableError,
    VerificationError,
)
from signgate.health import Health, check_health
from signgate.key_manager import IssuedKey, KeyManager
from signgate.keys.key import Key, KeySource
from signgate.middleware import SignatureMiddleware
from signgate.schemes.custom import Credentials, CustomScheme, Message
from signgate.schemes.definition import Scheme
from signgate.schemes.presets import preset
from signgate.schemes.rfc9421 import Rfc9421
from signgate.settings import Settings
from signgate.verifier import verify

__all__ = [
    "AuthContext",
    "ConfigurationError",
    "Credentials",
    "CustomScheme",
    "Health",
    "IssuedKey",
    "Key",
    "KeyConflictError",
    "KeyManager",
    "KeyNotFoundError",
    "KeySource",
    "MasterKeyError",
    "Message",
    "Rfc9421",
    "Scheme",
    "Settings",
    "SignatureMiddleware",
    "SigngateError",
    "StoreUnavailableError",
    "VerificationError",
    "check_health",
    "preset",
    "verify",
]
