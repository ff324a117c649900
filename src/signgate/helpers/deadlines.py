"""A deadline for the store that a busy event loop does not trip."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from signgate.errors import StoreUnavailableError

T = TypeVar("T")

_TICKS = 20


async def within(seconds: float, work: Awaitable[T], who: str = "the store") -> T:
    """Await `work`, or raise StoreUnavailableError after about that many seconds.

    Time is counted in ticks, each of which takes a turn of the loop. While a burst of requests
    or a blocking handler holds the loop, a reply cannot be read, and that is not the store's fault.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def tick(remaining: int) -> None:
        nonlocal timer
        if remaining:
            timer = loop.call_later(seconds / _TICKS, tick, remaining - 1)
        else:
            timeout.reschedule(0)

    try:
        async with asyncio.timeout(None) as timeout:
            timer = loop.call_later(seconds / _TICKS, tick, _TICKS - 1)
            try:
                return await work
            finally:
                timer.cancel()
    except TimeoutError:
        raise StoreUnavailableError(f"{who} did not answer within {seconds:g} s") from None
