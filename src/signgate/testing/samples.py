"""Clocks, keys and contexts for tests."""

import secrets
import time
from typing import Any

from signgate.context import AuthContext
from signgate.keys.key import Key


class Clock:
    """A clock that moves only when told to. Pass it wherever `clock=` is taken."""

    def __init__(self, now: float | None = None) -> None:
        self.now = float(int(time.time())) if now is None else now

    def __call__(self) -> float:
        return self.now

    def advance(self, seconds: float) -> None:
        self.now += seconds


def make_key(**fields: Any) -> Key:
    """A throw-away key for the account `acc_test`. `fields` are those of `Key`."""
    defaults = {"id": f"key_{secrets.token_hex(8)}", "secret": secrets.token_hex(32)}
    return Key(**{**defaults, "account_id": "acc_test", **fields})


def make_context(**fields: Any) -> AuthContext:
    """For `app.dependency_overrides[get_auth] = lambda: make_context(scopes=["write"])`."""
    account = fields.get("account_id", "acc_test")
    defaults = {
        "key_id": "key_test",
        "account_id": account,
        "key_account_id": account,
        "scheme": "test",
        "signature_verified": True,
        "request_id": "req_test",
    }
    scopes = make_key(scopes=fields.get("scopes", ())).scopes
    return AuthContext(**{**defaults, **fields, "scopes": scopes})
