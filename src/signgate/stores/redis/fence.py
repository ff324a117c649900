"""What a worker remembers of Redis, so that it notices when Redis has forgotten.

lua/fence.lua explains epochs and decides. This side remembers the epoch that each shard had, and
the timestamps that were ahead of its clock, which a flush would take with it.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

from signgate.errors import StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.helpers.loops import Tasks
from signgate.stores.interface import Admission
from signgate.stores.losses import count_loss
from signgate.stores.redis.routing import Router, SeveralSlots
from signgate.stores.redis.scripts import FENCE, to_json

logger = logging.getLogger("signgate")

# After a loss no single-use request passes for this long. A worker that holds a timestamp which is
# further ahead looks at the store often enough to bring word of it meanwhile.
_MARGIN_MS = 500
_WATCH_SECONDS = 0.15
_GREET_AGAIN_SECONDS = 2
_ONE_EVENT_SECONDS = 10


class Shard:
    """Data that is kept or lost as one: a hash tag, or all of a store that is not sharded."""

    def __init__(self, tag: bytes) -> None:
        self.tag = tag
        self.marker = tag + b"fence"
        self.witness = tag + b"witness"
        self.epoch = b""
        self.heard_at = 0
        """The store's time at its last answer in this epoch."""
        self.ahead: dict[str, int] = {}
        """For each API key, the latest timestamp that was ahead of the store's clock."""

    def note_ahead(self, batch: Iterable[Admission]) -> None:
        for key_id, *_, signed_at in batch:
            if signed_at and signed_at > max(self.heard_at, self.ahead.get(key_id, 0)):
                self.ahead[key_id] = signed_at

    def needs_watching(self) -> bool:
        # Any later fence lies beyond `heard_at`, so it covers what is dropped here.
        self.ahead = {key: at for key, at in self.ahead.copy().items() if at > self.heard_at}
        return max(self.ahead.values(), default=0) > self.heard_at + _MARGIN_MS


class Shards:
    """One worker's memory of one store. It outlives connections and event loops."""

    def __init__(self, tags: Sequence[bytes], location: str) -> None:
        self.by_tag = [Shard(tag) for tag in tags]
        self.are_apart = False
        """Whether the tags may lie on different servers. If not, the first stands for all."""
        self.greeted_at: float | None = None
        self._location = location
        self._lost: set[Shard] = set()
        self._lost_at = float("-inf")

    def in_use(self) -> list[Shard]:
        return self.by_tag if self.are_apart else self.by_tag[:1]

    def is_new_event(self, shard: Shard) -> bool:
        """One server holds many tags, and its loss shows in each."""
        is_new = shard in self._lost or monotonic() - self._lost_at > _ONE_EVENT_SECONDS
        if is_new:
            self._lost, self._lost_at = set(), monotonic()
        self._lost.add(shard)
        return is_new

    def report_loss(self) -> None:
        count_loss()
        logger.error(
            "The store %s was flushed, restarted or failed over, and may have lost writes. "
            "Single-use requests signed before that now get 503, and pass when signed afresh. "
            "Repeat any recent changes to keys. If tests flush it on purpose, set "
            "redis_fence=False.",
            self._location,
        )


