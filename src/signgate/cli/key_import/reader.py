"""Turns the rows of a file into keys, or into one error that lists what is wrong."""

from collections.abc import Mapping
from typing import Any

from signgate.cli.key_import.columns import Columns
from signgate.cli.key_import.dates import Dates
from signgate.cli.key_import.json_rows import JSON_START, json_rows
from signgate.cli.key_import.table_rows import table_rows
from signgate.cli.key_import.values import field_value
from signgate.errors import ConfigurationError
from signgate.helpers.progress import Progress
from signgate.keys.key import Key
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.presets.loading import check_fit

_MAX_ERRORS = 20


def read_keys(
    text: str,
    *,
    columns: Columns | None = None,
    defaults: Mapping[str, Any] | None = None,
    schemes: Mapping[str, BaseScheme] | None = None,
    progress: Progress | None = None,
) -> list[Key]:
    """`defaults` fill the fields that a row leaves empty."""
    columns, progress = columns or Columns(), progress or Progress()
    json_start = JSON_START.match(text)
    rows = json_rows(text, json_start.end()) if json_start else table_rows(text, columns)
    filled, problems = [], []
    for line, row in progress.over("Reading the file", rows):
        try:
            filled.append((line, {**(defaults or {}), **_fields(row, columns)}))
        except ConfigurationError as error:
            problems.append((line, str(error)))
    dates = Dates(fields for _, fields in filled)
    keys: dict[str, tuple[int, Key]] = {}
    for line, fields in progress.over("Checking keys", filled):
        try:
            key = _key(fields | dates.in_iso(fields), schemes or {})
            if key.id in keys:
                raise ConfigurationError(f"id: the same as on line {keys[key.id][0]}")
            keys[key.id] = line, key
        except ConfigurationError as error:
            problems.append((line, str(error)))
    if errors := [f"line {line}: {problem}" for line, problem in sorted(problems)]:
        more = [f"and {len(errors) - _MAX_ERRORS} more"] * (len(errors) > _MAX_ERRORS)
        raise ConfigurationError("\n".join(["nothing was imported:", *errors[:_MAX_ERRORS], *more]))
    if not keys:
        raise ConfigurationError("the file holds no keys")
    return [key for _, key in keys.values()]


def _fields(row: Any, columns: Columns) -> dict[str, Any]:
    if isinstance(row, ConfigurationError):
        raise row
    if not isinstance(row, dict):
        raise ConfigurationError("expected an object with id and secret")
    fields = {
        name: value
        for column, name in columns.fields_of(tuple(row)).items()
        if (value := field_value(name, row[column])) is not None
    }
    for name in ("id", "public_key" if "public_key" in fields else "secret"):
        if name not in fields:
            raise ConfigurationError(f"{name}: is missing")
    return fields


def _key(fields: dict[str, Any], schemes: Mapping[str, BaseScheme]) -> Key:
    name = fields.get("scheme")
    if not isinstance(name, str):
        return Key(**fields)
    scheme = schemes.get(name) or schemes.get(name.lower())
    if scheme is None:
        raise ConfigurationError(
            "scheme: is neither a preset nor one named by --scheme or the settings. "
            "`signgate schemes` lists the presets"
        )
    fields["scheme"] = scheme.name
    key = Key(**fields)
    check_fit(key, scheme)
    return key
