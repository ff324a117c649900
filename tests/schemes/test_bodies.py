"""The quick readers of untrusted bodies agree with the standard library's."""

import json
from itertools import product
from urllib.parse import parse_qsl, unquote_to_bytes

import pytest

from signgate.errors import Refusal
from signgate.schemes.common.bodies import MAX_JSON_DEPTH, decode_pairs, read_json, unescape

PIECES = [b"%", b"%5c", b"%25", b"4", b"f", b"E", b"x", b"\\", b"u", b"N", b"\n", b"\xff", b"\0"]


def test_unescape():
    for text in map(b"".join, product([b"", *PIECES], repeat=4)):
        assert unescape(text) == unquote_to_bytes(text)


def test_no_text_hides_nesting_or_passes_for_it():
    for text in map("".join, product(["", *'"\\[}a'], repeat=3)):
        document = [text]
        for _ in range(MAX_JSON_DEPTH - 1):
            document = [text, document, text]
        assert read_json(json.dumps(document).encode()) == document
        with pytest.raises(Refusal, match="nested"):
            read_json(json.dumps({text: document}).encode())


def test_percent_signs_that_escape_nothing_are_bounded():
    assert decode_pairs(b"a=" + b"%" * 1000, "form") == [(b"a", b"%" * 1000)]
    with pytest.raises(Refusal, match="more than 1000 % signs"):
        decode_pairs(b"a=" + b"%" * 1001, "form")


def test_decode_pairs():
    pieces = [b"", b"a", b"&", b"=", b"+", b"%", b"%25", b"%2B", b"%26", b"%3d", b"%3D", b"26"]
    for text in map(b"".join, product(pieces, repeat=4)):
        pairs = parse_qsl(text.decode(), keep_blank_values=True, encoding="latin-1")
        expected = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in pairs]
        assert decode_pairs(text, "form") == expected
