"""Dates as spreadsheets write them, such as 31/01/2031. A column shows which number is the day."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from signgate.errors import ConfigurationError
from signgate.keys.key import TIME_FIELDS

_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4})", re.ASCII)


class Dates:
    def __init__(self, rows: Iterable[Mapping[str, Any]]) -> None:
        self._day_is_first: dict[str, set[bool]] = {name: set() for name in TIME_FIELDS}
        for row in rows:
            for name, (first, second, _) in _dates_in(row).items():
                if min(first, second) <= 12 < max(first, second) <= 31:
                    self._day_is_first[name].add(first > 12)

    def in_iso(self, row: Mapping[str, Any]) -> dict[str, str]:
        return {name: self._read(name, *date) for name, date in _dates_in(row).items()}

    def _read(self, name: str, first: int, second: int, year: int) -> str:
        orders = self._day_is_first[name]
        if len(orders) > 1:
            raise ConfigurationError(
                f"{name}: some dates in this column have the day first, and some the month. "
                "Write them like 2030-01-31"
            )
        if not orders and first != second and max(first, second) <= 12:
            raise ConfigurationError(
                f"{name}: is ambiguous, since no date in this column shows whether the day or "
                "the month comes first. Write them like 2030-01-31"
            )
        day, month = (first, second) if True in orders else (second, first)
        return f"{year:04}-{month:02}-{day:02}"


def _dates_in(row: Mapping[str, Any]) -> dict[str, tuple[int, int, int]]:
    found = {name: _DATE.fullmatch(str(row[name])) for name in TIME_FIELDS if name in row}
    return {name: (int(m[1]), int(m[3]), int(m[4])) for name, m in found.items() if m}
