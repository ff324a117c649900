"""Rate limits as people write them."""

import re
from functools import lru_cache
from typing import NamedTuple

from signgate.errors import ConfigurationError

_UNIT_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_RATE = re.compile(r"([1-9][0-9]{0,9}) */ *(?:([1-9][0-9]{0,4}) *)?(second|minute|hour|day)s?")


class Rate(NamedTuple):
    limit: int
    period_ms: int


UNLIMITED = Rate(0, 0)


@lru_cache(maxsize=1024)
def parse_rate(text: str) -> Rate:
    cleaned = text.strip().lower()
    if cleaned == "off":
        return UNLIMITED
    match = _RATE.fullmatch(cleaned)
    if match is None:
        raise ConfigurationError(
            'rate_limit: write it like "120/minute" or "10/5seconds" (second, minute, hour, day), '
            'or "off"'
        )
    return Rate(int(match[1]), int(match[2] or 1) * _UNIT_SECONDS[match[3]] * 1000)
