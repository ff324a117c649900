"""Finds the keys that a request may have used: in a list, the store, or the user's source.

Keys are asked for by label: `id:<key id>`, `bearer:<secret hash>` or `scheme:<name>`.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from time import monotonic
from typing import Any

from signgate.deadlines import within
from signgate.errors import ConfigurationError, SigngateError, StoreUnavailableError
from signgate.keys import Key, secret_hashes
from signgate.loops import PerLoop, Tasks
from signgate.storage import Storage
from signgate.stores.base import KeyQuery
from signgate.stores.batching import MAX_WAITING

Keys = tuple[Key, ...]

# With the 0.1 s after which the gate looks again, a change holds within one second.
FRESH_SECONDS = 0.8
MAX_CACHED_KEYS = 100_000
MAX_CACHED_MISSES = 10_000
MAX_ENDPOINT_KEYS = 32

_REFRESH_SECONDS = FRESH_SECONDS / 2
_SOURCE_METHODS = {"id": "get", "bearer": "get_by_secret_hash", "scheme": "list_for_scheme"}


class KeyLookup(ABC):
    @abstractmethod
    def at_hand(self, label: str) -> Keys | None:
        """Keys that are known to be current with no waiting. Otherwise, `find` them."""

    @abstractmethod
    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        """`afresh` does not trust the cache."""


class ListedKeys(KeyLookup):
    def __init__(self, keys: Iterable[Key], sole_scheme: str | None) -> None:
        found: dict[str, list[Key]] = {}
        for key in keys:
            if not isinstance(key, Key):
                raise ConfigurationError("keys: each entry must be a signgate.Key")
            if key.scheme is None and sole_scheme is None:
                raise ConfigurationError(
                    f"keys: {key.id} needs scheme=, because this app accepts several schemes"
                )
            for label in (f"id:{key.id}", *(f"bearer:{one}" for one in secret_hashes(key))):
                if found.setdefault(label, [key])[0] is not key:
                    raise ConfigurationError(f"keys: {key.id} repeats an id or a bearer secret")
            found.setdefault(f"scheme:{key.scheme or sole_scheme}", []).append(key)
        self.by_label = {label: tuple(keys) for label, keys in found.items()}

    def at_hand(self, label: str) -> Keys | None:
        return self.by_label.get(label)

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        return self.by_label.get(label, ())


class _Cache:
    """Misses are bounded apart, so that random key ids cannot push out real keys."""

    def __init__(self) -> None:
        self.hits: OrderedDict[str, tuple[Keys, float]] = OrderedDict()
        self.misses: OrderedDict[str, tuple[Keys, float]] = OrderedDict()

    def put(self, label: str, keys: Keys, asked_at: float) -> None:
        table, other = (self.hits, self.misses) if keys else (self.misses, self.hits)
        other.pop(label, None)
        table[label] = keys, asked_at
        if len(table) > (MAX_CACHED_KEYS if keys else MAX_CACHED_MISSES):
            table.popitem(last=False)


class StoredKeys(KeyLookup):
    """The whole cache is valid for as long as the store's key version stays the same.

    So one small read, made ahead of need, keeps any number of keys fresh.
    """

    def __init__(self, storage: Storage) -> None:
        storage.require_master_key()
        self._storage = storage
        self._cache = _Cache()
        self._version: bytes | None = None
        self._confirmed_at = float("-inf")
        self._own_changes = 0
        self._refreshes = PerLoop(Tasks)

    def at_hand(self, label: str) -> Keys | None:
        recent = monotonic() - self._confirmed_at <= _REFRESH_SECONDS
        if recent and self._own_changes == self._storage.key_changes:
            entry = self._cache.hits.get(label)
            return entry and entry[0]
        return None

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        age = monotonic() - self._confirmed_at
        if afresh or age > FRESH_SECONDS or self._own_changes != self._storage.key_changes:
            await self._confirm()
        elif age > _REFRESH_SECONDS and not (refreshes := self._refreshes.get()):
            refreshes.spawn(self._confirm_quietly())
        # Held across the await: an answer from before a change must not enter the next cache.
        cache = self._cache
        if entry := cache.hits.get(label) or cache.misses.get(label):
            return entry[0]
        limit = MAX_ENDPOINT_KEYS + 1 if label.startswith("scheme:") else 1
        found = await self._storage.store.find_keys(KeyQuery(label, "", limit))
        keys = tuple(self._storage.sealer().open(one.id, one.sealed) for one in found)
        cache.put(label, keys, 0)
        return keys

    async def _confirm(self) -> None:
        asked_at, own_changes = monotonic(), self._storage.key_changes
        version = await self._storage.store.keys_version()
        if version != self._version:
            self._version, self._cache = version, _Cache()
        self._confirmed_at, self._own_changes = asked_at, own_changes

    async def _confirm_quietly(self) -> None:
        with suppress(StoreUnavailableError):  # The request that needs it will find out.
            await self._confirm()


class SourcedKeys(KeyLookup):
    """Each answer is kept briefly, and simultaneous requests for one key share one call."""

    def __init__(self, source: Any, timeout: float) -> None:
        self._source = source
        self._timeout = timeout
        self._cache = _Cache()
        self._calls: PerLoop[dict[str, asyncio.Task[Keys | SigngateError]]] = PerLoop(dict)

    def at_hand(self, label: str) -> Keys | None:
        entry = self._cache.hits.get(label)
        return entry[0] if entry and monotonic() - entry[1] <= FRESH_SECONDS else None

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        entry = self._cache.hits.get(label) or self._cache.misses.get(label)
        if entry and not afresh and monotonic() - entry[1] <= FRESH_SECONDS:
            return entry[0]
        calls = self._calls.get()
        if label not in calls:
            if len(calls) >= MAX_WAITING:
                raise StoreUnavailableError("too many requests are waiting for the key source")
            calls[label] = asyncio.create_task(self._ask(label))
            calls[label].add_done_callback(lambda _task: calls.pop(label))
        answer = await asyncio.shield(calls[label])
        if isinstance(answer, SigngateError):
            raise StoreUnavailableError(str(answer))
        return answer

    async def _ask(self, label: str) -> Keys | SigngateError:
        kind, _, value = label.partition(":")
        method = getattr(self._source, _SOURCE_METHODS[kind], None)
        asked_at = monotonic()
        try:
            answer = (
                await within(self._timeout, method(value), "the key source") if method else None
            )
            keys = () if answer is None else tuple(answer) if kind == "scheme" else (answer,)
        except SigngateError as error:
            return error
        except Exception as error:
            # Only the type: a database driver's message can quote the row, secret and all.
            return StoreUnavailableError(f"the key source raised {type(error).__name__}")
        if not all(isinstance(key, Key) for key in keys):
            return StoreUnavailableError("the key source returned something other than a Key")
        self._cache.put(label, keys, asked_at)
        return keys


def make_lookup(keys: Any, storage: Storage, sole_scheme: str | None, keyless: bool) -> KeyLookup:
    if keys is None:
        return StoredKeys(storage)
    if callable(getattr(keys, "get", None)) and not isinstance(keys, dict):
        if keyless and not hasattr(keys, "list_for_scheme"):
            raise ConfigurationError(
                "keys: a scheme with no key id needs a source with async list_for_scheme(name)"
            )
        return SourcedKeys(keys, storage.settings.store_timeout)
    if isinstance(keys, Iterable) and not isinstance(keys, str | dict):
        return ListedKeys(keys, sole_scheme)
    raise ConfigurationError("keys: must be a list of Key, or an object with async get(key_id)")
