"""Keys that the app gives as `keys=`: a list, or a source of its own."""

import asyncio
from collections.abc import Iterable
from time import monotonic
from typing import Any

from signgate.errors import ConfigurationError, SigngateError, StoreUnavailableError
from signgate.gate.key_lookup import FRESH_SECONDS, KeyCache, KeyLookup, Keys
from signgate.gate.stored_keys import StoredKeys
from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop
from signgate.keys.key import Key, secret_hashes
from signgate.stores.backend import Backend
from signgate.stores.batching import MAX_WAITING

_SOURCE_METHODS = {"id": "get", "bearer": "get_by_secret_hash", "scheme": "list_for_scheme"}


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


class SourcedKeys(KeyLookup):
    """Each answer is kept briefly, and simultaneous requests for one key share one call."""

    def __init__(self, source: Any, timeout: float) -> None:
        self._source = source
        self._timeout = timeout
        self._cache = KeyCache()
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


def make_lookup(keys: Any, backend: Backend, sole_scheme: str | None, keyless: bool) -> KeyLookup:
    if keys is None:
        return StoredKeys(backend)
    if callable(getattr(keys, "get", None)) and not isinstance(keys, dict):
        if keyless and not hasattr(keys, "list_for_scheme"):
            raise ConfigurationError(
                "keys: a scheme with no key id needs a source with async list_for_scheme(name)"
            )
        return SourcedKeys(keys, backend.settings.store_timeout)
    if isinstance(keys, Iterable) and not isinstance(keys, str | dict):
        return ListedKeys(keys, sole_scheme)
    raise ConfigurationError("keys: must be a list of Key, or an object with async get(key_id)")
