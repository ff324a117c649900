"""Dates as spreadsheets write them, such as 31/01/2031. A column shows which number is the day."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from signgate.errors import ConfigurationError
from signgate.keys.key import TIME_FIELDS

_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4})", re.ASCII)


class _Date(NamedTuple):
    field: str
    separator: str
    first: int
    second: int
    year: int


class Dates:
    def __init__(self, rows: Iterable[Mapping[str, Any]]) -> None:
        # Dates that are written with other separators may have come from another country.
        self._day_is_first: defaultdict[tuple[str, str], set[bool]] = defaultdict(set)
        for field, separator, first, second, _ in chain.from_iterable(map(_dates_in, rows)):
            if min(first, second) <= 12 < max(first, second) <= 31:
                self._day_is_first[field, separator].add(first > 12)

    def in_iso(self, row: Mapping[str, Any]) -> dict[str, str]:
        return {date.field: self._read(*date) for date in _dates_in(row)}

    def _read(self, field: str, separator: str, first: int, second: int, year: int) -> str:
        orders = self._day_is_first[field, separator]
        if len(orders) > 1:
            raise ConfigurationError(
                f"{field}: some dates in this column have the day first, and some the month. "
                "Write them like 2030-01-31"
            )
        if not orders and first != second and max(first, second) <= 12:
            raise ConfigurationError(
                f"{field}: is ambiguous, since no date like it in this column shows whether the "
                "day or the month comes first. Write them like 2030-01-31"
            )
        day, month = (first, second) if True in orders else (second, first)
        return f"{year:04}-{month:02}-{day:02}"


def _dates_in(row: Mapping[str, Any]) -> Iterator[_Date]:
    for field in TIME_FIELDS:
        if field in row and (found := _DATE.fullmatch(str(row[field]))):
            yield _Date(field, found[2], int(found[1]), int(found[3]), int(found[4]))
