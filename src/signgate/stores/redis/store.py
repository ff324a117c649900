"""The store for many hosts: Redis or Valkey, standalone, Sentinel or Cluster.

All admission state of one API key shares one of 64 hash tags. On Cluster each tag is batched
apart, so a script stays in one slot and a slow shard holds up only its own keys. Key records
share the tag `{keys}`, which is what makes an import atomic.
"""

import asyncio
import json
import os
import zlib
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from redis.asyncio.cluster import RedisCluster

from signgate.errors import StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop
from signgate.stores.batching import Batcher
from signgate.stores.interface import (
    Admission,
    Finding,
    KeyQuery,
    KeyWrite,
    LogAppend,
    Outcome,
    Settlement,
    Store,
    StoredKey,
    Verdict,
    response_size,
)
from signgate.stores.redis.advice import review_server
from signgate.stores.redis.clients import RedisUrl, close_client
from signgate.stores.redis.scripts import (
    ADMIT,
    ATTEMPTS,
    FAILURES,
    RECORDS,
    SETTLE,
    DirectRunner,
    Runner,
)

_TAGS = 64
_OUTCOMES = tuple(Outcome)
_FOUND = (Outcome.RECORDED, Outcome.RUNNING, Outcome.UNKNOWN)
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class _Link:
    """What one event loop holds: a client, and the batchers that use it."""

    def __init__(self, store: "RedisStore", client: Any, direct: bool, timeout: float) -> None:
        self.client = client
        self.run = Runner(client).run
        self.is_cluster = isinstance(client, RedisCluster)
        self.runners = admitting, settling = [
            (DirectRunner if direct else Runner)(client) for _ in range(2)
        ]
        lanes = range(_TAGS if self.is_cluster else 1)
        self.admit = [
            Batcher("admit", partial(store._admit_all, admitting), timeout) for _ in lanes
        ]
        self.settle = [
            Batcher("settle", partial(store._settle_all, settling), timeout, response_size)
            for _ in lanes
        ]
        self.find = Batcher("find_keys", store._find_all, timeout)
        self.probe = Batcher("probe", store._probe_all, timeout)
        self.version = Batcher("keys_version", store._read_version, timeout)


