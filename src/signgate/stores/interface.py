"""The interface that every store implements.

Times are Unix milliseconds from the caller's clock. For windows and leases, Redis and Postgres put
their own in place of the system's. Every method answers within the deadline or raises
StoreUnavailableError.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Sequence
from enum import IntEnum
from typing import Literal, NamedTuple

from signgate.helpers.rates import UNLIMITED, Rate


class Claim(NamedTuple):
    """One request's hold on an idempotency record."""

    key_id: str
    record_id: bytes
    fingerprint: str
    owner: str
    """Unique to one attempt. The store only compares it, and gives it back."""
    lease_ms: int
    ttl_ms: int
    is_delivery: bool = False
    """A record whose lease has lapsed is replaced, instead of having an unknown outcome."""


class Admission(NamedTuple):
    """Decided atomically, in this order: replay, rate limit, idempotency."""

    key_id: str
    now: int
    replay_id: bytes = b""
    replay_ttl_ms: int = 0
    rate: Rate = UNLIMITED
    claim: Claim | None = None
    repeat_may_read_record: bool = False
    """A repeated signature is answered from its idempotency record, if it has one."""
    signed_at: int | None = None
    """The signed time of a request that is to be refused if the store may have forgotten it."""


class Outcome(IntEnum):
    # admit.lua and schema.sql use the same numbers.
    ADMITTED = 0
    REPLAYED = 1
    RATE_LIMITED = 2
    RECORDED = 3
    FENCED = 4
    """The store may have lost its record of the request. Sign afresh after `retry_after_ms`."""
    RUNNING = 5
    UNKNOWN = 6


class AdmissionResult(NamedTuple):
    outcome: Outcome
    remaining: int = 0
    retry_after_ms: int = 0
    response: bytes = b""
    fingerprint: str = ""
    """With `owner`, from the record found. The caller judges whether it is for the same request."""
    owner: str = ""


class Settlement(NamedTuple):
    """A change to an idempotency record.

    Only its owner can renew, record or drop it. Anyone can release it once its lease has lapsed.
    """

    action: Literal["renew", "record", "drop", "release"]
    claim: Claim
    now: int
    response: bytes = b""


def response_size(settlement: Settlement) -> int:
    return len(settlement.response)


class KeyQuery(NamedTuple):
    label: str
    """`id:<key id>`, or one of the labels that the key was written with."""
    after: str = ""
    limit: int = 1


class StoredKey(NamedTuple):
    id: str
    sealed: bytes
    last_used: int | None = None


class KeyWrite(NamedTuple):
    id: str
    sealed: bytes
    labels: Sequence[str]
    replaces: bytes | None = None
    """The record that must still be there. None: there must be none."""
    old_labels: Sequence[str] = ()


class LogAppend(NamedTuple):
    stream: str
    lines: Sequence[str]
    now: int
    max_entries: int
    max_age_ms: int


def trail_of(lines: Sequence[str], now: int) -> LogAppend:
    """Entries for the audit trail of changes to keys, which keeps a million, for 400 days."""
    return LogAppend("changes", lines, now, 1_000_000, 400 * 86_400_000)


class Finding(NamedTuple):
    level: Literal["ok", "warning", "error"]
    subject: str
    message: str


class Store(ABC):
    location: str
    """Which store this is, for people. It holds no password."""
    can_wait_for_replicas = False

    def exists(self) -> bool:
        """False only for a file that is not there yet."""
        return True

    @abstractmethod
    def start_up_problems(self) -> list[str]:
        """What can be seen to be wrong without the network, and without creating anything."""

    @abstractmethod
    def admit(self, admission: Admission) -> Awaitable[AdmissionResult]: ...

    @abstractmethod
    def settle(self, settlement: Settlement) -> Awaitable[bool]:
        """Whether the record was changed."""

    @abstractmethod
    def find_keys(self, query: KeyQuery) -> Awaitable[list[StoredKey]]:
        """Ordered by id."""

    @abstractmethod
    def keys_version(self) -> Awaitable[bytes]:
        """A random value that each `write_keys` replaces."""

    @abstractmethod
    async def write_keys(self, writes: Sequence[KeyWrite], trail: LogAppend) -> bool:
        """All of them and their audit trail, or, if any record has changed meanwhile, nothing."""

    @abstractmethod
    async def touch_keys(self, last_used: dict[str, int]) -> None: ...

    @abstractmethod
    async def append_log(self, append: LogAppend) -> None: ...

    @abstractmethod
    async def read_log(self, stream: str, before: str, limit: int) -> list[tuple[str, str]]:
        """Positions and lines, newest first, from just before a position or from the end."""

    @abstractmethod
    async def probe(self, now: int) -> int | None:
        """Prove that the store takes writes. Returns how many keys it has evicted, if it tells."""

    @abstractmethod
    async def inspect(self, now: float) -> list[Finding]:
        """What an operator should know about the store's set-up."""

    @abstractmethod
    async def aclose(self) -> None:
        """Release what this event loop holds. The store opens again on its next use."""
