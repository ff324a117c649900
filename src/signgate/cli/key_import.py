"""Reads existing keys from CSV, JSON or JSON Lines, as people really save them.

Errors name a line and a field, never a value: in a row whose columns have slipped, any value
may be a secret.
"""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from signgate.errors import ConfigurationError
from signgate.keys.key import FIELD_NAMES, SECRET_FIELDS, Key
from signgate.schemes.base import BaseScheme
from signgate.schemes.loading import check_fit

Row = tuple[int, Any]

_MAX_ERRORS = 20
_MAX_TITLE_LINES = 20
_LISTS = ("scopes", "allowed_ips", "allowed_origins", "allowed_accounts")
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_COLUMNS = {name.replace("_", ""): name for name in FIELD_NAMES} | {
    "keyid": "id",
    "apikeyid": "id",
    "accesskeyid": "id",
    "secretkey": "secret",
    "apisecret": "secret",
    "signingsecret": "secret",
    "account": "account_id",
    "scope": "scopes",
    "authmode": "mode",
    "expires": "expires_at",
}
_SPREADSHEET_DAMAGE = re.compile(r'\d(?:[.,]\d+)?E\+\d+|=".*"|#[A-Z/0]+[?!]')
_PLACEHOLDERS = ("null", "none", "nil", "n/a", "na", "nan", "#n/a", "\\n", "undefined")
_MASK = re.compile(r".*(?:\*{3}|•{3}|…|\.{3}).*|x{6,}|-+|\W?(?:redacted|hidden|masked)\W?", re.I)
# After any title lines, which hold nothing that a header or a row of CSV would.
_JSON_START = re.compile(r'(?:[^\n{\[,;\t|]*\n){0,20}\s*(?=\{\s*["}]|\[\s*[{\]])')


def read_keys(
    text: str,
    *,
    scheme: str | None = None,
    schemes: Mapping[str, BaseScheme] | None = None,
    ignore: frozenset[str] = frozenset(),
) -> list[Key]:
    """Every key in the text, or one error that lists what is wrong. `ignore` names columns."""
    ignored = {_plain(name) for name in ignore}
    json_start = _JSON_START.match(text)
    keys: dict[str, tuple[int, Key]] = {}
    errors = []
    for line, row in _json_rows(text, json_start.end()) if json_start else _csv_rows(text, ignored):
        try:
            key = _bound(_key(row, scheme, ignored), schemes or {})
            if key.id in keys:
                raise ConfigurationError(f"id: the same as on line {keys[key.id][0]}")
            keys[key.id] = line, key
        except ConfigurationError as error:
            errors.append(f"line {line}: {error}")
    if errors:
        more = [f"and {len(errors) - _MAX_ERRORS} more"] * (len(errors) > _MAX_ERRORS)
        raise ConfigurationError("\n".join(["nothing was imported:", *errors[:_MAX_ERRORS], *more]))
    if not keys:
        raise ConfigurationError("the file holds no keys")
    return [key for _, key in keys.values()]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _json_rows(text: str, start: int) -> Iterator[Row]:
    """Objects in an array, in `{"keys": [...]}` or `{"data": [...]}`, or one after another."""
    decoder = json.JSONDecoder(object_pairs_hook=_object)
    opening = re.compile(r'(\{\s*"(?:keys|data)"\s*:\s*)?\[').match(text, start)
    position = opening.end() if opening else start
    line, counted = 1, 0
    while True:
        position = _skip(text, position)
        line, counted = line + text.count("\n", counted, position), position
        if _is_the_end(text, position, opening):
            return
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise ConfigurationError(f"line {error.lineno}: not valid JSON ({error.msg})") from None
        except (ValueError, RecursionError):
            raise ConfigurationError(
                f"line {line}: a name is repeated, or a value is too large"
            ) from None
        yield line, value


def _is_the_end(text: str, position: int, opening: re.Match[str] | None) -> bool:
    if opening is None:
        return position == len(text)
    if not text.startswith("]", position):
        return False
    rest = text[position + 1 :]
    if not opening[1]:
        return not rest.strip()
    # Only paging details may follow. Anything else might hold keys, which would be lost.
    try:
        return bool(json.loads('{"meta": 0' + rest.strip()).keys() <= {"meta", "pagination"})
    except (ValueError, RecursionError):
        return False


def _skip(text: str, position: int) -> int:
    gap = re.compile(r"[\s,\ufeff]*").match(text, position)
    return gap.end() if gap else position


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError
    return dict(pairs)


