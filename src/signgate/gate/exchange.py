"""Everything known about one request, gathered as it passes the checks."""

import os
from time import monotonic
from typing import TYPE_CHECKING, Any

from signgate.asgi.body import ReceivedBody
from signgate.context import AuthContext
from signgate.errors import Refusal
from signgate.helpers.routes import readings
from signgate.keys.key import Key
from signgate.schemes.base import BaseScheme
from signgate.schemes.message import Request, UnverifiedCredentials
from signgate.stores.interface import Claim

if TYPE_CHECKING:
    from starlette.types import Scope

SCOPE_KEY = "signgate"


class Exchange:
    request: Request
    body: ReceivedBody

    credentials: UnverifiedCredentials | None = None
    key: Key | None = None
    """The key that the request names. Proven only once `signature_verified` or `context` is set."""
    signers: tuple[Key, ...] = ()
    """Where several keys are tried, each whose signature the request carries."""
    signature_verified = False
    context: AuthContext | None = None
    claim: Claim | None = None
    recorded_response: bytes | None = None
    admitted = False
    refusal: Refusal | None = None
    """From the gate, or from a dependency inside the app."""
    withhold_response = False
    """The response holds a secret, so the idempotency record must not."""
    status: int | None = None

    def __init__(self, gate: Any, scope: "Scope", route: str, scheme: BaseScheme) -> None:
        self.gate = gate
        self.scope = scope
        self.route = route
        self.scheme = scheme
        self.started = monotonic()
        self.request_id = request_id = "req_" + os.urandom(12).hex()
        self.response_headers = [(b"x-request-id", request_id.encode())]

    def route_readings(self) -> set[str]:
        root = self.scope.get("root_path") if self.route == self.scope["path"] else None
        return readings(self.route, root and root.rstrip("/"))
