"""Idempotency records: their identity, their stored form, and their upkeep."""

import asyncio
import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

from signgate.errors import Refusal, StoreUnavailableError
from signgate.exchange import Exchange
from signgate.loops import PerLoop, Tasks
from signgate.storage import Storage
from signgate.stores.base import Claim, Settlement

Headers = list[tuple[bytes, bytes]]
Action = Literal["renew", "record", "drop"]

# A stored response begins with its format: a response, or the reason why there is none.
_RESPONSE, _UNAVAILABLE = b"\x01", b"\x02"
_RETRIES = 60
_MAX_BACKGROUND_TASKS = 2000
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def record_id(key_id: str, account_id: str | None, idempotency_key: bytes) -> bytes:
    scope = f"{key_id}\0{account_id or ''}\0".encode()
    return hashlib.sha256(scope + idempotency_key).digest()[:20]


def pack_response(status: int, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> bytes:
    texts = [part.decode("latin-1") for header in headers for part in header]
    return b"%b%b\n%b" % (_RESPONSE, _to_json([status, *texts]).encode(), body)


def pack_unavailable(status: int, why: str) -> bytes:
    return _UNAVAILABLE + f"It answered {status}, but its response {why}.".encode()


def unpack_response(packed: bytes) -> tuple[int, Headers, bytes]:
    if not packed.startswith(_RESPONSE):
        detail = packed[1:].decode() if packed.startswith(_UNAVAILABLE) else ""
        raise Refusal(
            "idempotency_response_unavailable",
            f"The first request with this Idempotency-Key has run, and runs only once. {detail}",
        )
    head, _, body = packed[1:].partition(b"\n")
    status, *texts = json.loads(head)
    parts = [text.encode("latin-1") for text in texts]
    return status, list(zip(parts[::2], parts[1::2], strict=True)), body


class Records:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._lease_ms = int(storage.settings.idempotency_lease * 1000)
        self._ttl_ms = int(storage.settings.idempotency_ttl * 1000)
        self.max_bytes = storage.settings.idempotency_max_bytes
        self._background = PerLoop(Tasks)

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
            await self._storage.store.settle(
                Settlement(action, claim, self._storage.now_ms(), response)
            )
        except StoreUnavailableError:
            self._keep_trying(action, claim, response)
        except asyncio.CancelledError:
            self._keep_trying(action, claim, response)
            raise

    def renew(self, claim: Claim) -> None:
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
                    now = self._storage.now_ms()
                    await self._storage.store.settle(Settlement(action, claim, now, response))
                    return

        # Beyond the bound the lease lapses, and retries are told that the outcome is unknown.
        tasks = self._background.get()
        if attempts == 1 or len(tasks) < _MAX_BACKGROUND_TASKS:
            tasks.spawn(settle())

    async def aclose(self) -> None:
        await self._background.get().finish(self._storage.settings.store_timeout)
