"""Judges a Redis server's clock and settings, from its INFO."""

from collections.abc import Iterator
from typing import Any

from signgate.stores.interface import Finding

_CLOCK_WARNING_SECONDS = 2
_CLOCK_ERROR_SECONDS = 15


def review_server(reports: list[dict[str, Any]], clock_offset: float) -> list[Finding]:
    findings = [_review_clock(clock_offset)]
    if not reports:
        advice = (
            "INFO is not allowed, so check by hand that maxmemory-policy is noeviction and "
            "appendonly is yes, or grant this user +info."
        )
        findings.append(Finding("warning", "redis", advice))
    findings.extend(finding for report in reports for finding in _review_settings(report))
    return list(dict.fromkeys(findings))


def _review_clock(offset: float) -> Finding:
    if abs(offset) < _CLOCK_WARNING_SECONDS:
        return Finding("ok", "clock", f"Within {_CLOCK_WARNING_SECONDS} s of Redis's.")
    return Finding(
        "warning" if abs(offset) < _CLOCK_ERROR_SECONDS else "error",
        "clock",
        f"This host is {abs(offset):.0f} s {'ahead of' if offset > 0 else 'behind'} Redis. "
        "Run NTP on every host.",
    )


def _review_settings(info: dict[str, Any]) -> Iterator[Finding]:
    policy = info.get("maxmemory_policy", "unknown")
    if policy == "noeviction":
        yield Finding("ok", "eviction", "maxmemory-policy is noeviction.")
    else:
        yield Finding(
            "error",
            "eviction",
            f"maxmemory-policy is {policy}, so a full Redis forgets spent requests and they can "
            "be replayed. Set: maxmemory-policy noeviction",
        )
    if info.get("aof_enabled"):
        yield Finding("ok", "persistence", "The append-only file is on.")
    else:
        yield Finding(
            "warning",
            "persistence",
            "The append-only file is off, so a restart loses recent keys, revocations, spent "
            "requests and idempotency records. Set: appendonly yes",
        )
    if info.get("maxmemory") and info["used_memory"] > 0.9 * info["maxmemory"]:
        yield Finding(
            "warning",
            "memory",
            "Over 90% of maxmemory is in use, and a full Redis means 503s. Raise it.",
        )
