"""A health check for an app to call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from signgate.errors import MasterKeyError, StoreUnavailableError
from signgate.gate.checks import Gate
from signgate.gate.visit import SCOPE_KEY
from signgate.middleware import SignatureMiddleware
from signgate.stores.interface import KeyQuery


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    ok: bool
    detail: str
    """Safe to show to anyone. The cause in full goes to the logger `signgate`."""
    dropped_log_entries: int = 0
    evicted_keys: int | None = None
    """How many Redis has thrown out for lack of memory. None if it does not tell."""


async def check_health(source: SignatureMiddleware | Mapping[str, Any]) -> Health:
    """Whether requests can be verified now: the store takes writes and the master key fits.

    Pass the middleware, or the request (or ASGI scope) of any route behind it, exempt or not.
    """
    if isinstance(source, SignatureMiddleware):
        gate: Gate = source._gate
    elif SCOPE_KEY in source:
        gate = source[SCOPE_KEY].gate
    else:
        return Health(ok=False, detail="SignatureMiddleware is not in front of this route")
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
    dropped = gate.log_writer.dropped
    return Health(ok=ok, detail=detail, dropped_log_entries=dropped, evicted_keys=evicted)
