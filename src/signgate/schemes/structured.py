"""Structured fields (RFC 9651), through http-sf.

Its parser is slow, so a single member that is already in canonical form is read here instead.
"""

import binascii
import re
from functools import lru_cache
from typing import Any, NamedTuple

import http_sf

_KEY = rb"[a-z][a-z0-9_-]*"
_PARAMETER = rb';(%b)=(?:([1-9][0-9]{0,14})|"([ !#-\[\]-~]*)")' % _KEY
_BASE64 = rb"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
_NAMES = rb'"[a-z0-9@_-]+"(?: "[a-z0-9@_-]+")*'
_is_bytes = re.compile(rb"(%b)=:(%b):" % (_KEY, _BASE64)).fullmatch
_is_list = re.compile(rb"(%b)=((\(%b\))((?:%b)*))" % (_KEY, _NAMES, _PARAMETER)).fullmatch
_find_parameters = re.compile(_PARAMETER).findall


class Member(NamedTuple):
    value: Any
    parameters: dict[str, Any]
    serialized: bytes
    """For an inner list only."""


def read_dictionary(text: bytes) -> dict[str, Member]:
    """Raises ValueError."""
    if match := _is_bytes(text):
        return {match[1].decode(): Member(binascii.a2b_base64(match[2]), {}, b"")}
    if match := _is_list(text):
        found = _find_parameters(match[4])
        parameters = {
            name.decode(): int(number) if number else string.decode()
            for name, number, string in found
        }
        if len(parameters) == len(found):
            return {match[1].decode(): Member(_items(match[3]), parameters, match[2])}
    return read_any_dictionary(text)


def read_any_dictionary(text: bytes) -> dict[str, Member]:
    try:
        parsed: Any = http_sf.parse(text, tltype="dictionary")
        return {label: _member(*member) for label, member in parsed.items()}
    except Exception:  # The library's errors on hostile input vary by version.
        raise ValueError from None


def _member(value: Any, parameters: dict[str, Any]) -> Member:
    member: Any = value, parameters
    return Member(value, parameters, http_sf.ser([member]).encode() if type(value) is list else b"")


@lru_cache(maxsize=64)
def _items(inner_list: bytes) -> Any:
    return read_any_dictionary(b"a=" + inner_list)["a"].value
