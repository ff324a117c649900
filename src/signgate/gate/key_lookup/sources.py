"""Where keys come from: a list, the app's own function or object, or the store.

They are asked for by label: `id:<key id>`, `bearer:<secret hash>` or `scheme:<name>`.

Each write of a stored key changes one version token. A worker trusts its whole cache for
FRESH_SECONDS after reading that token, and reads it again ahead of need.
"""

import asyncio
import inspect
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import monotonic
from typing import Any

from signgate.errors import ConfigurationError, SigngateError, StoreUnavailableError
from signgate.helpers.concealing import stripped
from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop, Tasks
from signgate.keys.key import Key
from signgate.keys.labels import MAX_CACHED_KEYS, MAX_ENDPOINT_KEYS
from signgate.stores.backend import Backend
from signgate.stores.batching import MAX_WAITING, Batcher
from signgate.stores.interface import KeyQuery
from signgate.stores.key_memory import KeyMemory

Keys = tuple[Key, ...]
Finders = dict[str, Callable[[str], Any]]
"""What to call for each kind of label."""

SOURCE_METHODS = {"id": "get", "bearer": "get_by_secret_hash", "scheme": "list_for_scheme"}

# With the 0.1 s after which the gate looks again, a change holds within one second.
FRESH_SECONDS = 0.8
_REFRESH_SECONDS = FRESH_SECONDS / 2
MAX_CACHED_MISSES = 10_000


class Source(ABC):
    ignores_ids = False
    """Whether its keys are found by scheme, whichever id a request gives."""

    @abstractmethod
    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        """`afresh` does not trust the cache."""


class KeyCache:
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


class ListedKeys(Source):
    def __init__(self, by_label: Mapping[str, Keys]) -> None:
        self.by_label = by_label

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        return self.by_label.get(label, ())


class AskedKeys(Source):
    """Each answer is kept briefly, and simultaneous requests for one key share one call."""

    def __init__(self, finders: Finders, timeout: float) -> None:
        self._finders = finders
        self._timeout = timeout
        self._cache = KeyCache()
        self._calls: PerLoop[dict[str, asyncio.Task[Keys | SigngateError]]] = PerLoop(dict)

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
        method = self._finders.get(kind)
        asked_at = monotonic()
        try:
            answer = method and await within(
                self._timeout, call_without_blocking(method, value), "the key source"
            )
            keys = answered(kind, answer)
        except ConfigurationError as error:
            asked = {"id": f"key {value}", "scheme": f"a key of {value}"}.get(kind, "a bearer key")
            return StoreUnavailableError(f"the key source could not make {asked}: {error}")
        except SigngateError as error:
            return stripped(error)
        except Exception as error:
            # Only the type: a database driver's message can quote the row, secret and all.
            return StoreUnavailableError(f"the key source raised {type(error).__name__}")
        self._cache.put(label, keys, asked_at)
        return keys


class StoredKeys(Source):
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


def answered(kind: str, answer: Any) -> Keys:
    """The keys in what a source has returned."""
    keys = () if answer is None else tuple(answer) if kind == "scheme" else (answer,)
    for key in keys:
        if not isinstance(key, Key):
            returned = f"{SOURCE_METHODS[kind]} returned a {type(key).__name__}"
            raise StoreUnavailableError(f"the key source's {returned}, and not a Key")
    return keys


async def call_without_blocking(method: Callable[..., Any], *value: str) -> Any:
    """A plain function may block, so it runs in a thread."""
    if inspect.iscoroutinefunction(method):
        return await method(*value)
    try:
        answer = await asyncio.to_thread(method, *value)
    except RuntimeError as error:
        if "event loop" not in str(error):
            raise
        answer = method(*value)  # It makes a future or a task, for which it needs the loop.
    if inspect.isgenerator(answer):
        return await asyncio.to_thread(list, answer)
    return await answer if inspect.isawaitable(answer) else answer
