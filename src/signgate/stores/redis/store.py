"""The store for many hosts: Redis or Valkey, standalone, Sentinel or Cluster.

All admission state of one API key shares one of 64 hash tags. On a sharded server each tag is
batched apart, so a script stays in one slot and a slow shard holds up only its own keys. Key
records share the tag `{keys}`, which is what makes an import atomic.

Every operation is a Lua script that is safe to send twice: admit.lua keeps each call's results for
a few seconds, so a call whose reply was lost is not taken for a replay.

With `redis_replicas`, each write is followed by WAIT, for half of `store_timeout`. If too few
confirm, an admission is taken back, so that the request can be sent again. A response still goes to
its client, since a 503 would only hide the result, and the worker goes on trying to record it.
"""

import asyncio
import os
import zlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import count
from typing import Any, TypeVar

from signgate.errors import StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop
from signgate.settings import Settings
from signgate.stores.batching import Batcher
from signgate.stores.interface import (
    Admission,
    AdmissionResult,
    Finding,
    KeyQuery,
    KeyWrite,
    LogAppend,
    Settlement,
    Store,
    StoredKey,
    response_size,
)
from signgate.stores.redis.admission import AdmissionCall, entry_failed, read_results
from signgate.stores.redis.advice import parse_info, review_fence, review_server
from signgate.stores.redis.endpoints import Endpoint
from signgate.stores.redis.fence import Fence, Shard, Shards
from signgate.stores.redis.nodes import FAILURES, Command
from signgate.stores.redis.routing import ClusterRouter, Router, SeveralSlots, TooFewReplicas
from signgate.stores.redis.scripts import ADMIT, RECORDS, SETTLE, UNDO, to_json

T = TypeVar("T")

_TAGS = 64
_ALL_TAGS = -1
"""The lane of a server that is not sharded. Each other lane is the number of one tag."""


class _Link:
    """What one event loop holds: connections, and the batchers that use them."""

    def __init__(self, store: "RedisStore", router: Router, fence: Fence, timeout: float) -> None:
        self.router = router
        self.fence = fence
        own = os.urandom(12)
        self.memos = (b"m%b%x" % (own, number) for number in count())
        """Names under which Redis notes each call, so that one sent twice is done once."""
        self.admit: Callable[[int], Batcher[Admission, AdmissionResult]] = cache(
            lambda lane: Batcher("admit", partial(store._admit_all, self, lane), timeout)
        )
        self.settle: Callable[[int], Batcher[Settlement, bool]] = cache(
            lambda lane: Batcher(
                "settle", partial(store._settle_all, self, lane), timeout, response_size
            )
        )
        self.find = Batcher("find_keys", store._find_all, timeout)
        self.probe = Batcher("probe", store._probe_all, timeout)
        self.version = Batcher("keys_version", store._read_version, timeout)


