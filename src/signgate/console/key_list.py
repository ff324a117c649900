"""The console's list of keys: newest first, searched, and a page at a time."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple

from signgate.console.key_edits import editable
from signgate.key_manager import KeyManager
from signgate.keys.key import Key, describe
from signgate.stores.backend import Backend

KEYS_PER_PAGE = 100


class KeyPage(NamedTuple):
    rows: Sequence[dict[str, Any]] = ()
    number: int = 1
    skipped: int = 0
    """How many matching keys are on earlier pages."""
    matching: int = 0


class KeyList:
    def __init__(self, backend: Backend, manager: KeyManager) -> None:
        self._backend = backend
        self._manager = manager
        self._version: bytes | None = None
        self.keys: Sequence[Key] = ()

    async def refresh(self) -> None:
        # Names are sealed, so a search needs every key opened. That is done once for each change.
        version = await self._backend.store.keys_version()
        if version != self._version:
            keys = await self._manager.list()
            self.keys = sorted(keys, key=_created_at, reverse=True)
            self._version = version

    async def page(self, search: str, account: str, number: int) -> KeyPage:
        words = search.casefold().split()
        found = [
            key
            for key in self.keys
            if account in ("", key.account_id) and all(word in _searched(key) for word in words)
        ]
        number = max(1, min(number, -(-len(found) // KEYS_PER_PAGE)))
        skipped = (number - 1) * KEYS_PER_PAGE
        shown = found[skipped : skipped + KEYS_PER_PAGE]
        uses = await asyncio.gather(*(self._manager.last_used_at(key.id) for key in shown))
        now = self._backend.clock()
        rows = [
            describe(key, now, used) | {"editable": editable(key)}
            for key, used in zip(shown, uses, strict=True)
        ]
        return KeyPage(rows, number, skipped, len(found))


def _created_at(key: Key) -> float:
    return key.created_at if isinstance(key.created_at, float) else 0


def _searched(key: Key) -> str:
    return f"{key.id} {key.name or ''} {key.account_id or ''}".casefold()
