"""State that belongs to one event loop.

A process may see many loops: a test client makes one per request, and a forked worker makes
its own. Connections and futures cannot cross them, and lifespan events may never come.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any, Generic, TypeVar

T = TypeVar("T")

# Values that await closing. If their owner is collected, they must outlive it until then.
_unclosed: dict[object, tuple[asyncio.AbstractEventLoop, object]] = {}


class PerLoop(Generic[T]):
    """One value for each event loop, made on first use and closed when that loop ends."""

    def __init__(
        self, make: Callable[[], T], close: Callable[[T], Awaitable[None]] | None = None
    ) -> None:
        self._make = make
        self._close = close
        self._values: dict[asyncio.AbstractEventLoop, tuple[T, AsyncGenerator[None, None]]] = {}

    def get(self) -> T:
        loop = asyncio.get_running_loop()
        try:
            return self._values[loop][0]
        except KeyError:
            return self._start(loop)

    async def aclose(self) -> None:
        if entry := self._values.get(asyncio.get_running_loop()):
            await entry[1].aclose()

    def _start(self, loop: asyncio.AbstractEventLoop) -> T:
        value = self._make()
        keeper = self._keep(loop, value)
        with suppress(StopIteration):
            keeper.asend(None).send(None)
        for ended in [one for one in list(self._values) if one.is_closed()]:
            self._values.pop(ended, None)
        for ticket, (owner, _) in list(_unclosed.items()):
            if owner.is_closed():
                _unclosed.pop(ticket, None)
        self._values[loop] = value, keeper
        return value

    async def _keep(self, loop: asyncio.AbstractEventLoop, value: T) -> AsyncGenerator[None, None]:
        ticket = object()
        if self._close is not None:
            _unclosed[ticket] = loop, value
        # asyncio has no shutdown hook, but it does finish each started async generator.
        try:
            yield
        finally:
            self._values.pop(loop, None)
            if self._close is not None:
                await self._close(value)
                _unclosed.pop(ticket, None)


class Tasks:
    """Background tasks, kept alive until they end."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        # A fresh context, since the work outlives the request that happened to start it.
        task = asyncio.get_running_loop().create_task(work, context=Context())
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def finish(self, patience: float = 0) -> None:
        """Wait that many seconds, then cancel the rest and let them clean up."""
        if self._running and patience:
            await asyncio.wait(self._running, timeout=patience)
        running = list(self._running)
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
