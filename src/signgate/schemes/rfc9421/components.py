"""The components that a signature covers, and the signature base that they make."""

import re
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any
from urllib.parse import quote

from signgate.errors import Refusal
from signgate.schemes.common.bodies import decode_pairs
from signgate.schemes.common.message import Request
from signgate.schemes.rfc9421.fields import malformed_input, read_items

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

    def __init__(self, serialized: bytes) -> None:
        items = read_items(serialized)
        self.names = [_name(*item) for item in items]
        if len(set(self.names)) < len(items) or len(items) > _MAX_COMPONENTS:
            raise malformed_input(f"must cover each component once, and at most {_MAX_COMPONENTS}")
        self.included = included_in(self.names)
        self.headers = [name.encode() for name in self.names if name[0] != "@"]
        self._others = [name for name in self.names if name[0] == "@" and name not in _USUAL]
        order = [*_USUAL, "", *(name.decode() for name in self.headers), *self._others]
        self._pick = itemgetter(*map(order.index, self.names), order.index(""))
        identifiers = [_identifier(name).replace("%", "%%") for name in self.names]
        lines = [f"{one}: %b" for one in (*identifiers, '"@signature-params"')]
        self._template = "\n".join(lines).encode()

    def base(
        self,
        request: Request,
        parameters: bytes,
        header_values: Sequence[bytes],
        authority: bytes,
        url_scheme: str,
        bare_mark: bool = False,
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


def as_item(name: str) -> Any:
    """The component as http-sf writes it."""
    parameter = QUERY_PARAMETER.fullmatch(name)
    return ("@query-param", {"name": parameter[1]}) if parameter else (name, {})


def _identifier(name: str) -> str:
    component, semicolon, parameters = name.partition(";")
    return f'"{component}"{semicolon}{parameters}'


def _name(name: object, parameters: dict[str, Any]) -> str:
    if type(name) is str and name == "@query-param":
        whole = f'{name};name="{parameters.get("name")}"'
        is_named = list(parameters) == ["name"] and type(parameters["name"]) is str
        if not (is_named and QUERY_PARAMETER.fullmatch(whole)):
            raise malformed_input('must give @query-param a name, as in ;name="id", and no more')
        return whole
    if type(name) is not str or not (name in DERIVED or FIELD_NAME.fullmatch(name)):
        raise malformed_input(
            f"may cover only lower-case header names, {', '.join(DERIVED)} and @query-param"
        )
    if parameters:
        raise malformed_input("has a component with parameters, which this server does not support")
    return name


def _query_parameter(request: Request, component: str) -> bytes:
    name = as_item(component)[1]["name"]
    pairs = decode_pairs(request.query, "query")
    values = [value for one, value in pairs if _escaped(one) == name]
    if len(values) != 1:
        raise Refusal("missing_auth", f"The query must have the parameter {name} exactly once.")
    return _escaped(values[0]).encode()


def _escaped(text: bytes) -> str:
    """As a browser encodes a form, but with %20 for a space."""
    return quote(text, safe="*").replace("~", "%7E")
