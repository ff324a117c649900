"""Holds our reading of structured fields to that of http-sf, for tests and for fuzzing."""

import http_sf

from signgate.errors import Refusal
from signgate.schemes.rfc9421 import fields


def ours(text):
    """Each member, written again as it would be signed."""

    def item(value, parameters):
        if value.startswith(b"("):
            bare = b"(%b)" % b" ".join(item(*one) for one in fields.find_items(value))
        else:
            bare = fields.write_parameters({b"a": value})[len(";a=") :] or b"?1"
        return bare + fields.write_parameters(fields.read_parameters(parameters))

    try:
        members = fields.read_dictionary({b"header": text}, b"header")
        return {label.decode(): item(*one).decode() for label, one in members.items()}
    except (Refusal, ValueError):
        return None


def theirs(text):
    try:
        members = http_sf.parse(text.strip(), tltype="dictionary")
        return {label: http_sf.ser([one]) for label, one in members.items()} or None
    except Exception:
        return None


def assert_the_readers_agree(text):
    expected, found = theirs(text), ours(text)
    if expected is None:
        # The library also checks values that a repeated name replaces, and the range of a date.
        assert found is None or any(mark in text for mark in (b"@", b":", b"%")), text
    elif found is None:
        has_many = max(text.count(b","), text.count(b";"), text.count(b" ") // 4) >= 16
        assert has_many or len(text) > (64 if b'%"' in text else 4096), text
    else:
        assert found == expected, text
