"""Lets tests that do not sign stand in for a caller."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from starlette.types import ASGIApp

from signgate.asgi.body import ReceivedBody
from signgate.asgi.place import Place
from signgate.asgi.reading import Arrival
from signgate.errors import Refusal
from signgate.gate.checks import Gate
from signgate.gate.decision import Decision
from signgate.gate.rules import Demand, Rule
from signgate.schemes.common.message import Request
from signgate.testing.gates import gates_in_memory
from signgate.testing.samples import make_context

_BLANK = Request("POST", b"/", b"", [])


@contextmanager
def as_caller(app: ASGIApp, **fields: Any) -> Iterator[None]:
    """Inside the block, an unsigned request to the app passes as this caller.

    `fields` are those of `AuthContext`. A request with credentials is verified as ever, though
    against an empty store in memory.
    """
    make_context(**fields)  # A wrong field shows here, and not in a request.

    class LenientGate(Gate):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self._rule_at, self.rules.at = self.rules.at, self._never_optional  # type: ignore[method-assign]

        def _never_optional(self, place: Place) -> Rule:
            rule = self._rule_at(place)
            return (
                rule._replace(demand=Demand.SIGNATURE) if rule.demand is Demand.OPTIONAL else rule
            )

        async def check(
            self, request: Arrival, body: ReceivedBody, rule: Rule, outer: Decision | None = None
        ) -> Decision:
            decision = await super().check(request, body, rule, outer)
            if (
                decision.refusal
                and decision.refusal.reason == "missing_auth"
                and _is_bare(request, rule)
            ):
                own = {"scheme": decision.scheme.name, "request_id": decision.request_id}
                with suppress(Refusal):
                    if place := decision.scheme.key_id_place:
                        own["key_id"] = place.read(request, request.path_params).decode()
                decision.context = make_context(**own | fields)
                decision.refusal, decision.is_accepted = None, True
            return decision

    with gates_in_memory(app, None, app_keys=True, kind=LenientGate):
        yield


def _is_bare(request: Request, rule: Rule) -> bool:
    """A format that keeps its credentials in the body sees an attempt in any request."""
    wires = (scheme.wire for scheme in rule.schemes)
    return not any(wire.is_attempted(request) and not wire.is_attempted(_BLANK) for wire in wires)
