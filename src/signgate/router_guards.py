"""Finds the guards of an app's signed routers, for start-up, health checks and tools."""

from collections.abc import Iterable, Iterator, Sequence

from signgate.asgi.app_routes import AppRoute
from signgate.gate.checks import Gate
from signgate.gate.rules import Demand
from signgate.guard import Guard


def router_guard(marked: object) -> Guard | None:
    """A SignedRouter leaves its guard on each route, or on what the route calls."""
    marked = getattr(marked, "original_route", marked)
    for one in (marked, getattr(marked, "endpoint", None), getattr(marked, "app", None)):
        if isinstance(guard := getattr(one, "_signgate_guard", None), Guard):
            return guard
    return None


def router_guards(routes: Iterable[AppRoute]) -> list[Guard]:
    found = (router_guard(one) for route in routes for one, _ in route.passed)
    return [guard for guard in dict.fromkeys(found) if guard]


def guard_warnings(gate: Gate, routes: Sequence[AppRoute]) -> Iterator[str]:
    for route in routes:
        if route.is_hidden and gate.settings.allow_preflight:
            yield (
                f"allow_preflight: signgate cannot see the routes at {route.templates[0]}, so "
                "a handler there that takes OPTIONS runs unverified, with no body."
            )
        for guard in router_guards([route]):
            rule = gate.rules.of_route(route, min(route.methods or ["POST"]))
            ours = [one.name for one in rule.schemes]
            if rule.demand is Demand.SIGNATURE and guard._gate.schemes.by_name.keys().isdisjoint(
                ours
            ):
                yield (
                    f"{route.templates[0]} is in a SignedRouter, and the middleware demands "
                    f"{' or '.join(ours)} there too. A request must pass both. If its sender "
                    "signs only for the router, add the route to exempt."
                )
