"""Structured fields (RFC 9651), in which the headers of RFC 9421 are written.

Values stay as they were sent, quotes and all. The tests hold this reading to that of http-sf,
which walks a header byte by byte in Python, and so would let a stranger's cost milliseconds.
"""

import binascii
import re
from collections.abc import Mapping

from signgate.errors import Refusal
from signgate.schemes.common.bodies import unescape, unreadable
from signgate.schemes.common.message import MAX_HEADER_BYTES, header_value

MAX_MEMBERS = 16
MAX_PARAMETERS = 16

Parameters = dict[bytes, bytes]
"""The value of one that is only named is empty."""

_KEY = rb"[a-z*][a-z0-9_.*-]*+"
_BARE_ITEM = b"|".join(
    [
        rb'"[ !#-\[\]-~]*+(?:\\["\\][ !#-\[\]-~]*+)*+"',  # A string.
        rb"-?+(?:\d{1,12}+\.\d{1,3}+|\d{1,15}+)",  # A decimal or an integer.
        rb":(?:[A-Za-z0-9+/]++={0,2}+)?+:",  # Bytes.
        rb"[A-Za-z*][\w!#$%&'*+.^`|~:/-]*+",  # A token.
        rb"\?[01]",
        rb"@-?+\d{1,15}+",  # A date.
        rb'%"(?:[ !#$&-~]|%[0-9a-f]{2}){0,64}+"',  # A string for display.
    ]
)
_PARAMETERS = rb"(?:; *+%b(?:=(?>%b))?+){0,%d}+" % (_KEY, _BARE_ITEM, MAX_PARAMETERS)
_INNER_LIST = rb"\( *+(?:(?>%b)%b(?: ++|(?=\)))){0,64}+\)" % (_BARE_ITEM, _PARAMETERS)
_match_member = re.compile(
    rb"(%b)(?:=(%b|(?>%b)))?+(%b)(?:\Z|[ \t]*+,[ \t]*+(?!\Z))"
    % (_KEY, _INNER_LIST, _BARE_ITEM, _PARAMETERS)
).match
_find_parameters = re.compile(rb"; *(%b)(?:=(%b))?" % (_KEY, _BARE_ITEM)).findall
find_items = re.compile(rb"(%b)(%b)" % (_BARE_ITEM, _PARAMETERS)).findall
"""Of an inner list that has been read: each item, with its parameters."""


def read_dictionary(
    headers: Mapping[bytes, bytes], name: bytes
) -> dict[bytes, tuple[bytes, bytes]]:
    """Each member's value and parameters, by its label."""
    text, members, position = headers.get(name, b"").strip(), {}, 0
    for _ in range(MAX_MEMBERS if len(text) <= MAX_HEADER_BYTES else 0):
        if not (member := _match_member(text, position)):
            break
        members[member[1]] = member[2] or b"", member[3]
        if (position := member.end()) == len(text):
            return members
    header_value(headers, name)  # It may be missing, too long or not ASCII.
    raise not_a_dictionary(name)


def not_a_dictionary(name: bytes) -> Refusal:
    return unreadable(
        f"The {name.decode()} header is not a structured-field dictionary of up to {MAX_MEMBERS} "
        f"members, each with up to 64 items and {MAX_PARAMETERS} parameters."
    )


def read_parameters(text: bytes) -> Parameters:
    return dict(_find_parameters(text))


def read_string(value: bytes) -> bytes | None:
    """None if it is of another type."""
    if value[:1] != b'"':
        return None
    if b"\\" not in value:
        return value[1:-1]
    return value[1:-1].replace(b"\\\\", b"\0").replace(b"\\", b"").replace(b"\0", b"\\")


def read_bytes(value: bytes) -> bytes:
    """Raises ValueError if its length cannot be that of base64."""
    return binascii.a2b_base64(value.strip(b":=") + b"==")


def write_string(text: str) -> str:
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"'))


def write_parameters(parameters: Parameters) -> bytes:
    """In the one spelling that is signed. Raises ValueError for a value that has none."""
    written = b""
    for name, value in parameters.items():
        if value[:1] == b'"':
            written += b";%b=%b" % (name, value)
        else:
            written += (
                b";" + name if value in (b"", b"?1") else b";%b=%b" % (name, _canonical(value))
            )
    return written


def _canonical(value: bytes) -> bytes:
    if value.isdigit():
        return b"%d" % int(value)
    match value[:1]:
        case b":":
            return b":%b:" % binascii.b2a_base64(read_bytes(value), newline=False)
        case b"@":
            return b"@%d" % int(value[1:])
        case b"%":
            (text := unescape(value[2:-1])).decode()
            return b'%%"%b"' % re.sub(rb"[^ !#$&-~]", lambda byte: b"%%%02x" % byte[0][0], text)
        case first if first.isdigit() or first == b"-":
            # A float holds fifteen digits exactly, and adding 0 makes -0.0 plain.
            return str(float(value) + 0 if b"." in value else int(value)).encode()
    return value
