"""The rows of a table, each with its line: CSV, or what a database's client prints.

psql's plain output hides a space at the end of a secret, and cannot hold a value of several lines.
The backslash escapes of COPY are undone only in a file that has its mark for NULL, since it
otherwise looks like any file with tabs.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from signgate.cli.key_import.columns import Columns, no_header, plain
from signgate.errors import ConfigurationError

Cells = Iterator[tuple[int, list[str]]]
Row = tuple[int, dict[str, str] | ConfigurationError]

_MAX_TITLE_LINES = 20
_DELIMITERS = ",;\t|"
_RULE = re.compile(r"[-+|─┼┌┬┐├┤└┴┘]*[-─]{3}[-+|─┼┌┬┐├┤└┴┘]*")
_BAR = re.compile(r" [|│](?: |$)")
_FOOTER = re.compile(r"\(\d+ rows?\)|\d+ rows? in set.*")
_RECORD = re.compile(r"[-─]\[ RECORD \d+ \]")
_COPY_NULL = re.compile(r"(?:^|\t)\\N(?:\t|\r?$)", re.M)
_COPY_ESCAPES = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v"}


def table_rows(text: str, columns: Columns) -> Iterator[Row]:
    lines = io.StringIO(text, newline="").readlines()
    if any(map(_RECORD.match, lines[:_MAX_TITLE_LINES])):
        yield from _expanded_rows(lines)
        return
    rows = _from_header(lines, columns)
    line, header = next(rows)
    names = [name.strip() for name in header]
    try:
        columns.fields_of(tuple(filter(None, names)))
    except ConfigurationError as error:
        raise ConfigurationError(f"line {line}: {error}") from None
    repeated = [*map(plain, names)]
    for line, cells in rows:
        is_footer = len(cells) == 1 and _FOOTER.fullmatch(cells[0].strip())
        is_header = cells and plain(cells[0]) == repeated[0] and [*map(plain, cells)] == repeated
        if "".join(cells).strip() and not is_footer and not is_header:
            yield line, _named_cells(names, cells)


def _from_header(lines: list[str], columns: Columns) -> Cells:
    """The header, and the rows after it."""
    samples = []
    for start in range(min(len(lines), _MAX_TITLE_LINES)):
        top = lines[: start + _MAX_TITLE_LINES]
        for delimiter in _DELIMITERS:
            sample: list[list[str]] = []
            with suppress(ConfigurationError):
                sample += (cells for _, cells in islice(_cells(top, start, delimiter), 5))
            if sample and columns.is_header(sample[0]):
                return _cells(lines, start, delimiter)
            samples += [sample] if sample else []
    # A title has fewer cells than the table beneath it.
    first, *below = max(samples, key=lambda sample: len(sample[0]), default=[[]])
    raise no_header(first, [row for row in below if len(row) > 1])


def _cells(lines: list[str], start: int, delimiter: str) -> Cells:
    if delimiter == "|" and _RULE.fullmatch("".join(lines[start + 1 : start + 2]).strip()):
        return _aligned_cells(lines, start)
    if delimiter == "\t" and "\t" in lines[start] and any(map(_COPY_NULL.search, lines)):
        return _copy_cells(lines, start)
    return _csv_cells(lines, start, delimiter)


def _csv_cells(lines: list[str], start: int, delimiter: str) -> Cells:
    padded = f"{delimiter} " in lines[start]
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=padded, strict=True)
    line = start + 1
    try:
        for cells in reader:
            yield line, cells
            line = start + 1 + reader.line_num
    except csv.Error:
        raise ConfigurationError(f"line {line}: a quote is stray or never closed") from None


def _aligned_cells(lines: list[str], start: int) -> Cells:
    """psql's usual output, and mysql's: padded cells between bars, and a rule under the header."""
    is_framed = lines[start].startswith(("|", "│"))
    for line, text in _numbered(lines, start):
        if not _RULE.fullmatch(text.strip()):
            inside = text.rstrip()[2:-1] if is_framed and " " in text[1:2] else text
            yield line, [cell.rstrip(" ") for cell in _BAR.split(inside.removeprefix(" "))]


def _copy_cells(lines: list[str], start: int) -> Cells:
    """Postgres's COPY with no format: tabs, backslash escapes, and \\N for no value."""

    def unescaped(cell: str) -> str:
        return re.sub(r"\\(.)", lambda match: _COPY_ESCAPES.get(match[1], match[1]), cell)

    for line, text in _numbered(lines, start):
        yield line, ["" if cell == "\\N" else unescaped(cell) for cell in text.split("\t")]


def _expanded_rows(lines: list[str]) -> Iterable[Row]:
    """`psql -x`: a block for each row, with a line for each column."""
    rows: list[tuple[int, dict[str, str]]] = []
    for line, text in _numbered(lines, 0):
        if _RECORD.match(text):
            rows.append((line, {}))
        elif rows and text.strip() and not _FOOTER.fullmatch(text):
            name, *value = _BAR.split(text, maxsplit=1)
            if not (value and name.strip()) or name.strip() in rows[-1][1]:
                raise ConfigurationError(f"line {line}: is not a new column; use psql --csv")
            rows[-1][1][name.strip()] = value[0]
    if rows[-1][1].keys() != rows[0][1].keys():
        raise ConfigurationError(f"line {rows[-1][0]}: this record lacks columns of the first")
    return rows


def _numbered(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    return enumerate((text.rstrip("\r\n") for text in lines[start:]), start + 1)


def _named_cells(names: Sequence[str], cells: list[str]) -> dict[str, str] | ConfigurationError:
    unnamed = [cell for index, cell in enumerate(cells) if index >= len(names) or not names[index]]
    if any(cell.strip() for cell in unnamed):
        return ConfigurationError(
            "has a value with no column; quote values that hold the separator"
        )
    if len(cells) < len(names) and any(names[len(cells) :]):
        # A cut-off row might have lost a restriction, or the end of its secret.
        return ConfigurationError(f"has {len(cells)} values for {len(names)} columns")
    return {name: cell for name, cell in zip(names, cells, strict=False) if name}
