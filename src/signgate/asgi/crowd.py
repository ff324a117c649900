"""Lets a crowd of requests take each stage together.

A request gives up its turn before it is checked, where it reads its body, and before it goes on to
the app. The code in between then runs for many requests in a row and stays in the processor's
caches, which saves more than the turns cost. No check depends on it.
"""

import types
from collections.abc import Generator

_CROWD = 8
_REMEMBERED_FOR = 64


class Crowd:
    def __init__(self) -> None:
        self.inside = 0
        """Requests being checked. Whoever calls `enter` takes one off again."""
        self._remembered = 0

    def enter(self) -> bool:
        """Whether there is a crowd, or was one a few requests ago: they come in waves."""
        self.inside += 1
        self._remembered = _REMEMBERED_FOR if self.inside > _CROWD else self._remembered - 1
        return self._remembered > 0


@types.coroutine
def next_turn() -> Generator[None, None, None]:
    """`asyncio.sleep(0)`, at half its cost."""
    yield
