"""What a worker has seen of each stored key, so that a store which rolls back cannot undo it.

A revocation is for good, so a record that lacks one is simply stale. An old secret is harder: an
operator may go back to one on purpose. The audit trail tells the two apart, since every change
writes to it atomically. A rotation adds an entry to it, and a rollback only takes entries away.

A worker follows the trail while it has requests, so it learns of keys that it does not serve too.
It refuses what a rollback revives, and writes the change back for other workers. A rotation back to
an earlier secret is told from a rollback unless over a thousand other changes follow before the
worker has looked.
"""

import asyncio
import hashlib
import json
import logging
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from signgate.errors import MasterKeyError, StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop, Tasks
from signgate.helpers.moments import to_iso
from signgate.keys.key import FIELD_NAMES, Key
from signgate.keys.labels import MAX_CACHED_KEYS, labels_of
from signgate.stores.backend import Backend
from signgate.stores.batching import MAX_BATCH
from signgate.stores.interface import KeyQuery, KeyWrite, StoredKey, trail_of

logger = logging.getLogger("signgate")

Entry = tuple[str, str]
Position = Entry | None
"""A place in the audit trail: the entry that ends there. None comes before all others."""

_CURRENT = ("secret", "public_key")
_PREVIOUS = ("previous_secret", "previous_public_key")
_GRACE = (*_PREVIOUS, "previous_secret_expires_at")
_TRAIL_PAGES = (100, 1000)
_MAX_RETIRED = 32


class _Seen(NamedTuple):
    sealed: bytes
    key: Key
    """What the worker goes by, which after a rollback is not what `sealed` holds."""
    retired: tuple[bytes, ...]
    """Digests of the secrets or public keys that were replaced."""
    position: Position
    """The end of the trail before the record was read."""


