"""Idempotency records: their identity, their stored form, and their upkeep."""

import asyncio
import hashlib
import io
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import Context
from itertools import chain
from typing import Literal

from signgate.errors import Refusal, StoreUnavailableError
from signgate.gate.exchange import Exchange
from signgate.helpers.loops import PerLoop, Tasks
from signgate.stores.backend import Backend
from signgate.stores.interface import Claim, Settlement

Headers = list[tuple[bytes, bytes]]
Action = Literal["renew", "record", "drop"]

# A stored response begins with its format: a response, or the reason why there is none.
_RESPONSE, _UNAVAILABLE = b"\x01", b"\x02"
_RETRIES = 60
_MAX_BACKGROUND_TASKS = 2000


def record_id(key_id: str, account_id: str | None, idempotency_key: bytes) -> bytes:
    scope = f"{key_id}\0{account_id or ''}\0".encode()
    return hashlib.sha256(scope + idempotency_key).digest()[:20]


def pack_response(status: int, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> bytes:
    """The status, the number of header names and values, their lengths, they, and the body."""
    parts = [*chain.from_iterable(headers)]
    head = struct.pack(f">{len(parts) + 2}I", status, len(parts), *map(len, parts))
    return b"".join([_RESPONSE, head, *parts, body])


def pack_unavailable(status: int, why: str) -> bytes:
    return _UNAVAILABLE + f"It answered {status}, but its response {why}.".encode()


def unpack_response(packed: bytes) -> tuple[int, Headers, bytes]:
    if not packed.startswith(_RESPONSE):
        detail = packed[1:].decode() if packed.startswith(_UNAVAILABLE) else ""
        raise Refusal(
            "idempotency_response_unavailable",
            f"The first request with this Idempotency-Key has run, and runs only once. {detail}",
        )
    stream = io.BytesIO(packed[1:])
    status, count = struct.unpack(">2I", stream.read(8))
    parts = [stream.read(size) for size in struct.unpack(f">{count}I", stream.read(4 * count))]
    return status, list(zip(parts[::2], parts[1::2], strict=True)), stream.read()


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
        self._lease_ms = int(backend.settings.idempotency_lease * 1000)
        self._ttl_ms = int(backend.settings.idempotency_ttl * 1000)
        self.max_bytes = backend.settings.idempotency_max_bytes
        self._background = PerLoop(Tasks)
        self.leases = PerLoop(lambda: Leases(self._lease_ms / 3000, self._renew))

    def claim_for(
        self, exchange: Exchange, key_id: str, account_id: str | None, idempotency_key: bytes
    ) -> Claim:
        request = exchange.request
        content = (request.method.encode(), request.path, request.query, exchange.body.digest)
        return Claim(
            key_id,
            record_id(key_id, account_id, idempotency_key),
            hashlib.sha256(b" ".join(content)).hexdigest()[:40],
            exchange.request_id,
            self._lease_ms,
            self._ttl_ms,
        )

    async def settle(self, action: Action, claim: Claim, response: bytes = b"") -> None:
        """The handler has run, so a store that is down must not cost the client its answer."""
        try:
            await self._backend.store.settle(
                Settlement(action, claim, self._backend.now_ms(), response)
            )
        except StoreUnavailableError:
            self._keep_trying(action, claim, response)
        except asyncio.CancelledError:
            self._keep_trying(action, claim, response)
            raise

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
                    now = self._backend.now_ms()
                    found = await self._backend.store.settle(
                        Settlement(action, claim, now, response)
                    )
                    # A drop can overtake the admission that it is meant to undo.
                    if found or action != "drop":
                        return

        # Beyond the bound the lease lapses, and retries are told that the outcome is unknown.
        tasks = self._background.get()
        if attempts == 1 or len(tasks) < _MAX_BACKGROUND_TASKS:
            tasks.spawn(settle())

    async def aclose(self) -> None:
        await self._background.get().finish(self._backend.settings.store_timeout)
