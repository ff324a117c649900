"""What the two SQL stores have in common: batches, the pace of sweeping, and log positions."""

from abc import abstractmethod
from collections.abc import Awaitable
from typing import NamedTuple

from signgate.helpers.loops import PerLoop
from signgate.stores.batching import Batcher
from signgate.stores.interface import (
    Admission,
    AdmissionResult,
    KeyQuery,
    Settlement,
    Store,
    StoredKey,
    response_size,
)

_ADMISSIONS_PER_SWEEP = 128
_SWEEP_INTERVAL_MS = 1000


def log_position(before: str) -> int:
    """For `read_log`. With no position given, one that lies past every entry."""
    return int(before.partition("-")[0]) if before else 2**62


class _Batchers(NamedTuple):
    admit: Batcher[Admission, AdmissionResult]
    settle: Batcher[Settlement, bool]
    find: Batcher[KeyQuery, list[StoredKey]]
    version: Batcher[None, bytes]


class BatchedStore(Store):
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._unswept = self._swept_at = 0
        self._batchers = PerLoop(
            lambda: _Batchers(
                Batcher("admit", self._admit_all, timeout),
                Batcher("settle", self._settle_all, timeout, response_size),
                Batcher("find_keys", self._find_all, timeout),
                Batcher("keys_version", self._read_version, timeout),
            )
        )

    def admit(self, admission: Admission) -> Awaitable[AdmissionResult]:
        return self._batchers.get().admit.submit(admission)

    def settle(self, settlement: Settlement) -> Awaitable[bool]:
        return self._batchers.get().settle.submit(settlement)

    def find_keys(self, query: KeyQuery) -> Awaitable[list[StoredKey]]:
        return self._batchers.get().find.submit(query)

    def keys_version(self) -> Awaitable[bytes]:
        return self._batchers.get().version.submit(None)

    def _rows_to_sweep(self, admitted: int, now: int) -> int:
        """Mostly 0. Else more than were added, so that a backlog shrinks, yet never very many."""
        self._unswept += admitted
        if self._unswept < _ADMISSIONS_PER_SWEEP and now - self._swept_at <= _SWEEP_INTERVAL_MS:
            return 0
        most, self._unswept, self._swept_at = _ADMISSIONS_PER_SWEEP + self._unswept, 0, now
        return most

    @abstractmethod
    async def _admit_all(self, admissions: list[Admission]) -> list[AdmissionResult]: ...

    @abstractmethod
    async def _settle_all(self, settlements: list[Settlement]) -> list[bool]: ...

    @abstractmethod
    async def _find_all(self, queries: list[KeyQuery]) -> list[list[StoredKey]]: ...

    @abstractmethod
    async def _read_version(self, callers: list[None]) -> list[bytes]: ...