class RedisStore(Store):
    location = "the Redis of redis_client"
    url: RedisUrl | None = None

    def start_up_problems(self) -> list[str]:
        return self.url.start_up_problems() if self.url else []

    def __init__(
        self,
        connect: Callable[[], Any],
        prefix: str,
        timeout: float,
        *,
        owns_client: bool = True,
        direct: bool = False,
    ) -> None:
        """`direct` is for a client of our own making, to a standalone server."""
        self._timeout = timeout
        self._memo_ttl_ms = int(timeout * 2000) + 10_000
        self._prefix = prefix
        self._tags = [f"{prefix}:{{{tag}}}:".encode() for tag in range(_TAGS)]
        self._key_tables = [
            *(
                f"{prefix}:{{keys}}:{name}"
                for name in ("records", "labels", "last_used", "version")
            ),
            self._stream_name("changes"),
        ]
        self._links = PerLoop(
            lambda: _Link(self, connect(), direct, timeout), self._close if owns_client else _let_go
        )

    def _stream_name(self, stream: str) -> str:
        return f"{self._prefix}:{{{'keys' if stream == 'changes' else stream}}}:log"

    def _tag(self, key_id: str) -> bytes:
        return self._tags[_tag_number(key_id)]

    def admit(self, admission: Admission) -> Awaitable[Verdict]:
        link = self._links.get()
        return link.admit[_tag_number(admission.key_id) if link.is_cluster else 0].submit(admission)

    def settle(self, settlement: Settlement) -> Awaitable[bool]:
        link = self._links.get()
        lane = _tag_number(settlement.claim.key_id) if link.is_cluster else 0
        return link.settle[lane].submit(settlement)

    def find_keys(self, query: KeyQuery) -> Awaitable[list[StoredKey]]:
        return self._links.get().find.submit(query)

    def keys_version(self) -> Awaitable[bytes]:
        return self._links.get().version.submit(None)

    async def _admit_all(
        self, runner: Runner, batch: list[Admission]
    ) -> list[Verdict | StoreUnavailableError]:
        keys = [self._tag(batch[0].key_id) + b"m" + os.urandom(12)]
        tags: dict[str, bytes] = {}
        windows: dict[tuple[str, int], int] = {}
        entries = []
        for key_id, _, replay_id, replay_ttl_ms, rate, claim, repeat_may_read_record, _ in batch:
            tag = tags.get(key_id) or tags.setdefault(key_id, self._tag(key_id))
            window = 0
            if rate.limit and not (window := windows.get((key_id, rate.period_ms), 0)):
                keys.append(b"%bw%d:%b" % (tag, rate.period_ms, key_id.encode()))
                window = windows[key_id, rate.period_ms] = len(keys)
            if replay_id:
                keys.append(tag + b"r" + replay_id)
            entry: tuple[object, ...] = (
                len(keys) if replay_id else 0,
                replay_ttl_ms,
                window,
                *rate,
            )
            if claim:
                keys.append(tag + b"i" + claim.record_id)
                entry += (len(keys), *claim[2:], repeat_may_read_record)
            entries.append(entry)
        now = max(admission.now for admission in batch)
        encoded, *records = await runner.run(ADMIT, keys, now, self._memo_ttl_ms, _to_json(entries))
        return _read_verdicts(json.loads(encoded), records)

    async def _settle_all(
        self, runner: Runner, batch: list[Settlement]
    ) -> list[bool | StoreUnavailableError]:
        keys = [self._tag(one.claim.key_id) + b"i" + one.claim.record_id for one in batch]
        entries = [
            (action, claim.owner, now, claim.lease_ms, claim.ttl_ms)
            for action, claim, now, _ in batch
        ]
        reply = await runner.run(SETTLE, keys, _to_json(entries), *(one.response for one in batch))
        return [_entry_failed() if changed < 0 else changed == 1 for changed in reply]

    async def _find_all(self, queries: list[KeyQuery]) -> list[list[StoredKey]]:
        reply = await self._links.get().run(RECORDS, self._key_tables, "find", _to_json(queries))
        return [
            [
                StoredKey(id_.decode(), sealed, int(used) if used else None)
                for id_, sealed, used in rows
            ]
            for rows in reply
        ]

    async def _read_version(self, callers: list[None]) -> list[bytes]:
        return [await self._links.get().run(RECORDS, self._key_tables, "version", "0")] * len(
            callers
        )

    async def _operate(self, keys: Sequence[str | bytes], name: str, arguments: object) -> Any:
        return await within(
            self._timeout, self._links.get().run(RECORDS, keys, name, _to_json(arguments))
        )

    async def write_keys(self, writes: Sequence[KeyWrite], trail: LogAppend) -> bool:
        arguments = [
            [(write.id, write.labels, write.old_labels) for write in writes],
            os.urandom(16).hex(),
            trail.max_entries,
            trail.max_age_ms,
        ]
        records = [record for write in writes for record in (write.sealed, write.replaces or b"")]
        # An import is one call, so it gets time in proportion.
        scale = 1 + len(writes) // 1000
        call = self._links.get().run(
            RECORDS,
            self._key_tables,
            "write",
            _to_json(arguments),
            "\n".join(trail.lines),
            *records,
            attempts=ATTEMPTS * scale,
        )
        return bool(await within(self._timeout * scale, call))

    async def touch_keys(self, last_used: dict[str, int]) -> None:
        await self._operate(self._key_tables, "touch", last_used)

    async def append_log(self, append: LogAppend) -> None:
        limits = _to_json([append.max_entries, append.max_age_ms])
        keys = [self._stream_name(append.stream)]
        call = self._links.get().run(
            RECORDS, keys, "append", limits, "\n".join(append.lines), attempts=1
        )
        await within(self._timeout, call)

    async def read_log(self, stream: str, before: str, limit: int) -> list[tuple[str, str]]:
        reply = await self._operate([self._stream_name(stream)], "read", [before, limit])
        return [(position.decode(), line.decode()) for position, (_, line) in reply]

    async def probe(self, now: int) -> None:
        # Shared, since anyone may call a health route, and the connections are few.
        await self._links.get().probe.submit(None)

    async def _probe_all(self, callers: list[None]) -> list[None]:
        tags = self._tags if self._links.get().is_cluster else self._tags[:1]
        tags = [*tags, f"{self._prefix}:{{keys}}:".encode()]
        probes = [self._operate([tag + b"probe"], "probe", 0) for tag in tags]
        for result in await asyncio.gather(*probes, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
        return callers

    async def inspect(self, now: float) -> list[Finding]:
        seconds, microseconds = await self._operate([self._tags[0] + b"probe"], "probe", 0)
        offset = now - int(seconds) - int(microseconds) / 1e6
        client = self._links.get().client
        reports: list[dict[str, Any]] = []
        with suppress(StoreUnavailableError, *FAILURES):  # An ACL may forbid INFO.
            for node in client.get_primaries() if isinstance(client, RedisCluster) else [None]:
                target = {"target_nodes": node} if node else {}
                reports.append(await within(self._timeout, client.info(**target)))
        return review_server(reports, offset)

    async def aclose(self) -> None:
        await self._links.aclose()

    async def _close(self, link: _Link) -> None:
        with suppress(StoreUnavailableError, *FAILURES):
            for runner in link.runners:
                await runner.aclose()
            await within(self._timeout, close_client(link.client))


async def _let_go(link: _Link) -> None:
    """The user's client stays open, but its idle connections are of no use to another loop."""
    if not link.is_cluster:
        with suppress(*FAILURES):
            await link.client.connection_pool.disconnect(inuse_connections=False)


def _tag_number(key_id: str) -> int:
    return zlib.crc32(key_id.encode()) % _TAGS


def _entry_failed() -> StoreUnavailableError:
    return StoreUnavailableError("Redis refused a write, or holds a foreign value under the prefix")


def _read_verdicts(
    numbers: list[int], records: list[list[bytes]]
) -> list[Verdict | StoreUnavailableError]:
    verdicts: list[Verdict | StoreUnavailableError] = []
    for code, remaining, retry_ms in zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True):
        if code < 0:
            verdicts.append(_entry_failed())
        elif code in _FOUND:
            fingerprint, owner, response = records.pop(0)
            found = response, fingerprint.decode(), owner.decode()
            is_gone = not (response if code == Outcome.RECORDED else owner)
            verdicts.append(
                _entry_failed() if is_gone else Verdict(_OUTCOMES[code], remaining, 0, *found)
            )
        else:
            verdicts.append(Verdict(_OUTCOMES[code], remaining, retry_ms))
    return verdicts
