"""The stored form of the request log, and reading it and the audit trail back."""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from signgate.errors import REASON_STATUS, ConfigurationError
from signgate.helpers.moments import to_iso, to_seconds
from signgate.helpers.progress import Progress
from signgate.schemes.common.format import wire_format
from signgate.schemes.presets.catalog import SchemeCatalog
from signgate.settings import named_schemes
from signgate.stores.backend import Backend

# Apart, and each bounded on its own, so that refusals cannot push out authenticated requests.
REQUEST_STREAMS = ("authenticated", "refused")

_PAGE = 500
_POSITION = re.compile(r"(?:[1-9]\d{0,14}(?:-\d{1,15})?)?", re.ASCII)


class Entry(NamedTuple):
    """Stored as a JSON array in this order, so a new field goes last and has a default."""

    time: float
    request_id: str
    correlation_id: str
    scheme: str
    key_id: str | None
    mode: str | None
    environment: str | None
    signature_verified: bool
    key_account_id: str | None
    account_id: str | None
    on_behalf_of: str | None
    actor_type: str | None
    actor_id: str | None
    idempotency_key: str | None
    method: str
    path: str
    status: int | None
    error_code: str | None
    duration_ms: float
    client_address: str | None
    enforced: bool = True
    """If false, `error_code` is what the request would have been refused with."""
    reason: str | None = None
    """Why signgate answered it: `duplicate`, `handshake`, or a refusal's reason, for which
    `error_code` is the scheme's own word."""
    detail: str | None = None
    """A refusal's message, which tells apart the faults that share a reason."""

    def as_dict(self) -> dict[str, Any]:
        return self._asdict() | {"time": to_iso(self.time, "milliseconds")}


class Page(NamedTuple):
    entries: list[dict[str, Any]]
    next_cursor: str | None


async def read_requests(
    backend: Backend,
    filters: Mapping[str, object],
    *,
    limit: int,
    cursor: str = "",
    skip: int = 0,
    since: float = 0,
) -> Page:
    """Newest first. `filters` are as for `matching`."""
    positions = cursor.split("_") if cursor else [""] * len(REQUEST_STREAMS)
    if len(positions) != len(REQUEST_STREAMS) or not all(map(_POSITION.fullmatch, positions)):
        raise ConfigurationError("cursor: is not one that an earlier page gave")
    readers = [
        matching(backend, stream, filters, since, before=position)
        for stream, position in zip(REQUEST_STREAMS, positions, strict=True)
    ]
    heads = [await anext(reader, None) for reader in readers]
    entries: list[dict[str, Any]] = []
    while waiting := [(head[1].time, index, head) for index, head in enumerate(heads) if head]:
        if len(entries) == limit:
            return Page(entries, "_".join(positions))
        _, newest, (positions[newest], entry) = max(waiting)
        if (skip := skip - 1) < 0:
            entries.append(entry.as_dict())
        heads[newest] = await anext(readers[newest], None)
    return Page(entries, None)


async def read_changes(
    backend: Backend, filters: Mapping[str, object], *, limit: int, since: float = 0
) -> Sequence[dict[str, Any]]:
    changes: list[dict[str, Any]] = []
    async for _, line in _lines(backend, "changes", ""):
        change = json.loads(line)
        if len(changes) == limit or to_seconds("time", change["time"]) < since:
            break
        if all(value in (None, change[name]) for name, value in filters.items()):
            changes.append(change)
    return changes


async def matching(
    backend: Backend,
    stream: str,
    filters: Mapping[str, object],
    since: float,
    *,
    before: str = "",
    progress: Progress | None = None,
) -> AsyncIterator[tuple[str, Entry]]:
    """Positions and entries, newest first.

    `filters` are fields of `Entry`, and those that are not None must be equal. But `error_code`
    may be in any case, and may be the reason instead.
    """
    since = max(since, backend.clock() - backend.settings.request_log_days * 86400)
    wanted = {name: value for name, value in filters.items() if value is not None}
    code = str(wanted.pop("error_code", "")).lower()
    reasons_for, progress = _reasons_by_code(backend), progress or Progress()
    # Looking for the text first spares decoding most lines.
    needles = [json.dumps(value) for value in wanted.values()]
    async for position, line in _lines(backend, stream, before):
        progress.done += 1
        if not all(needle in line for needle in needles):
            continue
        entry = Entry(*json.loads(line)[: len(Entry._fields)])
        if entry.time < since or any(getattr(entry, n) != v for n, v in wanted.items()):
            continue
        reasons = [entry.reason]
        if entry.error_code and not entry.reason:
            reasons = [*reasons_for(entry.scheme, entry.error_code)]
            entry = entry._replace(reason=reasons[0]) if len(reasons) == 1 else entry
        if not code or code in reasons or code == (entry.error_code or "").lower():
            yield position, entry


def _reasons_by_code(backend: Backend) -> Callable[[str, str], Sequence[str]]:
    """For entries of version 0.1, which hold no reason. A scheme may have one code for several."""

    @cache
    def reasons_for(scheme_name: str, code: str) -> Sequence[str]:
        scheme = SchemeCatalog(named_schemes(backend.settings)).get(scheme_name)
        code_of = wire_format(scheme).errors.code if scheme else str
        return [reason for reason in REASON_STATUS if code_of(reason).lower() == code.lower()]

    return reasons_for


async def _lines(backend: Backend, stream: str, before: str) -> AsyncIterator[tuple[str, str]]:
    while page := await backend.store.read_log(stream, before, _PAGE):
        for row in page:
            yield row
        before = page[-1][0]
        await asyncio.sleep(0)  # SQLite answers without yielding, and other requests are waiting.
