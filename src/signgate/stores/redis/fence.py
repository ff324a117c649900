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
from signgate.stores.losses import count_loss
from signgate.stores.redis.routing import Router, SeveralSlots
from signgate.stores.redis.scripts import FENCE, to_json

logger = logging.getLogger("signgate")

# After a loss no single-use request passes for this long. A worker that holds a timestamp which is
# further ahead listens for the alarm, so as to bring word of it meanwhile.
_MARGIN_MS = 500
_LISTEN_SECONDS = 4
_RETRY_SECONDS = 0.15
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
        self._tidied_at = 0

    def note_ahead(self, timestamps: Iterable[tuple[str, int]]) -> None:
        for key_id, signed_at in timestamps:
            if signed_at > max(self.heard_at, self.ahead.get(key_id, 0)):
                self.ahead[key_id] = signed_at
        if self.heard_at > self._tidied_at + _MARGIN_MS:
            # Any later fence lies beyond `heard_at`, so it covers what is dropped here.
            self.ahead = {key: at for key, at in self.ahead.copy().items() if at > self.heard_at}
            self._tidied_at = self.heard_at


class Shards:
    """One worker's memory of one store. It outlives connections and event loops."""

    def __init__(self, tags: Sequence[bytes], location: str) -> None:
        self.by_tag = [Shard(tag) for tag in tags]
        self.alarm = tags[0] + b"alarm"
        """A stream that gets an entry whenever any shard begins an epoch."""
        self.reporter = tags[0] + b"reporter"
        self.name = secrets.token_hex(8)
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
        self._watched: dict[Shard, float] = {}
        """Until when, by the monotonic clock. A task listens for as long as there are any."""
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
        new_epoch = str(10**17 + secrets.randbelow(9 * 10**17))
        epoch, now, is_news = await self._run(
            shard,
            "reconcile",
            new_epoch=new_epoch,
            heard_at=shard.heard_at,
            ahead=shard.ahead.copy(),
            handed_over=self._router.was_handed_over(shard.marker),
        )
        shard.epoch, shard.heard_at = epoch, now
        self._router.forget_handover(shard.marker)
        if known and known != epoch and not shards.are_apart:
            await self._router.reconnect()
        if is_news and shards.is_new_event(shard):
            await self._announce_loss(shard, is_newcomer=not known)
        elif epoch.decode() == new_epoch:
            await self._sound_alarm()

    def watch(self, shard: Shard, signed_at: int) -> None:
        """Listen for a loss until the fence's own margin would cover this timestamp."""
        seconds = (signed_at - shard.heard_at - _MARGIN_MS) / 1000
        if seconds > 0:
            if not self._watched:
                self._tasks.spawn(self._listen())
            self._watched[shard] = max(self._watched.get(shard, 0), monotonic() + seconds)

    async def describe(self) -> tuple[int, bool]:
        """When the last loss was noticed, or 0; and whether a restart would go unnoticed."""
        calls = [self._run(shard, "describe") for shard in self._shards.in_use()]
        lost_at, blind = zip(*await within(self._timeout, asyncio.gather(*calls)), strict=True)
        return max(lost_at), any(blind)

    async def aclose(self) -> None:
        await self._tasks.finish()

    async def _announce_loss(self, shard: Shard, *, is_newcomer: bool) -> None:
        shards, is_first = self._shards, True
        if shards.are_apart:  # Fence the other tags now, and not each at its next request.
            self._tasks.spawn(self._visit_quietly(lambda other: other is not shard))
        try:
            # Workers that notice different tags of one server must agree on who reports it.
            is_first = await self._sound_alarm(reports=shards.are_apart and not is_newcomer)
        finally:
            if is_first:
                shards.report_loss()

    async def _sound_alarm(self, *, reports: bool = False) -> bool:
        """False if this worker would report a loss, and another has just done so."""
        shards = self._shards
        arguments = {"reporter": reports and shards.name, "lifetime": _ONE_EVENT_SECONDS * 1000}
        call = self._router.run(FENCE, [shards.alarm, shards.reporter], "alarm", to_json(arguments))
        with suppress(StoreUnavailableError):  # Then the listeners cannot hear it either, and look.
            return bool(await within(self._timeout / 4, call))
        return True

    async def _listen(self) -> None:
        shards, heard = self._shards, b"0"

        def is_wanted(shard: Shard) -> bool:
            # The alarm's own shard too, by which the router finds where that now is.
            return shard in self._watched or shard is shards.by_tag[0]

        while self._watched:
            listening = self._router.listen(shards.alarm, heard, _LISTEN_SECONDS)
            try:
                if entry := await within(_LISTEN_SECONDS + self._timeout, listening):
                    heard = entry
                    await self.visit(is_wanted)
            except StoreUnavailableError:
                # Perhaps a restart or a failover. Until listening works again, keep looking.
                heard = b"0"
                await self._visit_quietly(is_wanted)
                await asyncio.sleep(_RETRY_SECONDS)
            self._watched = {one: end for one, end in self._watched.items() if end > monotonic()}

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
