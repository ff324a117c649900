"""Reads one cell as the value of a key's field."""

import json
import re
from typing import Any

from signgate.errors import ConfigurationError
from signgate.keys.key import SECRET_FIELDS
from signgate.keys.secrets import HAS_QUOTES, is_quoted

_LISTS = ("scopes", "allowed_ips", "allowed_origins", "allowed_accounts")
_IDS = ("id", "account_id")
_FLAGS = dict.fromkeys(("true", "t", "yes", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "0"), False
)
_SPREADSHEET_DAMAGE = re.compile(r'\d(?:[.,]\d+)?E\+\d+|=".*"|#[A-Z/0]+[?!]')
_PLACEHOLDERS = ("null", "none", "nil", "n/a", "na", "nan", "#n/a", "\\n", "undefined")
_MASK = re.compile(r"\*{3}|•{3}|…|\.{3}|^(?:x{6,}|-+|\W?(?:redacted|hidden|masked)\W?)$", re.I)
_BYTEA = re.compile(r"\\x(?:[0-9a-f]{2})+")
_ELEMENT = r'"(?:[^"\\]|\\.)*"|[^\s{}",\\]+(?: +[^\s{}",\\]+)*'
# Postgres writes the bounds first if the array does not start at 1.
_ARRAY = re.compile(
    rf"(?:\[-?\d+:-?\d+\]=)?\{{\s*((?:{_ELEMENT})(?:\s*,\s*(?:{_ELEMENT}))*)?\s*\}}"
)


def field_value(name: str, cell: Any) -> Any:
    """None for an empty cell."""
    if not isinstance(cell, str):
        return str(cell) if name in _IDS and type(cell) is int else cell
    text = cell.strip()
    if not text:
        return None
    if (name in _IDS or name in SECRET_FIELDS) and _SPREADSHEET_DAMAGE.fullmatch(cell):
        raise ConfigurationError(f"{name}: a spreadsheet has rewritten it; export it as plain text")
    if text.lower() in _PLACEHOLDERS and name != "name":
        raise ConfigurationError(f"{name}: holds a placeholder; leave it empty for no value")
    if name in SECRET_FIELDS:
        return whole_secret(name, cell)
    if name in _LISTS:
        return _list(name, text)
    if name == "metadata":
        return _json(name, text)
    if name in ("require_actor", "require_signing"):
        return _FLAGS.get(text.lower(), text)
    return text.lower() if name in ("mode", "environment", "status", "rsa_padding") else text


def whole_secret(name: str, text: str) -> str:
    """The text as it is, unless copying has plainly damaged it."""
    if _MASK.search(text):
        raise ConfigurationError(f"{name}: is masked or cut short; give the secret itself")
    if _BYTEA.fullmatch(text):
        raise ConfigurationError(
            f"{name}: is a Postgres bytea in hex; select convert_from(..., 'UTF8') instead"
        )
    if is_quoted(text):
        raise ConfigurationError(
            f"{name}: {HAS_QUOTES}; or, if they belong to it, store this key with KeyManager.add"
        )
    if text != text.strip() or not text.isprintable() or "\ufffd" in text:
        raise ConfigurationError(
            f"{name}: has whitespace at one end, or an invisible or damaged character. Remove "
            "it; or, if it belongs to the secret, store this key with KeyManager.add"
        )
    return text


def _list(name: str, text: str) -> Any:
    if array := _ARRAY.fullmatch(text):
        elements = re.findall(_ELEMENT, array[1] or "")
        if "NULL" in map(str.upper, elements):
            raise ConfigurationError(f"{name}: the array holds a NULL")
        return [re.sub(r'\\(.)|"', r"\1", element) for element in elements]
    if text.startswith("{"):
        raise ConfigurationError(f"{name}: is not a whole Postgres array, like {{read,write}}")
    if text.startswith("["):
        return _json(name, text)
    return [item for item in re.split(r"[\s,;|]+", text) if item]


def _json(name: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ConfigurationError(f"{name}: is not valid JSON") from None
