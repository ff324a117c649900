"""Turns a decision into what the operator is told."""

from collections.abc import Callable
from time import monotonic

from signgate.asgi.reading import Arrival
from signgate.errors import Refusal
from signgate.gate.decision import Decision
from signgate.gate.restrictions import Restrictions
from signgate.helpers.metrics import outcomes
from signgate.logs.audit import Audit
from signgate.logs.request_log import Entry

_MAX_TEXT = 256


class Reporter:
    def __init__(
        self, audit: Audit, restrictions: Restrictions, clock: Callable[[], float], enforces: bool
    ) -> None:
        self._audit = audit
        self._restrictions = restrictions
        self._clock = clock
        self._enforces = enforces

    def report(self, request: Arrival, decision: Decision, status: int | None) -> None:
        reason = None
        if refusal := decision.refusal or decision.late_refusal:
            reason = refusal.reason
            self._audit.tell_cause(refusal)
            if decision.refusal and not self._enforces:
                self._audit.note_let_through(refusal)
        elif decision.handshake:
            reason = "handshake"
        elif first := decision.duplicate_of:
            reason = "duplicate"
            path = _path(request)
            self._audit.note_duplicate(decision.scheme.name, path, decision.request_id, first)
        outcome = reason or ("accepted" if decision.is_accepted else "disconnected")
        outcomes[decision.scheme.name, outcome, self._enforces] += 1
        if self._audit.wants_entries():
            entry = self._entry(request, decision, refusal, reason, status)
            self._audit.record(entry, decision.is_accepted)

    def _entry(
        self,
        request: Arrival,
        decision: Decision,
        refusal: Refusal | None,
        reason: str | None,
        status: int | None,
    ) -> Entry:
        # A key id that is not ours stays out: it may be a secret, sent in the wrong place.
        named = (decision.match.signer,) if decision.match else decision.candidates
        key = named[0].key if len(named) == 1 else None
        context = decision.context
        fields = decision.credentials.fields if decision.credentials else {}
        headers = request.headers
        address = self._restrictions.client_address(request)
        return Entry(
            round(self._clock(), 3),
            decision.request_id,
            _text(headers.get(b"x-correlation-id") or headers.get(b"x-request-id"))
            or decision.request_id,
            decision.scheme.name,
            key.id if key else None,
            key.mode if key else None,
            key.environment if key else None,
            bool(decision.match and decision.match.signer.context_fields["signature_verified"]),
            key.account_id if key else None,
            context.account_id if context else key.account_id if key else None,
            context.on_behalf_of if context else _text(fields.get("on_behalf_of")),
            context.actor_type if context else None,
            context.actor_id if context else None,
            _text(fields.get("idempotency_key")),
            request.method[:32],
            _path(request),
            status,
            decision.scheme.wire.errors.code(refusal.reason) if refusal else None,
            round((monotonic() - decision.started) * 1000, 2),
            str(address) if address else None,
            self._enforces,
            reason,
            refusal.message[:_MAX_TEXT] if refusal else None,
        )


def _path(request: Arrival) -> str:
    return request.path[: _MAX_TEXT * 4].decode("latin-1")


def _text(value: bytes | None) -> str | None:
    return value[:_MAX_TEXT].decode("latin-1") if value else None
