"""Coalesces store calls: send at once when idle, and gather what arrives meanwhile.

A call costs far more than one entry in it. Each caller has its own future, so a cancelled request
or a failed entry affects no other. Deadlines count turns of the event loop as well as time, so a
busy worker does not blame the store.
"""

import asyncio
import time
from bisect import bisect
from collections.abc import Awaitable, Callable, Sequence
from itertools import accumulate
from operator import itemgetter
from typing import Generic, TypeVar

from signgate.errors import StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.helpers.loops import Tasks
from signgate.helpers.metrics import instruments

Item = TypeVar("Item")
Result = TypeVar("Result")
Backlog = list[tuple[int, float]]
"""So many at the front of the queue have waited so many seconds for the store."""

MAX_BATCH = 256
MAX_BATCH_BYTES = 2**21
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
        size_of: Callable[[Item], int] | None = None,
    ) -> None:
        self._attributes = {"operation": operation}
        self._run = run
        self._timeout = timeout
        self._size_of = size_of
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
        backlog: Backlog = []
        try:
            while self._waiting:
                queued, batch = len(self._waiting), self._next_batch()
                if queued == len(batch):
                    await self._send(batch)
                    backlog = []
                    continue
                started, worked = time.perf_counter(), time.thread_time()
                await self._send(batch)
                # The time spent waiting for the store, and not on other requests. It is capped,
                # so that one handler that blocks the loop does not fail the queue.
                idle = time.perf_counter() - started - (time.thread_time() - worked)
                idle = min(idle, self._timeout / 2)
                backlog = self._shed([*backlog, (queued, 0)], len(batch), idle)
                await asyncio.sleep(0)  # SQLite answers without yielding.
        except Exception as error:
            # Those still queued would wait out a second deadline for the same bad news.
            if isinstance(error, StoreUnavailableError):
                self._fail(len(self._waiting), str(error), error.advice)
            else:
                self._fail(len(self._waiting), f"the store call raised {error!r}")
        self._draining = False

    def _next_batch(self) -> list[tuple[Item, "asyncio.Future[Result]"]]:
        batch = self._waiting[:MAX_BATCH]
        if self._size_of is None:
            return batch
        totals = list(accumulate(map(self._size_of, map(itemgetter(0), batch))))
        return batch[: max(bisect(totals, MAX_BATCH_BYTES), 1)]

    def _shed(self, backlog: Backlog, sent: int, idle: float) -> Backlog:
        """Fail those who have waited out the deadline behind a store that is slow but answers."""
        backlog = [(count - sent, waited + idle) for count, waited in backlog if count > sent]
        overdue = max((count for count, waited in backlog if waited > self._timeout), default=0)
        self._fail(overdue, f"the store is more than {self._timeout:g} s behind")
        return [(count - overdue, waited) for count, waited in backlog if count > overdue]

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
            self._fail(len(self._waiting), "the event loop is shutting down")
            self._draining = False

    def _fail(self, count: int, message: str, advice: str = StoreUnavailableError.advice) -> None:
        failed, self._waiting = self._waiting[:count], self._waiting[count:]
        for _, future in failed:
            if not future.done():
                error = StoreUnavailableError(message)
                error.advice = advice
                future.set_exception(error)
