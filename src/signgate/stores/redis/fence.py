"""What a worker remembers of Redis, so that it notices when Redis has forgotten.

lua/fence.lua explains epochs and decides. Each hash tag of a sharded store has its own marker.
What befalls a server befalls all of its tags, so one of them, its *lookout*, stands for the others
until they are used.

The cutoff is the time of a restart, or else the time at which a worker first sees the loss. Besides
the cases in docs/stores.md, these go unnoticed. After a flush, a worker that has never used the
server accepts replays until one that has used it makes a call. If a backup is restored to a new
server while the old one still serves, and only new or idle workers turn to it, it passes for a
restart. The other way round, a new worker that is first to find a moved slot, on a server that was
once promoted, takes it for a failover. Workers of version 0.1 ignore the fence.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from signgate.errors import StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.helpers.loops import Tasks
from signgate.stores.losses import count_loss
from signgate.stores.redis.nodes import Command
from signgate.stores.redis.routing import Router, SeveralSlots
from signgate.stores.redis.scripts import FENCE, to_json

logger = logging.getLogger("signgate")

_GREET_AGAIN_SECONDS = 5
_ONE_EVENT_SECONDS = 10
_MAX_SERVERS = 256


class Shard:
    """What is kept or lost as one: a hash tag, or all of a store that is not sharded."""

    def __init__(self, tag: bytes) -> None:
        self.tag = tag
        self.marker = tag + b"marker"
        self.epoch = self.server = b""
        """`server` stays empty if INFO is denied."""
        self.turn = self.heard_at = 0
        """Of the last answer in this epoch."""


class Marker(NamedTuple):
    """As a visit has found it: what fence.lua answers."""

    epoch: bytes
    turn: int
    now: int
    server: bytes
    since: int
    cutoff: int
    lost_at: int
    is_news: int


class Shards:
    """One worker's memory of one store. It outlives connections and event loops."""

    def __init__(self, tags: Sequence[bytes], location: str) -> None:
        self.by_tag = [Shard(tag) for tag in tags]
        self.are_apart = False
        """Whether the tags may lie on different servers. If not, the first stands for all."""
        self.first_seen: dict[str, int] = {}
        """For each replication id, the earliest time at which a server is known to have had it."""
        self.greeted_at: float | None = None
        self._location = location
        self._lost_at = float("-inf")

    def note(self, shard: Shard, visit: Marker) -> None:
        shard.epoch, shard.turn, shard.heard_at, shard.server = visit[:4]
        if server := visit.server.decode():
            if len(self.first_seen) >= _MAX_SERVERS:
                self.first_seen = {}
            self.first_seen[server] = min(visit.since, self.first_seen.get(server, visit.since))

    def report_loss(self) -> bool:
        """False if it has just been reported. One server holds many tags, and it shows in each."""
        if self.are_apart and monotonic() - self._lost_at < _ONE_EVENT_SECONDS:
            return False
        self._lost_at = monotonic()
        count_loss()
        logger.error(
            "The store %s was flushed, restarted or failed over, and may have lost writes. "
            "Single-use requests signed before that now get 503, and pass when signed afresh. "
            "Repeat any recent changes to keys. If tests flush it on purpose, set "
            "redis_fence=False.",
            self._location,
        )
        return True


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
        self._has_greeted_all = False

    async def lookouts(self) -> list[Shard]:
        """One tag on each server. Where the servers cannot be told apart, every tag."""
        return [_lookout(group) for group in await self._by_server()]

    async def greet(self) -> None:
        """Learn each server's epoch, in order to notice a loss of other workers' writes too."""
        last = self._shards.greeted_at
        if self._has_greeted_all or (
            last is not None and monotonic() - last < _GREET_AGAIN_SECONDS
        ):
            return
        self._shards.greeted_at = monotonic()
        greeting = self._tasks.spawn(self._patrol_quietly(only_new=True))
        if last is None:  # But a silent shard must not hold up the keys of the others.
            with suppress(StoreUnavailableError):
                await within(self._timeout / 4, asyncio.shield(greeting))

    async def patrol(self, wait: Command | None = None, only_new: bool = False) -> list[Marker]:
        """Visit each server, which also proves that it takes writes."""
        try:
            lookouts = [one for one in await self.lookouts() if not (only_new and one.epoch)]
            return await self._visit_each(lookouts, wait)
        except SeveralSlots:
            return await self._visit_each(await self.lookouts(), wait)

    async def reconcile(self, shard: Shard) -> None:
        """For a tag that is new to this worker, or whose marker is not as it remembers."""
        known, owner_of = shard.epoch, self._router.owner_of
        while True:
            lookout = _lookout(next(group for group in await self._by_server() if shard in group))
            owner = await owner_of(shard.marker)
            cutoff = 0 if lookout is shard else (await self._visit(lookout)).cutoff
            await self._visit(shard, cutoff)
            if owner is await owner_of(shard.marker) is await owner_of(lookout.marker):
                return
            shard.epoch = known  # One of them has moved, so that was another server's lookout.

    async def aclose(self) -> None:
        await self._tasks.finish()

    async def _by_server(self) -> list[list[Shard]]:
        if not self._shards.are_apart:
            return [self._shards.by_tag[:1]]
        groups: dict[object, list[Shard]] = {}
        for shard in self._shards.by_tag:
            groups.setdefault(await self._router.owner_of(shard.marker) or shard, []).append(shard)
        return list(groups.values())

    async def _visit_each(
        self, shards: Iterable[Shard], wait: Command | None = None
    ) -> list[Marker]:
        visits = await asyncio.gather(
            *(self._visit(one, wait=wait) for one in shards), return_exceptions=True
        )
        for visit in visits:
            if isinstance(visit, BaseException):
                raise visit
        return [visit for visit in visits if isinstance(visit, Marker)]

    async def _patrol_quietly(self, only_new: bool = False) -> None:
        with suppress(StoreUnavailableError):  # A request that needs the shard will find out.
            await within(self._timeout, self.patrol(only_new=only_new))
            self._has_greeted_all = True

    async def _visit(self, shard: Shard, cutoff: int = 0, wait: Command | None = None) -> Marker:
        """`cutoff` is that of the server's lookout."""
        shards, known = self._shards, shard.epoch
        keys = [shard.marker]
        if not shards.are_apart:
            # A sharded server refuses this, which is how all workers learn alike that it is one.
            keys.append(shards.by_tag[1].marker)
        worker = {
            "epoch": known.decode(),
            "turn": shard.turn,
            "heard_at": shard.heard_at,
            "server": shard.server.decode(),
            "reads_info": bool(shard.server or not known),  # Not again, once it is denied.
            "first_seen": shards.first_seen.copy(),
            "is_sharded": shards.are_apart,
            "cutoff": cutoff,
            "new_epoch": secrets.token_hex(8),
            "now": self._now_ms(),
            "injected": self._clock_is_injected,
        }
        try:
            visit = Marker(*await self._router.run(FENCE, keys, to_json(worker), wait=wait))
        except SeveralSlots:
            shards.are_apart = True
            raise
        shards.note(shard, visit)
        if visit.is_news and shards.report_loss() and shards.are_apart:
            # Now, or a flush would be dated anew on each server, at its next request.
            self._tasks.spawn(self._patrol_quietly())
        if known and known != visit.epoch and not shards.are_apart:
            await self._router.reconnect()
        return visit


def _lookout(group: Sequence[Shard]) -> Shard:
    """Only a tag whose epoch is known can show a flush."""
    return next((shard for shard in group if shard.epoch), group[0])
