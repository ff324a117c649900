"""The upkeep of a claim: one request's hold on an idempotency record while its handler runs."""

import asyncio
import hashlib
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import Literal

from signgate.errors import StoreUnavailableError
from signgate.helpers.cohort_scheduling import next_turn
from signgate.helpers.loops import PerLoop, Tasks
from signgate.idempotency.sealing import ResponseSealing
from signgate.stores.backend import Backend
from signgate.stores.interface import Claim, Settlement

Action = Literal["renew", "record", "drop"]

_RETRIES = 60
_MAX_BACKGROUND_TASKS = 2000


def record_id(key_id: str, account_id: str | None, idempotency_key: bytes) -> bytes:
    scope = f"{key_id}\0{account_id or ''}\0".encode()
    return hashlib.sha256(scope + idempotency_key).digest()[:20]


class Leases:
    """The claims whose handlers are running on one event loop. One timer renews them all."""

    def __init__(self, interval: float, renew: Callable[[Claim], None]) -> None:
        self._interval = interval
        self._renew = renew
        self._held: dict[str, Claim] = {}
        self._is_ticking = False

    def hold(self, claim: Claim) -> None:
        self._held[claim.owner] = claim
        if not self._is_ticking:
            self._wind()

    def let_go(self, claim: Claim) -> None:
        self._held.pop(claim.owner, None)

    def _wind(self) -> None:
        self._is_ticking = True
        asyncio.get_running_loop().call_later(self._interval, self._tick, context=Context())

    def _tick(self) -> None:
        self._is_ticking = False
        for claim in self._held.values():
            self._renew(claim)
        if self._held:
            self._wind()


class Claims:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.lease_ms = int(backend.settings.idempotency_lease * 1000)
        self.ttl_ms = int(backend.settings.idempotency_ttl * 1000)
        self.max_bytes = backend.settings.idempotency_max_bytes
        self.sealing = ResponseSealing(backend)
        self._background = PerLoop(Tasks)
        self.leases = PerLoop(lambda: Leases(self.lease_ms / 3000, self._renew))

    async def settle(self, action: Action, claim: Claim, response: bytes = b"") -> None:
        """The handler has run, so a store that is down must not cost the client its answer."""
        try:
            await next_turn()
            await self._backend.store.settle(self._settlement(action, claim, response))
        except StoreUnavailableError:
            self._keep_trying(action, claim, response)
        except asyncio.CancelledError:
            self._keep_trying(action, claim, response)
            raise

    def _settlement(self, action: Action, claim: Claim, response: bytes) -> Settlement:
        sealed = response and self.sealing.seal(claim.record_id, response)
        return Settlement(action, claim, self._backend.now_ms(), sealed)

    def _renew(self, claim: Claim) -> None:
        self._keep_trying("renew", claim, attempts=1)

    def abandon(self, claim: Claim) -> None:
        """The handler never ran, so a retry may."""
        self._keep_trying("drop", claim)

    def give_up(self, claim: Claim) -> None:
        """The handler was interrupted: end the lease, so that retries learn that at once."""
        self._keep_trying("renew", claim._replace(lease_ms=0), attempts=1)

    def _keep_trying(
        self, action: Action, claim: Claim, response: bytes = b"", attempts: int = _RETRIES
    ) -> None:
        async def settle() -> None:
            for attempt in range(attempts):
                await asyncio.sleep(min(attempt / 4, 1))
                with suppress(StoreUnavailableError):
                    settlement = self._settlement(action, claim, response)
                    found = await self._backend.store.settle(settlement)
                    # A drop can overtake the admission that it is meant to undo.
                    if found or action != "drop":
                        return

        # Beyond the bound the lease lapses, and retries are told that the outcome is unknown.
        tasks = self._background.get()
        if attempts == 1 or len(tasks) < _MAX_BACKGROUND_TASKS:
            tasks.spawn(settle())

    async def aclose(self) -> None:
        await self._background.get().finish(self._backend.settings.store_timeout)
