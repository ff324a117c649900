"""The parts of a signed string that come from the method, the host, the path and the query."""

import re
from collections.abc import Iterator

from signgate.errors import Refusal
from signgate.schemes.common.bodies import unescape, without_pairs
from signgate.schemes.common.message import Request
from signgate.schemes.common.signatures import BODY_MARK
from signgate.schemes.definition.layout import HOST_PARTS, Layout
from signgate.schemes.definition.queries import QUERY_RULES


class Target:
    def __init__(self, layout: Layout) -> None:
        scheme = layout.scheme
        self.signs_host = not HOST_PARTS.isdisjoint(layout.parts)
        self._rule = QUERY_RULES[scheme.query]
        self._signature_names = layout.signature_names("query_parameters")
        self._lower_case = scheme.method_case == "lower"
        self._port_optional = scheme.port_optional
        self._signs_url = not {"url", "url_without_query"}.isdisjoint(layout.parts)
        self._signs_mark = scheme.query.startswith("as_sent") and bool(
            {"path_and_query", "url"}.intersection(layout.parts)
        )
        self._escapes: re.Pattern[bytes] | None = None
        if scheme.decode_target:
            chosen = "" if scheme.decode_target is True else scheme.decode_target
            codes = "|".join(f"{ord(one):02x}" for one in chosen) or "[0-9a-f]{2}"
            self._escapes = re.compile(f"(?:%(?:{codes}))+".encode(), re.IGNORECASE)

    def fill(self, values: dict[str, bytes], request: Request, query: bytes | None = None) -> None:
        """`query` is one of `marked_queries`, by default the usual one."""
        if query is None:
            query = request.query and self.usual_query(request.query)
        path, method = request.path, request.method.encode()
        if self._escapes:
            path, query = self._decoded(self._escapes, path), self._decoded(self._escapes, query)
        values["method"] = method.lower() if self._lower_case else method
        values["path"] = path
        values["query"] = query[1:]
        values["path_and_query"] = path + query
        if self.signs_host:
            opening = b"wss://" if request.is_socket else b"https://"
            values["url_without_query"] = opening + values["host"] + path
            values["url"] = values["url_without_query"] + query

    def usual_query(self, query: bytes) -> bytes:
        if self._signature_names:
            query = without_pairs(query, self._signature_names)
        for spelling in self._rule(query) if query else ():
            return spelling and b"?" + spelling
        return b""

    def marked_queries(self, query: bytes) -> Iterator[bytes]:
        """Each spelling that a client may have signed, with its `?` if it has one."""
        if self._signature_names:
            query = without_pairs(query, self._signature_names)
        for spelling in self._rule(query) if query else (b"",):
            yield spelling and b"?" + spelling
        if not query and self._signs_mark:
            yield b"?"  # ASGI cannot tell `/a?` from `/a`.

    def requests(self, request: Request) -> Iterator[Request]:
        """The request, and what else its sender may have called the same URL."""
        yield request
        if self._signs_url and request.is_socket:
            yield request.but(is_socket=False)
        if self._signs_url and request.path == b"/":
            yield request.but(path=b"")

    def hosts(self, host: bytes) -> list[bytes]:
        """Each spelling that a client may have signed."""
        if not self.signs_host:
            return [host]
        name = re.sub(rb":\d+\Z", b"", host)
        if name == host:
            return [host, host + b":443"]
        return [host, name] if self._port_optional else [host]

    @staticmethod
    def _decoded(escapes: re.Pattern[bytes], text: bytes) -> bytes:
        decoded = escapes.sub(lambda found: unescape(found[0]), text)
        if BODY_MARK in decoded or b"\n" in decoded:
            # It could pass for the start of the next part.
            raise Refusal("malformed_request", "The path or query holds an escaped newline or NUL.")
        return decoded
