"""Lets many simultaneous requests take each stage together.

A request gives up its turn between stages. The code of one stage then runs for many requests in a
row and stays in the processor's caches, which saves more than the turns cost. No check depends on
it.
"""

import types
from collections.abc import Generator

_BUSY_ABOVE = 8
_REMEMBERED_FOR = 64


class Concurrency:
    def __init__(self) -> None:
        self.is_high = False
        """Whether many requests are being checked, or were just now: they come in waves."""
        self._inside = self._remembered = 0

    def enter(self) -> None:
        self._inside += 1
        self._remembered = _REMEMBERED_FOR if self._inside > _BUSY_ABOVE else self._remembered - 1
        self.is_high = self._remembered > 0

    def leave(self) -> None:
        self._inside -= 1


@types.coroutine
def next_turn() -> Generator[None, None, None]:
    yield
