"""Counts the request log's outcomes by key and reason."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from signgate.helpers.moments import to_iso
from signgate.helpers.progress import Progress
from signgate.logs.request_log import REQUEST_STREAMS, Entry, matching
from signgate.stores.backend import Backend

# What needs attention comes first.
OUTCOMES = ("would_refuse", "refused", "disconnected", "accepted")


async def summarize(
    backend: Backend, filters: Mapping[str, object], since: float, progress: Progress
) -> dict[str, Any]:
    counts: Counter[tuple[str, str | None, str | None]] = Counter()
    last_seen: dict[tuple[str, str | None, str | None], float] = {}
    oldest = float("inf")
    for stream in REQUEST_STREAMS:
        async for _, entry in matching(backend, stream, filters, since, progress=progress):
            group = _outcome(entry, stream), entry.key_id, entry.reason or entry.error_code
            counts[group] += 1
            last_seen[group] = max(last_seen.get(group, 0), entry.time)
            oldest = min(oldest, entry.time)
    totals = dict.fromkeys(OUTCOMES, 0)
    rows = []
    for group in sorted(counts, key=lambda one: (OUTCOMES.index(one[0]), -counts[one], str(one))):
        outcome, key_id, reason = group
        totals[outcome] += counts[group]
        rows.append(
            {
                "key_id": key_id,
                "outcome": outcome,
                "reason": reason,
                "count": counts[group],
                "last_seen": to_iso(last_seen[group]),
            }
        )
    return {
        "requests": counts.total(),
        **totals,
        "oldest": to_iso(oldest) if rows else None,
        "outcomes": rows,
    }


def _outcome(entry: Entry, stream: str) -> str:
    if entry.error_code:
        return "refused" if entry.enforced else "would_refuse"
    return "disconnected" if stream == "refused" and entry.status is None else "accepted"
