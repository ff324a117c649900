"""What the middleware leaves in the scope for our code inside the app."""

from collections.abc import Mapping
from typing import Any

from signgate.asgi.responses import AppNotes, Response, refusal_response
from signgate.errors import Refusal
from signgate.gate.checks import Gate
from signgate.gate.decision import Decision
from signgate.gate.rules import Rule

SCOPE_KEY = "signgate"


class Visit(AppNotes):
    refusal: Refusal | None = None
    """From inside the app."""

    def __init__(self, gate: Gate, rule: Rule, decision: Decision | None = None) -> None:
        """With no `decision`, the request was passed on unchecked."""
        self.gate = gate
        self.rule = rule
        self.decision = decision
        self.caller = decision.verified_caller() if decision else None

    def response_to(self, refusal: Refusal) -> Response:
        """In the scheme's own words."""
        decision = self.decision or Decision(self.rule.schemes[0])
        self.refusal = refusal
        wire, now = decision.scheme.wire, self.gate.clock()
        return refusal_response(wire, refusal, decision.request_id, now)


def visit_of(scope: Mapping[str, Any]) -> Visit | None:
    visit = scope.get(SCOPE_KEY)
    return visit if isinstance(visit, Visit) else None
