"""Finds the keys that a request may have used: in a list, the store, or the user's source.

Keys are asked for by label: `id:<key id>`, `bearer:<secret hash>` or `scheme:<name>`.
"""

from abc import ABC, abstractmethod
from collections import OrderedDict

from signgate.keys.key import Key

Keys = tuple[Key, ...]

# With the 0.1 s after which the gate looks again, a change holds within one second.
FRESH_SECONDS = 0.8
MAX_CACHED_KEYS = 100_000
MAX_CACHED_MISSES = 10_000


class KeyLookup(ABC):
    ignores_ids = False
    """Whether its keys are found by scheme, whichever id a request gives."""

    @abstractmethod
    def at_hand(self, label: str) -> Keys | None:
        """Keys that are known to be current with no waiting. Otherwise, `find` them."""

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
