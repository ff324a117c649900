"""Query rules. Each gives the spellings that a client may have signed, the usual one first."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Literal
from urllib.parse import parse_qsl, urlencode

from signgate.errors import Refusal
from signgate.schemes.common.bodies import MAX_PAIRS
from signgate.schemes.definition.collation import likely_orders

QueryRuleName = Literal[
    "as_sent", "as_sent_or_respelt", "sorted", "normalized", "normalized_or_javascript", "unsigned"
]

# Pairs that decoding and encoding again would not change.
_is_plain = re.compile(rb"[\w.-]*=[\w.-]*(?:&[\w.-]*=[\w.-]*)*").fullmatch


def _as_sent_or_respelt(query: bytes) -> Iterator[bytes]:
    yield query
    quotes = (query, query.replace(b"'", b"%27"), query.replace(b"%27", b"'"))
    spaces = ((one, one.replace(b"+", b"%20"), one.replace(b"%20", b"+")) for one in quotes)
    yield from [*dict.fromkeys(chain.from_iterable(spaces))][1:]


def _sorted(query: bytes) -> Iterable[bytes]:
    return (b"&".join(sorted(query.split(b"&"))),)


def _decode(query: bytes) -> list[tuple[str, str]]:
    if query.count(b"&") >= MAX_PAIRS:
        raise Refusal("malformed_request", f"The query has more than {MAX_PAIRS} parameters.")
    try:
        # Strict, because replacing bad bytes would give different queries one signature.
        return parse_qsl(query.decode("ascii"), keep_blank_values=True, errors="strict")
    except ValueError:
        raise Refusal("malformed_request", "The query does not decode as UTF-8.") from None


def _normalize(query: bytes) -> bytes:
    if _is_plain(query):
        # NUL sorts before any character of a name, so this sorts by name and then by value.
        return b"&".join(sorted(query.replace(b"=", b"\0").split(b"&"))).replace(b"\0", b"=")
    return urlencode(sorted(_decode(query))).encode()


def _normalized_or_javascript(query: bytes) -> Iterator[bytes]:
    """As Python's `sorted` and `urlencode` write it, then as `localeCompare` and
    `URLSearchParams` do. The rest are computed only if the first did not match."""
    usual = _normalize(query)
    yield usual
    pairs = _decode(query)
    written = {pair: urlencode([pair], safe="*").replace("~", "%7E").encode() for pair in pairs}
    for order in likely_orders(pairs):
        if (javascript := b"&".join(map(written.__getitem__, order))) != usual:
            yield javascript


QUERY_RULES: dict[str, Callable[[bytes], Iterable[bytes]]] = {
    "as_sent": lambda query: (query,),
    "as_sent_or_respelt": _as_sent_or_respelt,
    "sorted": _sorted,
    "normalized": lambda query: (_normalize(query),),
    "normalized_or_javascript": _normalized_or_javascript,
    "unsigned": lambda _query: (b"",),
}
