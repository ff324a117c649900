"""Which field of a key each column holds, and how to name a column without showing a secret."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from signgate.errors import ConfigurationError, unknown_choice
from signgate.keys.key import FIELD_NAMES

_OTHER_NAMES = {
    "id": "key_id api_key_id access_key_id api_key access_key client_id consumer_key",
    "secret": (
        "secret_key api_secret api_key_secret signing_secret shared_secret hmac_secret "
        "webhook_secret secret_access_key client_secret consumer_secret"
    ),
    "account_id": "account",
    "scopes": "scope",
    "mode": "auth_mode",
    "expires_at": "expires",
}
_NAME = re.compile(r"[A-Za-z _-]{1,24}")
_COMMON_WORDS = frozenset(
    re.findall(r"[a-z]+", " ".join([*FIELD_NAMES, *_OTHER_NAMES.values()]))
    + "active app code created credential customer date description email enabled ident "  # noqa: SIM905
    "identifier label login merchant note notes org owner partner pass password permissions "
    "private public ref role roles tenant token type updated user username uuid value".split()
)


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


_FIELDS = {plain(name): name for name in FIELD_NAMES} | {
    plain(other): name for name, others in _OTHER_NAMES.items() for other in others.split()
}


class Columns:
    def __init__(self, mappings: Iterable[str] = (), ignored: Iterable[str] = ()) -> None:
        """Each of `mappings` is like `COLUMN=FIELD`."""
        self._fields = _FIELDS | dict(map(_mapping, mappings))
        self._ignored = set(map(plain, ignored))
        self.fields_of = lru_cache(64)(self._fields_of)

    def is_header(self, names: Iterable[str]) -> bool:
        fields = {self._fields.get(plain(name)) for name in names}
        return "id" in fields and ("secret" in fields or "public_key" in fields)

    def _fields_of(self, names: tuple[str, ...]) -> dict[str, str]:
        """The field of each column that is not ignored."""
        columns: dict[str, str] = {}
        for name in names:
            if plain(name) in self._ignored:
                continue
            field = self._fields.get(plain(name))
            # A misspelt restriction must not be dropped silently.
            if field is None:
                raise ConfigurationError(
                    f"{_shown(name)} is unknown, among {', '.join(map(_shown, names))}. Pass "
                    f"--map COLUMN=FIELD or --ignore COLUMN. Fields: {', '.join(FIELD_NAMES)}"
                )
            if field in columns:
                raise ConfigurationError(
                    f"{field}: is given twice, by {_shown(columns[field])} and {_shown(name)}. "
                    "Pass --map COLUMN=FIELD or --ignore COLUMN for one of them"
                )
            columns[field] = name
        return {name: field for field, name in columns.items()}


def _mapping(text: str) -> tuple[str, str]:
    column, _, field = text.rpartition("=")
    if not plain(column):
        raise ConfigurationError("--map: write COLUMN=FIELD, such as token=secret")
    if plain(field) not in _FIELDS:
        raise unknown_choice("--map takes COLUMN=FIELD, and the field", field, FIELD_NAMES)
    return plain(column), _FIELDS[plain(field)]


def _shown(name: str) -> str:
    return repr(name.strip()) if _NAME.fullmatch(name.strip()) else "a name that is not shown"


def no_header(first: Sequence[str], below: Sequence[Sequence[str]]) -> ConfigurationError:
    """Lists the first row's cells. That row may be a key, so only what reads as a name is shown."""
    names = [cell.strip() for cell in first]
    common = [bool(_NAME.fullmatch(name)) and _is_common(name) for name in names]
    is_header = bool(below) and any(common) and all(_NAME.fullmatch(name) for name in names if name)
    shown = []
    for index, name in enumerate(names):
        values = [row[index].strip() for row in below if index < len(row)]
        stands_out = is_header and not any(map(_NAME.fullmatch, values))
        shown.append(repr(name) if common[index] or stands_out else "(not shown)")
    found = (
        f"The columns found are {', '.join(shown)}. Say which is which, as in "
        "--map COLUMN=id --map COLUMN=secret"
        if any(common)
        else "Its first line must name the columns"
    )
    return ConfigurationError(
        "the file is neither JSON, nor a table with the columns id and secret (or public_key). "
        + found
    )


def _is_common(name: str) -> bool:
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    return plain(name) in _FIELDS or (bool(words) and words <= _COMMON_WORDS)
