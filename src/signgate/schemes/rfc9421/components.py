"""The components that a signature covers, and the signature base that they make."""

import re
from collections.abc import Iterable, Sequence
from operator import itemgetter

from signgate.errors import Refusal
from signgate.schemes.common.bodies import (
    as_browser,
    decode_pairs,
    escape_pairs,
    parse_once,
    unreadable,
)
from signgate.schemes.common.message import Request
from signgate.schemes.rfc9421.fields import find_items, read_parameters, read_string

# Each derived component, with the others whose content it includes.
DERIVED = {
    "@method": (),
    "@authority": (),
    "@scheme": (),
    "@path": (),
    "@query": (),
    "@request-target": ("@path", "@query"),
    "@target-uri": ("@scheme", "@authority", "@path", "@query"),
}
QUERY_PARAMETER = re.compile(r'@query-param;name="([ !#-\[\]-~]*)"')
FIELD_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")

_MAX_COMPONENTS = 32
_USUAL = ("@method", "@authority", "@path", "@query")


class Coverage:
    """One list of components, checked and compiled. A client sends the same one each time."""

    def __init__(self, listed: bytes) -> None:
        items = find_items(listed)
        if len(items) <= _MAX_COMPONENTS:
            self.names = [_name(*item) for item in items]
        if len(items) > _MAX_COMPONENTS or len(set(self.names)) < len(items):
            raise malformed_input(f"must cover each component once, and at most {_MAX_COMPONENTS}")
        self.included = included_in(self.names)
        self.has_whole_target = not {"@request-target", "@target-uri"}.isdisjoint(self.names)
        self.headers = [name.encode() for name in self.names if name[0] != "@"]
        self._others = [name for name in self.names if name[0] == "@" and name not in _USUAL]
        order = [*_USUAL, "", *(name.decode() for name in self.headers), *self._others]
        self._pick = itemgetter(*map(order.index, self.names), order.index(""))
        lines = [f"{identifier(name).replace('%', '%%')}: %b" for name in self.names]
        last = f'"@signature-params": {write_list(self.names).replace("%", "%%")}%b'
        self._template = "\n".join([*lines, last]).encode()

    def base(
        self,
        request: Request,
        parameters: bytes,
        header_values: Sequence[bytes],
        bare_mark: bool,
        authority: bytes,
        url_scheme: str,
    ) -> bytes:
        """`bare_mark` puts a `?` after a path that has no query."""
        query = b"?" + request.query
        values = [request.method.encode(), authority, request.path, query, parameters]
        values += header_values
        if self._others:
            target = request.path + query if request.query or bare_mark else request.path
            derived = {
                "@scheme": url_scheme.encode(),
                "@request-target": target,
                "@target-uri": url_scheme.encode() + b"://" + authority + target,
            }
            values += [
                derived[name] if name in derived else _query_parameter(request, name)
                for name in self._others
            ]
        base: bytes = self._template % self._pick(values)
        return base


def included_in(covered: Iterable[str]) -> frozenset[str]:
    return frozenset(inner for name in covered for inner in (name, *DERIVED.get(name, ())))


def identifier(name: str) -> str:
    """The component as a header and the signature base write it."""
    component, semicolon, parameters = name.partition(";")
    return f'"{component}"{semicolon}{parameters}'


def write_list(names: Iterable[str]) -> str:
    return f"({' '.join(map(identifier, names))})"


def malformed_input(problem: str) -> Refusal:
    return unreadable(f"The Signature-Input header {problem}.")


def _name(item: bytes, parameters: bytes) -> str:
    name = (read_string(item) or b"").decode()
    if name == "@query-param":
        whole = name + "".join(
            f";{label.decode()}={value.decode()}"
            for label, value in read_parameters(parameters).items()
        )
        if not QUERY_PARAMETER.fullmatch(whole):
            raise malformed_input('must give @query-param a name, as in ;name="id", and no more')
        return whole
    if not (name in DERIVED or FIELD_NAME.fullmatch(name)):
        raise malformed_input(
            f"may cover only lower-case header names, {', '.join(DERIVED)} and @query-param"
        )
    if parameters:
        raise malformed_input("has a component with parameters, which this server does not support")
    return name


def _query_parameter(request: Request, component: str) -> bytes:
    name = component.split('"')[1]
    values = parse_once(request, _values_by_name, request.query).get(name.encode(), ())
    if len(values) != 1:
        raise unreadable(f"The query must have the parameter {name} exactly once.")
    return values[0]


def _values_by_name(query: bytes) -> dict[bytes, list[bytes]]:
    """Escaped as a browser encodes a form, but with %20 for a space."""
    found: dict[bytes, list[bytes]] = {}
    for pair in escape_pairs(decode_pairs(query, "query")):
        name, value = map(as_browser, pair)
        found.setdefault(name, []).append(value)
    return found
