"""The part `pairs`: the parameters of a query or a form, decoded, sorted and joined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from pydantic import ConfigDict, Field

from signgate.schemes.common.bodies import Pair, escape_pairs
from signgate.schemes.definition.collation import collate


@dataclass(frozen=True, kw_only=True)
class Pairs:
    __pydantic_config__: ClassVar[ConfigDict] = {"extra": "forbid"}

    sources: Annotated[tuple[Literal["query", "form"], ...], Field(min_length=1)]
    equals: str = "="
    """Between a name and its value."""
    separator: str = "&"
    repeated: Literal["each", "distinct", "joined"] = "each"
    """Of a repeated name: every value, each different one, or all joined by commas as sent."""
    escape: bool = False
    """Percent-encode names and values, sparing only letters, digits and `-_.~`."""
    orders: Annotated[tuple[Literal["name", "text", "locale"], ...], Field(min_length=1)] = (
        "name",
    )
    """Each that a sender may use: by name and then value, by the whole pair, or as JavaScript."""
    without: tuple[str, ...] = ()
    """Names that are left out, besides the signature's own."""


def spellings(rule: Pairs, pairs: Sequence[Pair]) -> Iterator[bytes]:
    """One for each of the rule's orders."""
    left_out = {name.encode() for name in rule.without}
    pairs = [pair for pair in pairs if pair[0] not in left_out]
    if rule.repeated == "distinct":
        pairs = list(set(pairs))
    elif rule.repeated == "joined":
        values: dict[bytes, list[bytes]] = {}
        for name, value in pairs:
            values.setdefault(name, []).append(value)
        pairs = [(name, b",".join(each)) for name, each in values.items()]
    if rule.escape:
        pairs = escape_pairs(pairs)
    write = rule.equals.encode().join
    for order in rule.orders:
        ordered = sorted(pairs, key=write) if order == "text" else sorted(pairs)
        if order == "locale":
            ordered = _collated(ordered)
        yield rule.separator.encode().join(map(write, ordered))


def _collated(pairs: list[Pair]) -> list[Pair]:
    errors = "surrogateescape"
    texts = collate([(n.decode(errors=errors), v.decode(errors=errors)) for n, v in pairs])
    return [(n.encode(errors=errors), v.encode(errors=errors)) for n, v in texts or ()] or pairs
