"""The objects of a JSON or JSON Lines file, each with the line on which it starts."""

import json
import re
from collections.abc import Iterator
from typing import Any

from signgate.errors import ConfigurationError

# After any title lines, which hold nothing that a header or a row of CSV would.
JSON_START = re.compile(r'(?:[^\n{\[,;\t|]*\n){0,20}\s*(?=\{\s*["}]|\[\s*[{\]])')
_GAP = re.compile(r"[\s,\ufeff]*")


def json_rows(text: str, start: int) -> Iterator[tuple[int, Any]]:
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
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError
    return dict(pairs)
