"""A health check for an app to call."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, replace

from signgate.asgi.routers import Routers
from signgate.errors import MasterKeyError, StoreUnavailableError
from signgate.gate.checks import Gate
from signgate.gate.decision import decision_of
from signgate.guard import Guard
from signgate.router_guards import router_guard, router_guards
from signgate.stores.interface import KeyQuery


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    """What `check_health` found."""

    ok: bool
    detail: str
    """Safe to show to anyone. The cause in full goes to the logger `signgate`."""
    dropped_log_entries: int = 0
    evicted_keys: int | None = None
    """How many Redis has thrown out for lack of memory. None if it does not tell."""


async def check_health(source: object) -> Health:
    """Whether requests can be verified now: the store takes writes and the master key fits.

    Pass the request (or ASGI scope) of any route, to check the middleware in front of it and each
    SignedRouter of its app. Or pass the middleware, or one router.
    """
    gates = _gates_of(source)
    if not gates:
        return Health(ok=False, detail="SignatureMiddleware is not in front of this route")
    # Routers may share a store, which one of them can then speak for.
    apart = {(gate.backend.store, gate.uses_stored_keys): gate for gate in gates}
    found = await asyncio.gather(*map(_health_of, apart.values()))
    worst = min(found, key=lambda one: (one.ok, one.detail == "ok"))
    return replace(worst, dropped_log_entries=sum(gate.log_writer.dropped for gate in gates))


def _gates_of(source: object) -> list[Gate]:
    decision = None
    if isinstance(source, Mapping):
        decision, source = decision_of(source), source.get("router") or source.get("app")
    own = source if isinstance(source, Guard) else router_guard(source)
    guards = [own] if own else []
    guards += router_guards(Routers(source).routes())
    gates = [guard._gate for guard in guards]
    return [*dict.fromkeys([decision.gate, *gates] if decision else gates)]


async def _health_of(gate: Gate) -> Health:
    backend, evicted = gate.backend, None
    try:
        evicted = await backend.store.probe(backend.now_ms())
        for sample in (
            await backend.store.find_keys(KeyQuery("all")) if gate.uses_stored_keys else ()
        ):
            backend.sealer().open(sample.id, sample.sealed)
    except (StoreUnavailableError, MasterKeyError) as error:
        ok, detail = False, gate.audit.outage(error).reason
    else:
        # Still ok: the count never falls by itself, and would keep every worker out of service.
        ok, detail = True, "store_evicted_keys" if evicted else "ok"
    return Health(ok=ok, detail=detail, evicted_keys=evicted)
