"""Coalesces store calls: send at once when idle, and gather what arrives meanwhile."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from signgate.deadlines import within
from signgate.errors import StoreUnavailableError
from signgate.loops import Tasks
from signgate.metrics import instruments

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_BATCH = 256
MAX_WAITING = 10_000


class Batcher(Generic[Item, Result]):
    """Belongs to one event loop. `run` gives one result, or one error, for each item.

    Each caller has a future of its own, and the call runs in a task that no caller owns, so a
    cancelled request neither disturbs the call nor leaves its answer for another.
    """

    def __init__(
        self,
        operation: str,
        run: Callable[[list[Item]], Awaitable[Sequence[Result | StoreUnavailableError]]],
        timeout: float,
    ) -> None:
        self._attributes = {"operation": operation}
        self._run = run
        self._timeout = timeout
        self._create_future = asyncio.get_running_loop().create_future
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._tasks = Tasks()
        self._draining = False
        self._instruments = instruments()

    def submit(self, item: Item) -> "asyncio.Future[Result]":
        if len(self._waiting) >= MAX_WAITING:
            raise StoreUnavailableError(f"{MAX_WAITING} requests are already waiting for the store")
        future: asyncio.Future[Result] = self._create_future()
        self._waiting.append((item, future))
        if not self._draining:
            self._draining = True
            self._tasks.spawn(self._drain()).add_done_callback(self._after_cancel)
        return future

    async def _drain(self) -> None:
        try:
            while self._waiting:
                await self._send(self._waiting[:MAX_BATCH])
        except Exception as error:
            # Those still queued would wait out a second deadline for the same bad news.
            known = isinstance(error, StoreUnavailableError)
            self._fail_all(str(error) if known else f"the store call raised {error!r}")
        self._draining = False

    async def _send(self, batch: list[tuple[Item, "asyncio.Future[Result]"]]) -> None:
        wanted = [entry for entry in batch if not entry[1].cancelled()]
        if wanted:
            started = time.perf_counter()
            try:
                results = await within(self._timeout, self._run([item for item, _ in wanted]))
            finally:
                if self._instruments:
                    elapsed = time.perf_counter() - started
                    self._instruments.store_duration.record(elapsed, self._attributes)
            for (_, future), result in zip(wanted, results, strict=True):
                if future.done():
                    continue
                if isinstance(result, StoreUnavailableError):
                    future.set_exception(result)
                else:
                    future.set_result(result)
        del self._waiting[: len(batch)]

    def _after_cancel(self, task: "asyncio.Task[None]") -> None:
        if task.cancelled():
            self._fail_all("the event loop is shutting down")
            self._draining = False

    def _fail_all(self, message: str) -> None:
        waiting, self._waiting = self._waiting, []
        for _, future in waiting:
            if not future.done():
                future.set_exception(StoreUnavailableError(message))