class RedisStore(Store):
    can_wait_for_replicas = True

    def __init__(
        self,
        endpoint: Endpoint,
        settings: Settings,
        now_ms: Callable[[], int],
        clock_is_injected: bool,
    ) -> None:
        """Windows and leases follow Redis's clock, unless the clock is injected."""
        self._endpoint = endpoint
        self._prefix = prefix = settings.redis_prefix
        self._timeout = settings.store_timeout
        self._replicas = settings.redis_replicas
        self._is_fenced = settings.redis_fence
        self._now_ms = now_ms
        self._clock_is_injected = clock_is_injected
        self.location = f"{endpoint.location} (prefix {prefix})"
        self._memo_ttl_ms = int(self._timeout * 2000) + 10_000
        self._wait = self._wait_for_replicas(1)
        self._tags = [f"{prefix}:{{{tag}}}:".encode() for tag in range(_TAGS)]
        self._shards = Shards(self._tags, self.location)
        self._keys_tag = f"{prefix}:{{keys}}:".encode()
        self._key_tables = [
            self._keys_tag + name
            for name in (b"records", b"labels", b"last_used", b"version", b"log")
        ]
        self._may_read_info = True
        self._links = PerLoop(self._open, self._close)

    def start_up_problems(self) -> list[str]:
        return self._endpoint.start_up_problems()

    def admit(self, admission: Admission) -> Awaitable[AdmissionResult]:
        link = self._links.get()
        lane = _tag_number(admission.key_id) if self._shards.are_apart else _ALL_TAGS
        return link.admit(lane).submit(admission)

    def settle(self, settlement: Settlement) -> Awaitable[bool]:
        link = self._links.get()
        lane = _tag_number(settlement.claim.key_id) if self._shards.are_apart else _ALL_TAGS
        return link.settle(lane).submit(settlement)

    def find_keys(self, query: KeyQuery) -> Awaitable[list[StoredKey]]:
        return self._links.get().find.submit(query)

    def keys_version(self) -> Awaitable[bytes]:
        return self._links.get().version.submit(None)

    async def _admit_all(
        self, link: _Link, lane: int, batch: list[Admission]
    ) -> Sequence[AdmissionResult | StoreUnavailableError]:
        if self._is_fenced:
            await link.fence.greet()
        if lane != _ALL_TAGS or not self._shards.are_apart:
            try:
                return await self._admit_to(link, self._shards.by_tag[max(lane, 0)], batch)
            except SeveralSlots:
                self._note_sharding(lane)
        return await _each(map(self.admit, batch))

    async def _admit_to(
        self, link: _Link, shard: Shard, batch: list[Admission]
    ) -> list[AdmissionResult | StoreUnavailableError]:
        call = AdmissionCall(batch, shard, next(link.memos), self._tag)
        header = self._memo_ttl_ms, call.now, int(self._clock_is_injected), call.encoded
        if self._is_fenced and not shard.epoch:
            await link.fence.reconcile(shard)
        while True:
            known = shard.epoch, shard.turn, shard.server
            try:
                reply = await link.router.run(ADMIT, call.keys, *header, *known, wait=self._wait)
            except TooFewReplicas as error:
                await link.router.run(UNDO, call.keys, error.reply[0], call.to_undo(error.reply))
                raise
            if reply:
                break
            await link.fence.reconcile(shard)
        # Even if another task has learned of a later epoch: its fence must cover this batch too.
        shard.epoch, shard.heard_at, shard.turn = known[0], reply[0], reply[2]
        return read_results(reply)

    async def _settle_all(
        self, link: _Link, lane: int, batch: list[Settlement]
    ) -> Sequence[bool | StoreUnavailableError]:
        keys = [self._shards.by_tag[max(lane, 0)].marker]
        keys += [self._tag(one.claim.key_id) + b"i" + one.claim.record_id for one in batch]
        entries = [
            (action, claim.owner, self._clock_is_injected and now, claim.lease_ms, claim.ttl_ms)
            for action, claim, now, _ in batch
        ]
        responses = [one.response for one in batch]
        # Nobody is told of the others, and losing one errs towards running nothing.
        is_told = any(one.action in ("record", "release") for one in batch)
        try:
            reply = await link.router.run(
                SETTLE, keys, to_json(entries), *responses, wait=self._wait if is_told else None
            )
        except SeveralSlots:
            self._note_sharding(lane)
            return await _each(map(self.settle, batch))
        return [entry_failed() if changed < 0 else changed == 1 for changed in reply]

    def _note_sharding(self, lane: int) -> None:
        if lane != _ALL_TAGS:
            raise StoreUnavailableError("Redis: the server is sharded, but not by {hash tags}")
        self._shards.are_apart = True

    async def _find_all(self, queries: list[KeyQuery]) -> list[list[StoredKey]]:
        reply = await self._run(self._key_tables, "find", queries)
        return [
            [
                StoredKey(id_.decode(), sealed, int(used) if used else None)
                for id_, sealed, used in rows
            ]
            for rows in reply
        ]

    async def _read_version(self, callers: list[None]) -> list[bytes]:
        if self._is_fenced:
            await self._links.get().fence.greet()
        return [await self._run(self._key_tables, "version", 0)] * len(callers)

    async def write_keys(self, writes: Sequence[KeyWrite], trail: LogAppend) -> bool:
        if self._wait:  # So that a lack of replicas leaves no change that nobody was told of.
            await within(self._timeout, self._probe(self._key_tables[0]))
        arguments = [
            [(write.id, write.labels, write.old_labels) for write in writes],
            os.urandom(16).hex(),
            trail.max_entries,
            trail.max_age_ms,
        ]
        records = [record for write in writes for record in (write.sealed, write.replaces or b"")]
        # An import is one call, so it gets time in proportion.
        scale = 1 + len(writes) // 1000
        lines, wait = "\n".join(trail.lines), self._wait_for_replicas(scale)
        call = self._run(self._key_tables, "write", arguments, lines, *records, wait=wait)
        try:
            return bool(await within(self._timeout * scale, call))
        except TooFewReplicas as error:
            raise StoreUnavailableError(
                f"{error}. The change is on the primary, and a failover may yet undo it"
            ) from None

    async def touch_keys(self, last_used: dict[str, int]) -> None:
        await within(self._timeout, self._run(self._key_tables, "touch", last_used))

    async def append_log(self, append: LogAppend) -> None:
        keys = self._log_keys(append.stream)
        keys.append(keys[1] + next(self._links.get().memos))
        limits = append.max_entries, append.max_age_ms, self._memo_ttl_ms
        await within(self._timeout, self._run(keys, "append", limits, "\n".join(append.lines)))

    async def read_log(self, stream: str, before: str, limit: int) -> list[tuple[str, str]]:
        reply = await within(
            self._timeout, self._run(self._log_keys(stream), "read", [before, limit])
        )
        return [(position.decode(), line.decode()) for position, (_, line) in reply]

    async def probe(self, now: int) -> int | None:
        # Shared, since anyone may call a health route, and the connections are few.
        return await self._links.get().probe.submit(None)

    async def _probe_all(self, callers: list[None]) -> list[int | None]:
        fence, firsts = self._links.get().fence, [self._key_tables[0]]
        if self._is_fenced:
            await fence.patrol(self._wait)
        else:
            firsts += [shard.marker for shard in await fence.lookouts()]
        for result in await _each(map(self._probe, firsts)):
            if isinstance(result, StoreUnavailableError):
                raise result
        reports = await self._read_info("stats") if self._may_read_info else []
        evicted = sum(int(one.get("evicted_keys", 0)) for one in reports) if reports else None
        return [evicted] * len(callers)

    async def _probe(self, beside: bytes) -> int:
        """Writes on the server of that key, and returns its time."""
        return int(await self._run([beside, beside + b":probe"], "probe", 0, wait=self._wait))

    async def inspect(self, now: float) -> list[Finding]:
        store_time = await within(self._timeout, self._probe(self._shards.by_tag[0].marker))
        await self.probe(0)  # This finds every primary.
        reports = await within(self._timeout, self._read_info("default"))
        findings = review_server(reports, now - store_time / 1000, self._replicas)
        fence = self._links.get().fence
        visits = await within(self._timeout, fence.patrol()) if self._is_fenced else []
        return [*findings, *review_fence(visits, now)]

    async def _read_info(self, section: str) -> list[dict[str, str]]:
        """Of each primary, or of none: an ACL may forbid INFO."""
        replies = []
        with suppress(*FAILURES):
            for node in self._links.get().router.primaries():
                replies.append((await node.send(("INFO", section)))[0])
            self._may_read_info = not any(isinstance(reply, Exception) for reply in replies)
        return [parse_info(reply) for reply in replies if not isinstance(reply, Exception)]

    async def aclose(self) -> None:
        await self._links.aclose()

    def _open(self) -> _Link:
        router = self._endpoint.open()
        self._shards.are_apart |= isinstance(router, ClusterRouter)
        fence = Fence(self._shards, router, self._timeout, self._now_ms, self._clock_is_injected)
        return _Link(self, router, fence, self._timeout)

    async def _close(self, link: _Link) -> None:
        await link.fence.aclose()
        with suppress(StoreUnavailableError, *FAILURES):
            await within(self._timeout, link.router.aclose())

    def _run(
        self,
        keys: Sequence[bytes],
        operation: str,
        arguments: object,
        *more: str | bytes,
        wait: Command | None = None,
    ) -> Awaitable[Any]:
        router = self._links.get().router
        return router.run(RECORDS, keys, operation, to_json(arguments), *more, wait=wait)

    def _wait_for_replicas(self, scale: int) -> Command | None:
        # Half the deadline, which leaves time to take back what was not confirmed.
        patience_ms = int(self._timeout * scale * 500)
        return ("WAIT", self._replicas, patience_ms) if self._replicas else None

    def _tag(self, key_id: str) -> bytes:
        return self._tags[_tag_number(key_id)]

    def _log_keys(self, stream: str) -> list[bytes]:
        """The first key of the scripts that use this log, and the log."""
        if stream == "changes":
            return [self._key_tables[0], self._key_tables[-1]]
        return [f"{self._prefix}:{{{stream}}}:log".encode()] * 2


def _tag_number(key_id: str) -> int:
    return zlib.crc32(key_id.encode()) % _TAGS


async def _each(calls: Iterable[Awaitable[T]]) -> list[T | StoreUnavailableError]:
    results: list[Any] = await asyncio.gather(*calls, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException) and not isinstance(result, StoreUnavailableError):
            raise result
    return results
