"""The order in which a JavaScript client signs a query."""

import json
import random
import subprocess
from urllib.parse import urlencode

import pytest

from signgate import preset
from signgate.schemes.definition.collation import MAX_MOVES, collate, likely_orders
from tests.schemes.senders import Sender

ALPHABETS = {
    "ASCII": (0x20, 0x7E),
    "Latin": (0xA1, 0x17F),
    "Greek and Cyrillic": (0x3B1, 0x45F),
    "Arabic": (0x621, 0x64A),
    "Devanagari": (0x905, 0x94C),
    "Thai": (0xE01, 0xE3A),
    "punctuation": (0x2010, 0x2064),
    "currency": (0x20A0, 0x20C0),
    "symbols": (0x2600, 0x27BF),
    "kana": (0x3041, 0x30FA),
    "Han": (0x4E00, 0x9FFF),
    "Hangul": (0xAC00, 0xD7A3),
    "older emoji": (0x1F300, 0x1F64F),
    "newer emoji": (0x1F90C, 0x1F9FF),
    "newest emoji": (0x1FA90, 0x1FABD),
}
SORT_AS_THE_SDK_DOES = """
    const lists = JSON.parse(require("fs").readFileSync(0, "utf8"));
    const order = (a, b) => a[0].localeCompare(b[0]) || a[1].localeCompare(b[1]);
    console.log(JSON.stringify(lists.map((pairs) => new URLSearchParams(pairs.sort(order)) + "")));
"""


def generated_queries(count):
    generator = random.Random(1)

    def word():
        low, high = generator.choice(list(ALPHABETS.values()))
        return "".join(chr(generator.randint(low, high)) for _ in range(generator.randint(1, 3)))

    for _ in range(count):
        names = generator.choice([["tag"], ["tag", "q"], [word() for _ in range(4)]])
        yield [(generator.choice(names), word()) for _ in range(generator.randint(2, 6))]


@pytest.mark.full
def test_generated_queries_against_node():
    queries = list(generated_queries(5000))
    printed = subprocess.check_output(
        ["node", "-e", SORT_AS_THE_SDK_DOES], input=json.dumps(queries).encode()
    )
    ours, theirs = Sender("fwallet"), Sender(preset("fwallet").replace(query="as_sent"))
    missed = [
        pairs
        for pairs, signed in zip(queries, json.loads(printed), strict=True)
        if not ours.accepts(theirs.sign("GET", f"/a?{signed}").but(target=f"/a?{urlencode(pairs)}"))
    ]
    assert missed == []


@pytest.mark.full
@pytest.mark.parametrize("emoji", "😀🥰🪐🫠")
def test_an_emoji_of_any_age_comes_before_letters(emoji):
    assert collate([("tag", "a"), ("tag", emoji)]) == [("tag", emoji), ("tag", "a")]


@pytest.mark.full
def test_the_search_for_an_order_is_bounded_and_keeps_the_pairs():
    pairs = [("t", chr(0x4E00 + number)) for number in range(300)]
    orders = list(likely_orders(pairs))
    assert 1 < len(orders) <= MAX_MOVES + 1
    assert all(sorted(order) == pairs for order in orders)
