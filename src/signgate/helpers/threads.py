"""Work for a request that is not authenticated yet, and too long for the event loop."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from signgate.helpers.loops import PerLoop

T = TypeVar("T")

# So that strangers cannot fill the loop's pool, which also runs the app's key function.
_threads = PerLoop(lambda: asyncio.Semaphore(2))


async def off_the_loop(work: Callable[..., T], *arguments: Any) -> T:
    async with _threads.get():
        return await asyncio.to_thread(work, *arguments)
