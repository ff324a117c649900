"""Timestamp formats. Every parser returns Unix seconds, or raises ValueError."""

import re
from collections.abc import Callable
from datetime import datetime
from email.utils import formatdate, parsedate_to_datetime
from typing import Literal, NamedTuple

from signgate.helpers.moments import to_iso

TimestampFormatName = Literal["unix", "unix_ms", "iso8601", "http_date"]

_is_iso = re.compile(
    rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d(?::?\d\d)?)"
).fullmatch
_is_http_date = re.compile(rb"\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT").fullmatch


class TimestampFormat(NamedTuple):
    description: str
    parse: Callable[[bytes], float]
    format: Callable[[float], str]


def _parse_unix(text: bytes) -> float:
    # float() alone would also take "nan" and "1e9". A leading zero may be another part's last byte.
    if not text.isdigit() or (text[0] == 0x30 and len(text) > 1):
        raise ValueError
    return float(text)


def _parse_iso(text: bytes) -> float:
    if not _is_iso(text):
        raise ValueError
    return datetime.fromisoformat(text.decode()).timestamp()


def _parse_http_date(text: bytes) -> float:
    if not _is_http_date(text):
        raise ValueError
    return parsedate_to_datetime(text.decode()).timestamp()


TIMESTAMP_FORMATS = {
    "unix": TimestampFormat("whole Unix seconds", _parse_unix, lambda now: str(int(now))),
    "unix_ms": TimestampFormat(
        "whole Unix milliseconds",
        lambda text: _parse_unix(text) / 1000,
        lambda now: str(int(now * 1000)),
    ),
    "iso8601": TimestampFormat(
        "ISO 8601 with a zone, like 2026-01-31T12:00:00Z",
        _parse_iso,
        lambda now: to_iso(now, "milliseconds"),
    ),
    "http_date": TimestampFormat(
        "an HTTP date, like Sat, 31 Jan 2026 12:00:00 GMT",
        _parse_http_date,
        lambda now: formatdate(now, usegmt=True),
    ),
}
