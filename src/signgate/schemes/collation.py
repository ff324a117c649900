"""The order of JavaScript's `localeCompare`: the Unicode root collation."""

from collections.abc import Callable
from functools import cache
from typing import Any

# The general algorithm is slow and anyone who knows a key id can ask for it.
MAX_NON_ASCII_CHARACTERS = 1024

_ORDER = "\t\n\v\f\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$0123456789abcdefghijklmnopqrstuvwxyz"
_IGNORED = {code: None for code in range(128) if chr(code).lower() not in _ORDER}
_WEIGHTS = _IGNORED | {
    code: _ORDER.index(chr(code).lower()) for code in range(128) if code not in _IGNORED
}
_CASES = _IGNORED | {code: int(chr(code).isupper()) for code in range(128) if code not in _IGNORED}


def collate(pairs: list[tuple[str, str]]) -> list[tuple[str, str]] | None:
    """Sort by name, then value. None when that would cost too much."""
    names = [name for name, _ in pairs]
    ties = len(set(names)) < len(names)
    compared = "".join(name + value for name, value in pairs) if ties else "".join(names)
    if compared.isascii():
        weigh: Callable[[str], Any] = _ascii_weights
    elif len(compared) <= MAX_NON_ASCII_CHARACTERS:
        weigh = _collator().sort_key
    else:
        return None
    return sorted(pairs, key=lambda pair: (weigh(pair[0]), weigh(pair[1]) if ties else ()))


def _ascii_weights(text: str) -> tuple[str, str]:
    return text.translate(_WEIGHTS), text.translate(_CASES)


@cache
def _collator() -> Any:
    from pyuca import Collator  # Reads a 2 MB table, so not before it is needed.

    return Collator()
