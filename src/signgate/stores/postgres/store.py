"""Each operation is one call to a function of schema.sql.

A batch is one statement and one transaction, which first takes advisory locks for its API keys, in
order. A write is never sent twice.
"""

import json
import os
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from signgate.helpers.deadlines import within
from signgate.helpers.loops import PerLoop
from signgate.stores.batched import BatchedStore, log_position
from signgate.stores.batching import Batcher
from signgate.stores.clocks import review_clock
from signgate.stores.interface import (
    Admission,
    AdmissionResult,
    Finding,
    KeyQuery,
    KeyWrite,
    LogAppend,
    Outcome,
    Settlement,
    StoredKey,
)
from signgate.stores.postgres.connections import Connections, Rows
from signgate.stores.postgres.url import parse_url

_LOCKS = 64
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class PostgresStore(BatchedStore):
    def __init__(self, url: str, timeout: float, clock_is_injected: bool) -> None:
        """Windows and leases follow the server's clock, unless the clock is injected."""
        super().__init__(timeout)
        parsed = parse_url(url)
        self.location = parsed.location
        self._clock_is_injected = clock_is_injected
        self._connections = PerLoop(lambda: Connections(parsed), Connections.aclose)
        self._probes = PerLoop(lambda: Batcher("probe", self._probe_all, timeout))

    def start_up_problems(self) -> list[str]:
        return []

    async def _admit_all(self, admissions: list[Admission]) -> list[AdmissionResult]:
        now = max(admission.now for admission in admissions)
        given = now if self._clock_is_injected else None
        entries = [_admission_entry(one) for one in admissions]
        order = sorted(range(len(entries)), key=lambda number: entries[number].get("name", ""))
        found = await self._call(
            "signgate_admit(%s, %s, %s, %s, %s)",
            _to_json([entries[number] for number in order]),
            _locks(one.key_id for one in admissions),
            given,
            now,
            self._rows_to_sweep(len(admissions), now),
        )
        rows = dict(zip(order, found, strict=True))
        return [_result(*rows[number]) for number in range(len(entries))]

    async def _settle_all(self, settlements: list[Settlement]) -> list[bool]:
        entries = [
            {
                "action": action,
                "record": claim.record_id.hex(),
                "owner": claim.owner,
                "lease": claim.lease_ms,
                "ttl": claim.ttl_ms if response else max(claim.ttl_ms, claim.lease_ms),
                "response": number if action == "record" else None,
            }
            for number, (action, claim, _, response) in enumerate(settlements, 1)
        ]
        rows = await self._call(
            "signgate_settle(%s, %b, %s, %s)",
            _to_json(entries),
            [one.response for one in settlements],
            _locks(one.claim.key_id for one in settlements),
            max(one.now for one in settlements) if self._clock_is_injected else None,
        )
        return [is_changed for (is_changed,) in rows]

    async def _find_all(self, queries: list[KeyQuery]) -> list[list[StoredKey]]:
        asked = [
            {"number": number, "id": _hex(label[3:])}
            if label.startswith("id:")
            else {"number": number, "label": _hex(label), "after": _hex(after), "most": limit}
            for number, (label, after, limit) in enumerate(queries)
        ]
        found: list[list[StoredKey]] = [[] for _ in queries]
        for number, key_id, sealed, last_used in await self._call(
            "signgate_find_keys(%s)", _to_json(asked)
        ):
            found[number].append(StoredKey(key_id.decode(), sealed, last_used))
        return found

    async def _read_version(self, callers: list[None]) -> list[bytes]:
        ((version,),) = await self._call("signgate_keys_version()")
        return [version or b""] * len(callers)

    async def write_keys(self, writes: Sequence[KeyWrite], trail: LogAppend) -> bool:
        entries = [
            {
                "id": _hex(write.id),
                "sealed": write.sealed.hex(),
                "replaces": write.replaces and write.replaces.hex(),
                "labels": [*map(_hex, write.labels)],
                "old_labels": [*map(_hex, write.old_labels)],
            }
            for write in writes
        ]
        # An import is one call, so it gets time in proportion.
        seconds = self._timeout * (1 + len(writes) // 500)
        values = _to_json(entries), os.urandom(16), *_append_values(trail)
        call = self._call("signgate_write_keys(%s, %s, %s, %s, %s, %s, %s)", *values)
        return bool((await within(seconds, call))[0][0])

    async def touch_keys(self, last_used: dict[str, int]) -> None:
        moments = {_hex(key_id): moment for key_id, moment in last_used.items()}
        await within(self._timeout, self._call("signgate_touch_keys(%s)", _to_json(moments)))

    async def append_log(self, append: LogAppend) -> None:
        call = self._call("signgate_append(%s, %s, %s, %s, %s)", *_append_values(append))
        await within(self._timeout, call)

    async def read_log(self, stream: str, before: str, limit: int) -> list[tuple[str, str]]:
        call = self._call("signgate_read_log(%s, %s, %s)", stream, log_position(before), limit)
        return [(str(position), line) for position, line in await within(self._timeout, call)]

    async def probe(self, now: int) -> int:
        # Shared, since anyone may call a health route, and the connections are few.
        await self._probes.get().submit(None)
        return 0

    async def _probe_all(self, callers: list[None]) -> Rows:
        return await self._call("signgate_probe()") * len(callers)

    async def inspect(self, now: float) -> list[Finding]:
        server_time, is_durable = await self._probes.get().submit(None)
        durability = Finding("ok", "persistence", "Each write reaches the disk before it counts.")
        if not is_durable:
            advice = (
                "synchronous_commit or fsync is off, so a crash loses the last writes, and those "
                "requests can be replayed. Turn both on for this user."
            )
            durability = Finding("warning", "persistence", advice)
        return [review_clock(now - server_time / 1000, "Postgres"), durability]

    async def aclose(self) -> None:
        await self._connections.aclose()

    async def _call(self, function: str, *values: object) -> Rows:
        return await self._connections.get().call(function, values)


def _admission_entry(admission: Admission) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    if admission.replay_id:
        entry.update(replay=admission.replay_id.hex(), life=admission.replay_ttl_ms)
    if (rate := admission.rate).limit:
        name = f"{rate.period_ms} {admission.key_id}"
        entry.update(name=name, most=rate.limit, period=rate.period_ms)
    if claim := admission.claim:
        entry.update(
            record=claim.record_id.hex(),
            fingerprint=claim.fingerprint,
            owner=claim.owner,
            lease=claim.lease_ms,
            ttl=claim.ttl_ms,
            is_delivery=claim.is_delivery,
            may_read=admission.repeat_may_read_record,
        )
    return entry


def _result(
    outcome: int,
    remaining: int,
    wait: int,
    response: bytes | None,
    fingerprint: str | None,
    owner: str | None,
) -> AdmissionResult:
    return AdmissionResult(
        Outcome(outcome), remaining, wait, response or b"", fingerprint or "", owner or ""
    )


def _append_values(append: LogAppend) -> tuple[object, ...]:
    return append.stream, _to_json(append.lines), append.now, append.max_entries, append.max_age_ms


def _locks(key_ids: Iterable[str]) -> str:
    """Every record belongs to one API key, and so to one lock."""
    return str({zlib.crc32(key_id.encode()) % _LOCKS for key_id in set(key_ids)})  # As an array.


def _hex(text: str) -> str:
    return text.encode(errors="surrogatepass").hex()
