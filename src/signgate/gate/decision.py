"""What the gate made of one request. Only `Gate.check` fills it in, and no check reads it."""

import os
from time import monotonic

from signgate.asgi.responses import Response
from signgate.context import AuthContext
from signgate.errors import Refusal
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.candidates import Candidates
from signgate.gate.proof import Proof
from signgate.gate.rulings import Ruling
from signgate.schemes.common.message import UnverifiedCredentials

# Refusals that say nothing against who is calling.
_OF_A_KNOWN_CALLER = ("rate_limited", "idempotency_key_required", "store_unavailable")
_NOT_ASKED = Ruling()


class Decision:
    """Each field is set once the check that finds it has passed."""

    def __init__(self, scheme: ActiveScheme) -> None:
        self.scheme = scheme
        self.started = monotonic()
        self.request_id = "req_" + os.urandom(12).hex()
        self.credentials: UnverifiedCredentials | None = None
        self.candidates: Candidates = ()
        self.proof: Proof | None = None
        self.caller: AuthContext | Refusal | None = None
        self.ruling = _NOT_ASKED
        self.refusal: Refusal | None = None
        self.handshake: Response | None = None
        """The answer to a sender's test of the endpoint, which no handler sees."""
        self.is_accepted = False

    def verified_caller(self) -> AuthContext | None:
        """In report-only mode a refused request reaches the app too, and may still have one."""
        is_known = self.refusal is not None and self.refusal.reason in _OF_A_KNOWN_CALLER
        if not (self.is_accepted or (is_known and not self.ruling.is_replay)):
            return None
        return self.caller if isinstance(self.caller, AuthContext) else None
