"""Reads the headers of RFC 9421, which are structured fields (RFC 9651), through http-sf.

Its parser is slow, so a single member that is already in canonical form is matched here instead.
The tests hold the two readings equal.
"""

import binascii
import re
from collections.abc import Mapping
from typing import Any

import http_sf

from signgate.errors import Refusal
from signgate.schemes.common.message import FIELD_LIMITS, MAX_HEADER_BYTES, header_value

Headers = Mapping[bytes, bytes]
SignatureInput = tuple[Any, ...]
"""The label, the whole member serialised, its component list serialised, and then the parameters
created, keyid, nonce, alg, expires and tag. All are bytes, or None if absent."""

_LABEL = rb"[a-z][a-z0-9_-]*"
_NUMBER = rb"([1-9][0-9]{0,14})"
_TEXT = rb'"([ !#-\[\]-~]{0,%d})"'
_TEXT_LIMITS = {"keyid": FIELD_LIMITS["key_id"], "nonce": 256, "alg": 64, "tag": 256}
_PARAMETERS = ("created", "keyid", "nonce", "alg", "expires", "tag")
_ONE_PARAMETER = b"|".join(
    # The condition on the parameter's own group fails if it comes a second time.
    b"%b=(?(%d)(?!))%b" % (name.encode(), group, _TEXT % limit if limit else _NUMBER)
    for group, name in enumerate(_PARAMETERS, 4)
    for limit in [_TEXT_LIMITS.get(name)]
)
_is_usual_input = re.compile(
    rb'(%b)=((\("[a-z0-9@_-]+"(?: "[a-z0-9@_-]+")*\))(?:;(?:%b))*)' % (_LABEL, _ONE_PARAMETER)
).fullmatch
_is_usual_bytes = re.compile(rb"(%b)=:([A-Za-z0-9+/]{2,2048}={0,2}):" % _LABEL).fullmatch


def malformed_input(problem: str) -> Refusal:
    return Refusal("missing_auth", f"The Signature-Input header {problem}.")


def read_signature_input(headers: Headers, label: bytes, tag: bytes) -> SignatureInput:
    """The one with this label; without a label, the only one, or the only one with this tag."""
    text = headers.get(b"signature-input", b"")
    usual = _is_usual_input(text) if len(text) <= MAX_HEADER_BYTES else None
    if usual and (not label or usual[1] == label):
        return usual.groups()
    return read_any_signature_input(headers, label, tag)


def read_any_signature_input(headers: Headers, label: bytes, tag: bytes) -> SignatureInput:
    members = _dictionary(headers, b"signature-input")
    labels = [label.decode()] if label else list(members)
    if tag and len(labels) > 1:
        labels = [one for one in labels if members[one][1].get("tag") == tag.decode()]
    if len(labels) != 1:
        # Taking whichever verifies would let one captured request be used once per signature.
        raise malformed_input("must hold exactly one signature" + " with the tag" * bool(tag))
    items, parameters = members.get(labels[0], (None, {}))
    if not isinstance(items, list):
        raise malformed_input(f"has no list of components labelled {labels[0]}")
    values = (_parameter(name, parameters.get(name)) for name in _PARAMETERS)
    return labels[0].encode(), serialize(items, parameters), serialize(items, {}), *values


def _parameter(name: str, value: object) -> bytes | None:
    if value is None:
        return None
    if name not in _TEXT_LIMITS:
        if type(value) is not int:
            raise needs_times()
    elif type(value) is not str or len(value) > _TEXT_LIMITS[name]:
        raise needs_text(name)
    return str(value).encode()


def needs_times() -> Refusal:
    return Refusal(
        "bad_timestamp", "Signature-Input needs created, and any expires, in whole Unix seconds."
    )


def needs_text(name: str) -> Refusal:
    return malformed_input(f"needs {name} as a string of up to {_TEXT_LIMITS[name]} characters")


def read_byte_sequences(headers: Headers, name: bytes) -> dict[bytes, bytes]:
    """The members that are bytes, in base64, by label."""
    usual = _is_usual_bytes(headers.get(name, b""))
    if usual and not len(usual[2]) % 4:
        return {usual[1]: usual[2]}
    return read_any_byte_sequences(headers, name)


def read_any_byte_sequences(headers: Headers, name: bytes) -> dict[bytes, bytes]:
    return {
        label.encode(): binascii.b2a_base64(value, newline=False)
        for label, (value, _) in _dictionary(headers, name).items()
        if isinstance(value, bytes) and value
    }


def read_items(serialized: bytes) -> list[tuple[Any, dict[str, Any]]]:
    return list(_dictionary({b"signature-input": b"a=" + serialized}, b"signature-input")["a"][0])


def serialize(items: list[Any], parameters: dict[str, Any]) -> bytes:
    member: Any = items, parameters
    return http_sf.ser([member]).encode()


def _dictionary(headers: Headers, name: bytes) -> Any:
    text = header_value(headers, name)
    try:
        parsed: Any = http_sf.parse(text, tltype="dictionary")
        if parsed:
            http_sf.ser(parsed)  # It can read a few values that it cannot write.
    except Exception:  # The library's errors on hostile input vary by version.
        raise Refusal(
            "missing_auth", f"The {name.decode()} header is not a structured-field dictionary."
        ) from None
    return parsed