class KeyMemory:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._store = backend.store
        # Bounded apart, so that keys with nothing to take back cannot push out the others.
        self._plain: OrderedDict[str, _Seen] = OrderedDict()
        self._guarded: OrderedDict[str, _Seen] = OrderedDict()
        self._to_mend: dict[str, tuple[bytes, Key]] = {}
        self.position: Position = None
        self._has_started = False
        self._judging = PerLoop(asyncio.Lock)
        self._tasks = PerLoop(Tasks)

    async def catch_up(self) -> None:
        """Keys have changed. See the revocations and rotations, even of keys that nobody uses."""
        if self._has_started:
            entries, boundary = await self._entries_after(self.position)
        else:
            entries, boundary = await self._store.read_log("changes", "", _TRAIL_PAGES[0]), None
        last_entry = entries[0] if entries else boundary
        changed = [
            change["key_id"]
            for change in _changes(entries)
            if change["key_id"] in self._guarded or {"status", *_CURRENT} & {*change["fields"]}
        ]
        await self._read_again(changed, last_entry)
        # The entry that was last is gone, or lies too far back to tell.
        if self._has_started and (boundary != self.position or len(entries) > _TRAIL_PAGES[0]):
            self._tasks.get().spawn(self._check_all(last_entry))
        self.position, self._has_started = last_entry, True

    async def open(self, stored: StoredKey, position: Position) -> Key:
        """The key as it should be. `position` is as it was before the record was asked for."""
        seen = self._recall(stored.id)
        if seen and seen.sealed == stored.sealed:
            self._keep(seen._replace(position=position))
            return seen.key
        key = self._backend.sealer().open(stored.id, stored.sealed)
        if seen is None:
            self._keep(_Seen(stored.sealed, key, _digests(key, _PREVIOUS), position))
            return key
        return await within(
            self._backend.settings.store_timeout, self._judge(stored, key, position)
        )

    async def mend(self) -> None:
        """Write back what the store has lost. What fails is tried again by the next call."""
        for key_id in list(self._to_mend):
            found, seen = self._to_mend.pop(key_id, None), self._recall(key_id)
            if found and seen and seen.sealed == found[0]:
                try:
                    await self._write_back(*found, seen.key)
                except BaseException as error:
                    self._to_mend.setdefault(key_id, found)
                    if isinstance(error, StoreUnavailableError):
                        return
                    raise

    async def _judge(self, stored: StoredKey, found: Key, position: Position) -> Key:
        async with self._judging.get():  # Or each of a crowd of requests would read the trail.
            seen = self._recall(stored.id) or _Seen(b"", found, (), position)
            if seen.sealed == stored.sealed:
                return seen.key
            key, retired = found, seen.retired
            (old,), (new,) = _digests(seen.key, _CURRENT), _digests(found, _CURRENT)
            if new != old and await self._was_rotated(stored.id, seen.position):
                retired = (*(one for one in retired if one != new), old)
            elif new in retired or (new != old and await self._is_unexplained(seen)):
                key, retired = _with_credentials_of(seen.key, found), (*retired, new)
            is_new_grace = any(getattr(key, name) != getattr(seen.key, name) for name in _GRACE)
            if is_new_grace and set(_digests(key, _PREVIOUS)) & set(seen.retired):
                # Rotated again after a rollback, which gave a replaced secret a new grace period.
                key = replace(key, **dict.fromkeys(_GRACE))  # type: ignore[arg-type]
            if seen.key.status == "revoked":
                key = replace(key, status="revoked")
            retired = tuple(dict.fromkeys((*retired, *_digests(key, _PREVIOUS))))[-_MAX_RETIRED:]
            self._keep(_Seen(stored.sealed, key, retired, position))
            if key != found:
                self._to_mend[key.id] = stored.sealed, found
            return key

    async def _was_rotated(self, key_id: str, since: Position) -> bool:
        # Another worker's mending is no evidence: it may know less than this one does.
        entries, _ = await self._entries_after(since)
        return any(
            change["key_id"] == key_id and change["action"] == "rotate"
            for change in _changes(entries)
        )

    async def _is_unexplained(self, seen: _Seen) -> bool:
        """Whether it is certain that nobody has given the key a secret since it was seen."""
        entries, _ = await self._entries_after(None)
        for entry in entries:
            # A store that has rolled back may use a position again, but for a later time.
            is_earlier = _order(entry) <= _order(seen.position) and _time(entry) < _time(
                seen.position
            )
            if is_earlier or entry == seen.position:
                return True
            for change in _changes([entry]):
                is_added = not change["fields"]
                if change["key_id"] == seen.key.id and (
                    is_added or {*_CURRENT} & {*change["fields"]}
                ):
                    return False
        return False

    async def _entries_after(self, position: Position) -> tuple[list[Entry], Entry | None]:
        """The newest of them, and the entry just before them if that was reached."""
        entries: list[Entry] = []
        for size in _TRAIL_PAGES:
            page = await self._store.read_log("changes", entries[-1][0] if entries else "", size)
            for entry in page:
                if _order(entry) <= _order(position):
                    return entries, entry
                entries.append(entry)
            if len(page) < size:
                break
        return entries, None

    async def _read_again(self, key_ids: Iterable[str], position: Position) -> None:
        queries = [KeyQuery(f"id:{key_id}") for key_id in dict.fromkeys(key_ids)]
        for start in range(0, len(queries), MAX_BATCH):
            page = queries[start : start + MAX_BATCH]
            for found in await asyncio.gather(*map(self._store.find_keys, page)):
                for stored in found:
                    with suppress(MasterKeyError):  # A request for that key will say so.
                        await self.open(stored, position)

    async def _check_all(self, position: Position) -> None:
        with suppress(StoreUnavailableError):  # Each key is still judged when it is asked for.
            await self._read_again(reversed(self._guarded), position)
            await self.mend()

    async def _write_back(self, sealed: bytes, stale: Key, key: Key) -> None:
        backend = self._backend
        changed = [name for name in FIELD_NAMES if getattr(stale, name) != getattr(key, name)]
        line = {
            "time": to_iso(backend.clock(), "milliseconds"),
            "action": "mend",
            "key_id": key.id,
            "account_id": key.account_id,
            "by": "worker",
            "fields": changed,
        }
        record = backend.sealer().seal(key)
        write = KeyWrite(key.id, record, labels_of(key), sealed, labels_of(stale))
        if await self._store.write_keys([write], trail_of([json.dumps(line)], backend.now_ms())):
            backend.key_changes += 1
            if (seen := self._recall(key.id)) and seen.sealed == sealed:
                self._keep(seen._replace(sealed=record))  # So the same rollback would show again.
            logger.error(
                "The store had gone back to an older record of key %s. This worker has restored "
                "its %s. To restore an older backup on purpose, stop every worker first.",
                key.id,
                ", ".join(changed),
            )

    def _recall(self, key_id: str) -> _Seen | None:
        return self._plain.get(key_id) or self._guarded.get(key_id)

    def _keep(self, seen: _Seen) -> None:
        for table in (self._plain, self._guarded):
            table.pop(seen.key.id, None)
        table = self._guarded if seen.retired or seen.key.status == "revoked" else self._plain
        table[seen.key.id] = seen
        if len(table) > MAX_CACHED_KEYS:
            table.popitem(last=False)


def _order(entry: Position) -> tuple[int, ...]:
    return tuple(map(int, entry[0].split("-"))) if entry else ()


def _time(entry: Position) -> str:
    return next((change["time"] for change in _changes([entry] if entry else ())), "")


def _changes(entries: Iterable[Entry]) -> list[dict[str, Any]]:
    changes = []
    for _, line in entries:
        # A damaged entry must not stop every key from working.
        with suppress(ValueError, TypeError, KeyError):
            change = json.loads(line)
            key_id, fields = str(change["key_id"]), list(map(str, change["fields"]))
            action, time = change["action"], str(change.get("time", ""))
            changes.append({"key_id": key_id, "action": action, "fields": fields, "time": time})
    return changes


def _digests(key: Key, names: Iterable[str]) -> tuple[bytes, ...]:
    values = (getattr(key, name) for name in names)
    return tuple(hashlib.sha256(value.encode()).digest() for value in values if value)


def _with_credentials_of(remembered: Key, found: Key) -> Key:
    if remembered.mode != found.mode:
        return replace(remembered, status=found.status)
    return replace(found, **{name: getattr(remembered, name) for name in (*_CURRENT, *_GRACE)})