class Fence:
    """Keeps `shards` in step with the store, on one event loop."""

    def __init__(
        self,
        shards: Shards,
        router: Router,
        timeout: float,
        now_ms: Callable[[], int],
        clock_is_injected: bool,
    ) -> None:
        self._shards = shards
        self._router = router
        self._timeout = timeout
        self._now_ms = now_ms
        self._clock_is_injected = clock_is_injected
        self._tasks = Tasks()
        self._watched: set[Shard] = set()
        self._knows_all = False

    async def greet(self) -> None:
        """Learn every shard's epoch, in order to notice a loss of other workers' writes too."""
        shards = self._shards
        if self._knows_all:
            return
        self._knows_all = all(shard.epoch for shard in shards.in_use())
        last = shards.greeted_at
        if self._knows_all or (last is not None and monotonic() - last < _GREET_AGAIN_SECONDS):
            return
        shards.greeted_at = monotonic()
        greeting = self._tasks.spawn(self._visit_quietly(lambda shard: not shard.epoch))
        if last is None:  # But a silent shard must not hold up the keys of the others.
            with suppress(StoreUnavailableError):
                await within(self._timeout / 4, asyncio.shield(greeting))

    async def visit(self, wanted: Callable[[Shard], bool] = lambda _shard: True) -> None:
        """Look at each shard, and raise the fence where it has lost writes."""
        if not self._shards.are_apart:
            with suppress(SeveralSlots):
                return await self._look_at(self._shards.by_tag[0])
        looks = map(self._look_at, filter(wanted, self._shards.by_tag))
        for result in await asyncio.gather(*looks, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
        return None

    async def reconcile(self, shard: Shard) -> None:
        """For a shard whose epoch is not the one remembered."""
        known, shards = shard.epoch, self._shards
        epoch, now, is_news = await self._run(
            shard,
            "reconcile",
            new_epoch=str(10**17 + secrets.randbelow(9 * 10**17)),
            heard_at=shard.heard_at,
            ahead=shard.ahead.copy(),
            handed_over=self._router.was_handed_over(shard.marker),
        )
        shard.epoch, shard.heard_at = epoch, now
        self._router.forget_handover(shard.marker)
        if is_news and shards.is_new_event(shard):
            shards.report_loss()
            if shards.are_apart:  # Fence the other tags now, and not each at its next request.
                self._tasks.spawn(self._visit_quietly(lambda other: other is not shard))
        if known and known != epoch and not shards.are_apart:
            await self._router.reconnect()

    def watch(self, shard: Shard) -> None:
        """Keep looking at the shard for as long as it has a timestamp that is well ahead."""
        if shard not in self._watched and shard.needs_watching():
            self._watched.add(shard)
            self._tasks.spawn(self._keep_watching(shard))

    async def describe(self) -> tuple[int, bool]:
        """When the last loss was noticed, or 0; and whether a restart would go unnoticed."""
        calls = [self._run(shard, "describe") for shard in self._shards.in_use()]
        lost_at, blind = zip(*await within(self._timeout, asyncio.gather(*calls)), strict=True)
        return max(lost_at), any(blind)

    async def aclose(self) -> None:
        await self._tasks.finish()

    async def _keep_watching(self, shard: Shard) -> None:
        try:
            while shard.needs_watching():
                heard_at = shard.heard_at
                await asyncio.sleep(_WATCH_SECONDS)
                if shard.heard_at == heard_at:  # Otherwise requests are keeping watch.
                    with suppress(StoreUnavailableError):
                        await self._look_at(shard)
        finally:
            self._watched.discard(shard)

    async def _visit_quietly(self, wanted: Callable[[Shard], bool]) -> None:
        with suppress(StoreUnavailableError):  # A request that needs the shard will find out.
            await self.visit(wanted)

    async def _look_at(self, shard: Shard) -> None:
        async def look() -> None:
            if shard.epoch and (now := await self._run(shard, "watch")):
                shard.heard_at = now
            else:
                await self.reconcile(shard)

        await within(self._timeout, look())

    async def _run(self, shard: Shard, operation: str, **arguments: object) -> Any:
        keys = [shard.marker, shard.witness]
        if not self._shards.are_apart:
            # A sharded server refuses this, which is how all workers learn alike that it is one.
            keys.append(self._shards.by_tag[1].marker)
        arguments.update(
            epoch=shard.epoch.decode(), now=self._now_ms(), injected=self._clock_is_injected
        )
        try:
            return await self._router.run(FENCE, keys, operation, to_json(arguments))
        except SeveralSlots:
            self._shards.are_apart, self._knows_all = True, False
            raise
