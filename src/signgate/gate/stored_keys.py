"""Keys from the store, cached in each worker."""

from contextlib import suppress
from time import monotonic

from signgate.errors import StoreUnavailableError
from signgate.gate.key_lookup import FRESH_SECONDS, KeyCache, KeyLookup, Keys
from signgate.gate.key_memory import KeyMemory
from signgate.helpers.loops import PerLoop, Tasks
from signgate.keys.labels import MAX_ENDPOINT_KEYS
from signgate.stores.backend import Backend
from signgate.stores.batching import Batcher
from signgate.stores.interface import KeyQuery

_REFRESH_SECONDS = FRESH_SECONDS / 2


class StoredKeys(KeyLookup):
    """The whole cache is valid for as long as the store's key version stays the same.

    So one small read, made ahead of need, keeps any number of keys fresh.
    """

    def __init__(self, backend: Backend) -> None:
        backend.require_master_key()
        self._backend = backend
        self._cache = KeyCache()
        self._version: bytes | None = None
        self._confirmed_at = float("-inf")
        self._own_changes = 0
        self._refreshes = PerLoop(Tasks)
        self._memory = KeyMemory(backend) if backend.settings.redis_fence else None
        # It makes a few store calls, each with a deadline of its own.
        patience = backend.settings.store_timeout * 4
        self._changes = PerLoop(lambda: Batcher("keys_changed", self._adopt, patience))

    def at_hand(self, label: str) -> Keys | None:
        recent = monotonic() - self._confirmed_at <= _REFRESH_SECONDS
        if recent and self._own_changes == self._backend.key_changes:
            entry = self._cache.hits.get(label)
            return entry and entry[0]
        return None

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        age = monotonic() - self._confirmed_at
        if afresh or age > FRESH_SECONDS or self._own_changes != self._backend.key_changes:
            await self._confirm()
        elif age > _REFRESH_SECONDS and not (refreshes := self._refreshes.get()):
            refreshes.spawn(self._confirm_quietly())
        # Held across the await: an answer from before a change must not enter the next cache.
        cache = self._cache
        if entry := cache.hits.get(label) or cache.misses.get(label):
            return entry[0]
        limit = MAX_ENDPOINT_KEYS + 1 if label.startswith("scheme:") else 1
        keys = await self._read(KeyQuery(label, "", limit))
        cache.put(label, keys, 0)
        return keys

    async def _read(self, query: KeyQuery) -> Keys:
        backend, memory = self._backend, self._memory
        if memory is None:
            found = await backend.store.find_keys(query)
            return tuple(backend.sealer().open(one.id, one.sealed) for one in found)
        position = memory.position
        keys = [await memory.open(one, position) for one in await backend.store.find_keys(query)]
        await memory.mend()
        return tuple(keys)

    async def _confirm(self) -> None:
        asked_at, own_changes = monotonic(), self._backend.key_changes
        version = await self._backend.store.keys_version()
        if own_changes != self._own_changes:
            self._version = None  # If the version is the same, the store has lost that change.
        if version != self._version:
            await self._changes.get().submit(version)
        self._confirmed_at, self._own_changes = asked_at, own_changes
        if self._memory:
            await self._memory.mend()

    async def _adopt(self, versions: list[bytes]) -> list[None]:
        """Once for all the requests that have found the version changed."""
        if versions[-1] != self._version:
            if self._memory:
                await self._memory.catch_up()
            self._version, self._cache = versions[-1], KeyCache()
        return [None] * len(versions)

    async def _confirm_quietly(self) -> None:
        with suppress(StoreUnavailableError):  # The request that needs it will find out.
            await self._confirm()
