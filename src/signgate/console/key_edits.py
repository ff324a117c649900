"""The form that edits a key: what it shows, and what has been typed over that."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from signgate.errors import ConfigurationError
from signgate.helpers.moments import moment, to_iso
from signgate.keys.key import Key


def editable(key: Key) -> dict[str, str]:
    return {
        "scopes": ", ".join(key.scopes),
        "allowed_ips": ", ".join(key.allowed_ips),
        "expires_at": to_iso(key.expires_at) if isinstance(key.expires_at, float) else "",
        "rate_limit": key.rate_limit or "",
    }


def changes_in(form: Mapping[str, str], key: Key, now: float) -> dict[str, Any]:
    """The form repeats what it showed, so that an old page cannot undo a change made since."""
    readers: dict[str, Callable[[str], Any]] = {
        "scopes": lambda text: _scopes(text, key),
        "allowed_ips": words,
        "expires_at": lambda text: moment("expires_at", text, now) if text else None,
        "rate_limit": lambda text: text or None,
    }
    changes = {}
    for name, stored in editable(key).items():
        typed, shown = (form.get(one, "").strip() for one in (name, f"shown_{name}"))
        if typed == shown:
            continue
        if shown != stored.strip():
            raise ConfigurationError(f"{name}: has changed since this page was loaded. Reload it")
        changes[name] = readers[name](typed)
    return changes


def words(text: str) -> list[str]:
    return re.findall(r"[^\s,]+", text)


def _scopes(text: str, key: Key) -> list[str]:
    """A scope of the key's stays whole, though it has a space or a comma in it."""
    own = map(re.escape, sorted(key.scopes, key=len, reverse=True))
    return re.findall("|".join([*(rf"{one}(?![^\s,])" for one in own), r"[^\s,]+"]), text)
