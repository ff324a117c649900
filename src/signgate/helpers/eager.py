"""Runs an awaitable up to its first wait, so that one which needs none pays for no timer."""

from collections.abc import Awaitable, Coroutine, Generator
from types import CoroutineType
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Waiting(Generic[T]):
    """An awaitable that has begun. Await this next, in the same task, for its result."""

    def __init__(self, steps: Coroutine[Any, Any, T], waits_for: Any) -> None:
        self._steps = steps
        self._waits_for = waits_for

    def __await__(self) -> Generator[Any, Any, T]:
        steps, waits_for = self._steps, self._waits_for
        try:
            while True:
                try:
                    answer = yield waits_for
                except GeneratorExit:
                    steps.close()
                    raise
                except BaseException as error:
                    waits_for = steps.throw(error)
                else:
                    waits_for = steps.send(answer)
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]


def begin(work: Awaitable[T]) -> T | Waiting[T]:
    # Granian's awaitables, for one, have no `send` or `throw` of their own.
    steps = work if type(work) is CoroutineType else _as_coroutine(work)
    try:
        return Waiting(steps, steps.send(None))
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]


async def _as_coroutine(work: Awaitable[T]) -> T:
    return await work
