"""The order of JavaScript's `localeCompare`: the Unicode root collation.

Beyond ASCII, that order differs from one release of Node to the next, and from the table that we
have. So there is a best guess, and then the orders nearest to it. Accepting another order loses
nothing: it signs the same pairs.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import islice
from typing import Any

# The general algorithm is slow and anyone who knows a key id can ask for it.
MAX_NON_ASCII_CHARACTERS = 1024
MAX_MOVES = 128

_MAX_NEIGHBOUR_DISTANCE = 0x200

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


def likely_orders(pairs: list[tuple[str, str]]) -> Iterator[list[tuple[str, str]]]:
    """The best guess, then those that move one pair that is not ASCII, then two, and so on."""
    guess = collate(pairs)
    if guess is None:
        return
    yield guess
    seen = {tuple(guess)}
    waiting = deque(seen)
    for order in islice(_moves(waiting), MAX_MOVES):
        if order not in seen:
            seen.add(order)
            waiting.append(order)
            yield list(order)


def _moves(waiting: deque[tuple[tuple[str, str], ...]]) -> Iterator[tuple[tuple[str, str], ...]]:
    while waiting:
        order = waiting.popleft()
        uses = Counter(name for name, _ in order)
        for index, (name, value) in enumerate(order):
            if name.isascii() and (value.isascii() or uses[name] == 1):
                continue
            rest = order[:index] + order[index + 1 :]
            for place, other in enumerate(order):
                # A value decides only among pairs of one name.
                if place != index and (other[0] == name or not name.isascii()):
                    yield (*rest[:place], (name, value), *rest[place:])


def _ascii_weights(text: str) -> tuple[str, str]:
    return text.translate(_WEIGHTS), text.translate(_CASES)


@cache
def _collator() -> Any:
    from pyuca.collator import Collator_10_0_0  # Reads a 2 MB table, so not before it is needed.

    collator = Collator_10_0_0()
    after_all_letters = collator.implicit_weight

    def weight_of_unlisted(code: int) -> Any:
        """A symbol newer than the table, such as an emoji, sorts next to an older neighbour."""
        if 0x1F000 <= code < 0x1FC00 or 0x2000 <= code < 0x2E80:
            for older in range(code - 1, code - _MAX_NEIGHBOUR_DISTANCE, -1):
                _, elements, _ = collator.table.find_prefix([older])
                if elements:
                    return [*elements, [0x10000 + code, 0, 0]]
        return after_all_letters(code)

    collator.implicit_weight = lru_cache(4096)(weight_of_unlisted)
    return collator
