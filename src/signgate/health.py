"""A health check for an app to call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from signgate.errors import MasterKeyError, StoreUnavailableError
from signgate.gate.checks import Gate
from signgate.gate.exchange import SCOPE_KEY
from signgate.middleware import SignatureMiddleware
from signgate.stores.interface import KeyQuery


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    ok: bool
    detail: str
    """Safe to show to anyone. The cause in full goes to the logger `signgate`."""
    dropped_log_entries: int = 0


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
    backend, detail = gate.backend, "ok"
    try:
        await backend.store.probe(backend.now_ms())
        for sample in (
            await backend.store.find_keys(KeyQuery("all")) if gate.uses_stored_keys else ()
        ):
            backend.sealer().open(sample.id, sample.sealed)
    except (StoreUnavailableError, MasterKeyError) as error:
        detail = gate.audit.outage(error).reason
    return Health(ok=detail == "ok", detail=detail, dropped_log_entries=gate.log_writer.dropped)