def _csv_rows(text: str, ignored: set[str]) -> Iterator[Row]:
    lines = io.StringIO(text, newline="").readlines()
    start, delimiter, padded, header = _find_header(lines)
    for number, name in enumerate(header, 1):
        if name.strip() and _plain(name) not in ignored and _plain(name) not in _COLUMNS:
            raise ConfigurationError(f"line {start + 1}: {_unknown_field(name)}")
        if name.strip() and name in header[: number - 1]:
            raise ConfigurationError(f"line {start + 1}: column {number} repeats a name")
    reader = csv.reader(
        lines[start + 1 :], delimiter=delimiter, skipinitialspace=padded, strict=True
    )
    line, names = start + 2, [*map(_plain, header)]
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells) and [*map(_plain, cells)] != names:
                yield line, _named_cells(header, cells)
            line = start + 2 + reader.line_num
    except csv.Error:
        raise ConfigurationError(f"line {line}: a quote is stray or never closed") from None


def _named_cells(header: list[str], cells: list[str]) -> dict[str, str] | ConfigurationError:
    names = [name.strip() for name in header]
    unnamed = [cell for index, cell in enumerate(cells) if index >= len(names) or not names[index]]
    if any(cell.strip() for cell in unnamed):
        return ConfigurationError(
            "has a value with no column; quote values that hold the separator"
        )
    if len(cells) < len(names) and any(names[len(cells) :]):
        # A cut-off row might have lost a restriction, or the end of its secret.
        return ConfigurationError(f"has {len(cells)} values for {len(names)} columns")
    return {name: cell for name, cell in zip(names, cells, strict=False) if name}


def _find_header(lines: list[str]) -> tuple[int, str, bool, list[str]]:
    """Its index, the delimiter, whether a space follows each delimiter, and its names."""
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in ",;\t|":
            padded = f"{delimiter} " in line
            try:
                names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=padded), [])
            except csv.Error:
                continue
            if {"id", "secret"} <= {_COLUMNS.get(_plain(name)) for name in names}:
                return index, delimiter, padded, names
    raise ConfigurationError("the file is neither JSON, nor CSV with the columns id and secret")


def _unknown_field(name: str) -> str:
    # A misspelt restriction must not be dropped silently. A name that looks random is not shown.
    shown = repr(name.strip()) if re.fullmatch(r"[A-Za-z _-]{1,24}", name) else "a name"
    return f"{shown} is unknown; rename it or use --ignore. Fields: {', '.join(FIELD_NAMES)}"


def _key(row: Any, scheme: str | None, ignored: set[str]) -> Key:
    if isinstance(row, ConfigurationError):
        raise row
    if not isinstance(row, Mapping):
        raise ConfigurationError("expected an object with id and secret")
    fields: dict[str, Any] = {}
    for given, value in row.items():
        if _plain(given) in ignored:
            continue
        name = _COLUMNS.get(_plain(given))
        if name is None:
            raise ConfigurationError(_unknown_field(given))
        if name in fields:
            raise ConfigurationError(f"{name}: is given twice")
        fields[name] = _from_text(name, value) if isinstance(value, str) else value
    fields = {name: value for name, value in fields.items() if value is not None}
    for name in ("id", "secret"):
        if name not in fields:
            raise ConfigurationError(f"{name}: is missing")
    return Key(**{"scheme": scheme, **fields})


def _bound(key: Key, schemes: Mapping[str, BaseScheme]) -> Key:
    if key.scheme is None:
        return key
    scheme = schemes.get(key.scheme) or schemes.get(key.scheme.lower())
    if scheme is None:
        raise ConfigurationError(
            "scheme: is neither a preset nor one named by --scheme or the settings. "
            f"Choices: {', '.join(schemes)}"
        )
    check_fit(key, scheme)
    return key if key.scheme == scheme.name else replace(key, scheme=scheme.name)


def _from_text(name: str, text: str) -> Any:
    if not text.strip():
        return None
    if name in ("id", "account_id", *SECRET_FIELDS) and _SPREADSHEET_DAMAGE.fullmatch(text):
        raise ConfigurationError(f"{name}: a spreadsheet has rewritten it; export it as plain text")
    if text.strip().lower() in _PLACEHOLDERS and name != "name":
        raise ConfigurationError(f"{name}: holds a placeholder; leave it empty for no value")
    if name in SECRET_FIELDS:
        if _MASK.fullmatch(text):
            raise ConfigurationError(f"{name}: is masked or cut short; export the secret itself")
        if text != text.strip() or not text.isprintable() or "\ufffd" in text:
            raise ConfigurationError(
                f"{name}: has whitespace at one end, or an invisible or damaged character. Remove "
                "it; or, if it belongs to the secret, store this key with KeyManager.add"
            )
        return text
    text = text.strip()
    if name == "metadata" or (name in _LISTS and text.startswith("[")):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise ConfigurationError(f"{name}: is not valid JSON") from None
    if name in _LISTS:
        return [item for item in re.split(r"[\s,;|]+", text) if item]
    if name in ("require_actor", "require_signing"):
        return _FLAGS.get(text.lower(), text)
    return text.lower() if name in ("mode", "environment", "status") else text
