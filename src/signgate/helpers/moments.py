"""Points in time: Unix seconds inside, ISO 8601 in UTC for people."""

import math
import re
from datetime import UTC, date, datetime

from signgate.errors import ConfigurationError

_YEAR_1973 = 100_000_000
_YEAR_9999 = 253_402_300_799
_DURATION = re.compile(r"(\d{1,9})([smhd])")
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def to_iso(seconds: float, timespec: str = "seconds") -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def to_seconds(field: str, value: object) -> float:
    """Read Unix seconds, a datetime or ISO 8601 text. A bare date means midnight UTC."""
    if isinstance(value, str):
        value = _from_text(field, value.strip())
    if isinstance(value, datetime):
        if value.tzinfo is None:
            raise ConfigurationError(f"{field}: the time has no zone; add one, such as Z for UTC")
        value = value.timestamp()
    elif isinstance(value, date):
        value = datetime(value.year, value.month, value.day, tzinfo=UTC).timestamp()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ConfigurationError(
            f"{field}: write 2030-01-31, 2030-01-31T12:00:00Z or a number of Unix seconds"
        )
    if not (0 <= value <= _YEAR_9999 and math.isfinite(value)):
        raise ConfigurationError(f"{field}: out of range; Unix time is in seconds here")
    return float(value)


def duration(field: str, text: str) -> int:
    match = _DURATION.fullmatch(f"{text}s" if text.isdecimal() else text)
    if match is None:
        raise ConfigurationError(f"{field}: write a duration like 90s, 15m, 24h or 30d")
    return int(match[1]) * _UNIT_SECONDS[match[2]]


def moment(field: str, text: str, now: float, direction: int = 1) -> float:
    """A date or time, or a duration from `now`: forwards for 1, backwards for -1."""
    if _DURATION.fullmatch(text):
        return now + direction * duration(field, text)
    try:
        return to_seconds(field, text)
    except ConfigurationError as error:
        raise ConfigurationError(f"{error}; or a duration like 90d") from None


def _from_text(field: str, text: str) -> date | float | None:
    # A date has 8 digits. Python 3.11 would also read 10 as one, ignoring the last two.
    is_number = text.replace(".", "", 1).isdecimal() and len(text) != 8
    if is_number and float(text) < _YEAR_1973:
        raise ConfigurationError(f"{field}: is too small for Unix seconds; write a date")
    for parse in (float,) if is_number else (date.fromisoformat, datetime.fromisoformat):
        try:
            return parse(text)
        except ValueError:
            continue
    return None
