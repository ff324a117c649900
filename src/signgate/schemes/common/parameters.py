"""Reads a header's list of parameters, such as `a=1, b="two words"` or `a=1;b=2`."""

import re
from collections.abc import Iterator

from signgate.errors import Refusal

SEPARATORS = (",", ";", "&")
MAX_PARAMETERS = 32

_FINDERS = {
    ",": re.compile(rb'([^\s,=]*)=(?:"([^"]*)"(?![^\s,])|([^\s,]*))|([^\s,]+)').finditer,
    ";": re.compile(rb'([^\s;=]*)=(?:"([^"]*)"(?=\s*(?:;|\Z))|([^;]*))|([^\s;]+)').finditer,
    "&": re.compile(rb'([^\s&=]*)=(?:"([^"]*)"(?=\s*(?:&|\Z))|([^&]*))|([^\s&]+)').finditer,
}


def split_parameters(text: bytes, separator: str = ",") -> Iterator[tuple[bytes | None, bytes]]:
    """Names and unquoted values. A word with no `=` has the name None."""
    for count, found in enumerate(_FINDERS[separator](text)):
        if count == MAX_PARAMETERS:
            raise Refusal("missing_auth", f"A header has more than {MAX_PARAMETERS} parameters.")
        name, quoted, plain, word = found.groups()
        yield name, word or quoted or (plain or b"").strip()


def read_parameters(header: str, text: bytes, separator: str = ",") -> dict[bytes, bytes]:
    """By name in lower case. Each may come once."""
    found: dict[bytes, bytes] = {}
    for name, value in split_parameters(text, separator):
        if not name:
            raise Refusal(
                "missing_auth", f"The {header} header has a parameter that is not name=value."
            )
        if name.lower() in found:
            raise Refusal("missing_auth", f"The {header} header has a parameter more than once.")
        found[name.lower()] = value
    return found
