"""Keys that the app gives as `keys=`: a list, a source of its own, or a function."""

import asyncio
import inspect
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

from signgate.errors import ConfigurationError, SigngateError, StoreUnavailableError
from signgate.gate.active_schemes import ActiveScheme, SchemeSet
from signgate.gate.bare_secrets import BareSecrets
from signgate.gate.key_lookup import FRESH_SECONDS, KeyCache, KeyLookup, Keys
from signgate.gate.stored_keys import StoredKeys
from signgate.helpers.concealing import stripped
from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop
from signgate.keys.key import Key, secret_hashes
from signgate.keys.labels import MAX_ENDPOINT_KEYS, too_many_keys
from signgate.keys.secrets import HAS_QUOTES, is_binary, is_quoted
from signgate.logs.audit import logger
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.presets.loading import check_fit
from signgate.stores.backend import Backend
from signgate.stores.batching import MAX_WAITING

Finders = dict[str, Callable[[str], Any]]
"""What to call for each kind of label."""

_SOURCE_METHODS = {"id": "get", "bearer": "get_by_secret_hash", "scheme": "list_for_scheme"}


class ListedKeys(KeyLookup):
    def __init__(self, keys: Iterable[Key], schemes: SchemeSet) -> None:
        sole_scheme = schemes.sole_name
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
        for scheme in schemes.by_name.values():
            bound = self.by_label.get(f"scheme:{scheme.name}", ())
            if len(bound) > MAX_ENDPOINT_KEYS and not scheme.names_its_key:
                raise ConfigurationError(f"keys: {too_many_keys(scheme.name)}")
            _review(bound, scheme.definition)

    def at_hand(self, label: str) -> Keys | None:
        return self.by_label.get(label)

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        return self.by_label.get(label, ())


def _review(keys: Keys, scheme: BaseScheme) -> None:
    """Name each key that no request could pass with, before one tries."""
    active = [key for key in keys if key.status == "active"]
    found = {key.id: _fault(key, scheme) for key in active}
    faults = [f"key {key_id}: {fault}" for key_id, fault in found.items() if fault]
    if faults and all(fault.startswith(("secret", "public_key")) for fault in found.values()):
        raise ConfigurationError(f"keys: {scheme.name} has no usable key. {'; '.join(faults)}")
    if not keys:
        faults = [f"no key is bound to the scheme {scheme.name}, and keys= hides the stored ones"]
    for fault in faults:
        logger.warning("keys: %s", fault)


def _fault(key: Key, scheme: BaseScheme) -> str:
    if key.secret != key.secret.strip("\r\n") and not is_binary(key.secret):
        return "secret: has a newline at one end, as a file's content often does. Strip it"
    try:
        check_fit(key, scheme)
    except ConfigurationError as error:
        return str(error)
    return f"its secret {HAS_QUOTES}" if is_quoted(key.secret) else ""


class SourcedKeys(KeyLookup):
    """Each answer is kept briefly, and simultaneous requests for one key share one call."""

    def __init__(self, finders: Finders, timeout: float) -> None:
        self._finders = finders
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
        method = self._finders.get(kind)
        asked_at = monotonic()
        try:
            answer = method and await within(self._timeout, _call(method, value), "the key source")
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


class SecretKeys(KeyLookup):
    ignores_ids = True

    def __init__(self, secrets: BareSecrets, timeout: float) -> None:
        self._secrets = secrets
        self._label = f"scheme:{secrets.scheme.name}"
        self._asked = SourcedKeys({"scheme": self._ask}, timeout)

    def at_hand(self, label: str) -> Keys | None:
        return (self._secrets.fixed or self._asked.at_hand(label)) if label == self._label else None

    async def find(self, label: str, *, afresh: bool = False) -> Keys:
        if self._secrets.fixed and label == self._label:
            return self._secrets.fixed
        return await self._asked.find(label, afresh=afresh)

    async def _ask(self, _scheme: str) -> Keys:
        return self._secrets.keys_of(await _call(self._secrets.given))


def answered(kind: str, answer: Any) -> Keys:
    """The keys in what a source has returned."""
    keys = () if answer is None else tuple(answer) if kind == "scheme" else (answer,)
    for key in keys:
        if not isinstance(key, Key):
            returned = f"{_SOURCE_METHODS[kind]} returned a {type(key).__name__}"
            raise StoreUnavailableError(f"the key source's {returned}, and not a Key")
    return keys


async def _call(method: Callable[..., Any], *value: str) -> Any:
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


def finders_of(keys: Any, schemes: Iterable[ActiveScheme]) -> Finders | None:
    """None for a list."""
    if callable(getattr(keys, "get", None)) and not isinstance(keys, dict):
        methods = {kind: getattr(keys, name, None) for kind, name in _SOURCE_METHODS.items()}
        finders = {kind: method for kind, method in methods.items() if method}
    elif callable(keys):
        finders = {"id": keys}
    elif isinstance(keys, Iterable) and not isinstance(keys, str | bytes | dict):
        return None
    else:
        raise ConfigurationError(
            "keys: must be a list of Key, a function from a key's id to a Key, or an object with "
            "get(key_id)"
        )
    for scheme in () if "scheme" in finders else schemes:
        if not scheme.names_its_key:
            raise ConfigurationError(
                f"keys: {scheme.name} sends no key id. Say where to find one with key_id_from, or "
                "give a source with list_for_scheme(name)"
            )
    return finders


def make_lookup(keys: Any, backend: Backend, schemes: SchemeSet) -> KeyLookup:
    timeout = backend.settings.store_timeout
    if keys is None:
        return StoredKeys(backend)
    if isinstance(keys, KeyLookup):
        return keys
    if isinstance(keys, BareSecrets):
        return SecretKeys(keys, timeout)
    finders = finders_of(keys, schemes.by_name.values())
    return ListedKeys(keys, schemes) if finders is None else SourcedKeys(finders, timeout)
