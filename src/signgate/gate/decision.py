"""What became of one request. It is left in the scope, for our code inside the app."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from signgate.asgi.responses import AppNotes, Headers, Response, refusal_response
from signgate.context import AuthContext
from signgate.errors import Refusal
from signgate.gate.key_lookup import Candidates
from signgate.gate.matching import Match
from signgate.gate.rules import Rule
from signgate.schemes.common.message import UnverifiedCredentials
from signgate.stores.interface import Admission, Claim

if TYPE_CHECKING:
    from signgate.gate.checks import Gate

SCOPE_KEY = "signgate"

Written = tuple[tuple[str, Admission], ...]

# Refusals that say nothing against who is calling.
_OF_A_KNOWN_CALLER = ("rate_limited", "idempotency_key_required", "store_unavailable")


class Decision(AppNotes):
    """A request that is passed on unchecked keeps these defaults."""

    # `Gate.check` sets each once the step that finds it has passed.
    request_id = ""
    started = 0.0
    credentials: UnverifiedCredentials | None = None
    candidates: Candidates = ()
    match: Match | None = None
    context: AuthContext | None = None
    """Who signed, as the log and `scope["auth"]` tell it. Handlers get `caller`."""
    handshake: Response | None = None
    """The answer to a sender's test of the endpoint, which no handler sees."""
    refusal: Refusal | None = None
    is_accepted = False

    # Admission, the last step, sets these.
    headers: Headers = ()
    claim: Claim | None = None
    """The handler is to run, and its response to be recorded."""
    record: tuple[bytes, bytes] | None = None
    """The handler has run before. This is the record's id, and the response as it is stored."""
    duplicate_of = ""
    """The request id of the delivery that this is a true copy of."""
    is_replay = False
    written: Written = ()
    """What is in a store for this request, each with that store's location."""

    late_refusal: Refusal | None = None
    """From inside the app: from a dependency, say."""

    def __init__(self, gate: "Gate", rule: Rule) -> None:
        self.gate = gate
        self.rule = rule
        self.scheme = rule.schemes[0]

    @property
    def caller(self) -> AuthContext | None:
        """In report-only mode a refused request reaches the app too, and may still have one."""
        is_known = self.refusal and self.refusal.reason in _OF_A_KNOWN_CALLER and not self.is_replay
        return self.context if self.is_accepted or is_known else None

    def response_to(self, refusal: Refusal) -> Response:
        """In the scheme's own words."""
        self.late_refusal = refusal
        request_id = self.request_id or new_request_id()
        return refusal_response(self.scheme.wire.errors, refusal, request_id, self.gate.clock())


def new_request_id() -> str:
    return "req_" + os.urandom(12).hex()


def decision_of(scope: Mapping[str, Any]) -> Decision | None:
    decision = scope.get(SCOPE_KEY)
    return decision if isinstance(decision, Decision) else None
