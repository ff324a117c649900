"""The format of a `Scheme` with credentials or signed values in the query or the body."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from signgate.errors import Refusal
from signgate.keys.key import Credential
from signgate.schemes.common import bodies
from signgate.schemes.common.bodies import Pair, unreadable
from signgate.schemes.common.message import Body, BytesBody, Request, Signed, UnverifiedCredentials
from signgate.schemes.common.signatures import BODY_MARK
from signgate.schemes.definition.layout import REQUIRED, Layout
from signgate.schemes.definition.pairs import spellings
from signgate.schemes.definition.places import Content, Places
from signgate.schemes.definition.recipe import Recipe, Seal


@dataclass(slots=True)
class _Details:
    pairs: Sequence[Pair]
    is_form: bool
    later_items: list[UnverifiedCredentials]
    """Of a delivery whose items are signed one by one, all but the first."""


class ParsingRecipe(Recipe):
    def __init__(self, layout: Layout, hosts: Sequence[str]) -> None:
        super().__init__(layout, hosts)
        self._places = Places(layout)
        kinds = ("query", "form", "json")
        self._signs_parsed_values = bool(layout.scheme.pairs or any(map(layout.named, kinds)))
        self.parses_body = layout.reads_form or layout.reads_json
        self.rewrites_request = bool(layout.query or layout.form or layout.json)
        # A decoded value may hold any separator.
        self.nonce_can_shift = "nonce" in self.signed_fields
        self.checks_content |= self._places.hash_is_optional

    def recognizes(self, request: Request) -> bool:
        places = {one.place for one in self.layout.carriers["signature"]}
        if "headers" in places:
            return super().recognizes(request)
        if not all(one.wire_name in request.headers for one in self._headers.signing):
            return False
        return places != {"query_parameters"} or self._is_in_query(request, "signature")

    def is_attempted(self, request: Request) -> bool:
        if super().is_attempted(request) or self._is_in_query(request, "signature", "key_id"):
            return True
        in_body = {"form_fields", "json_fields"}
        may_be_in_body = any(one.place in in_body for one in self.layout.carriers["signature"])
        return may_be_in_body and not self._headers.credentials

    def _is_in_query(self, request: Request, *fields: str) -> bool:
        names = {one.wire_name for one in self.layout.query if set(fields).intersection(one.fields)}
        return bodies.without_pairs(request.query, names) != request.query

    def stable_query(self, query: bytes) -> bytes:
        query = bodies.without_pairs(query, {one.wire_name for one in self.layout.query})
        if "query" in self.layout.pair_sources and not self.layout.signs_query:
            with suppress(Refusal):
                pairs = bodies.decode_pairs(query, "query")
                rule = self.layout.scheme.pairs
                keeps_order = rule is not None and rule.repeated == "joined"
                pairs.sort(key=lambda pair: pair[:1] if keeps_order else pair)
                return b"&".join(b"=".join(map(bodies.escape, pair)) for pair in pairs)
        return super().stable_query(query)

    def parse(
        self, request: Request, fields: dict[str, bytes] | None = None
    ) -> UnverifiedCredentials:
        in_headers = fields or self._read_headers(request)
        if in_headers["bearer"] and not in_headers["signature"]:
            return super().parse(request, in_headers)
        content, items = self._places.content(request), []
        for item in content.items:
            fields = in_headers | self._places.credentials(content, item)
            details = self._read_signed(fields, content, item)
            items.append(super().parse(request, fields))
            items[-1].details = details
        items[0].details.later_items.extend(items[1:])
        return items[0]

    def _read_signed(self, fields: dict[str, bytes], content: Content, item: Any) -> _Details:
        if not self._signs_parsed_values:
            return _Details((), content.form is not None, [])
        values, pairs = self._places.signed_values(content, item), []
        if rule := self.layout.scheme.pairs:
            is_hashed = self._places.hash_is_optional and bool(fields["body_hash"])
            pairs = self._places.signed_pairs(content, is_hashed)
            values["pairs"] = next(spellings(rule, pairs))
        if self.marks_body and any(BODY_MARK in value for value in values.values()):
            raise unreadable("A signed value holds the NUL character.")
        fields.update(values)
        return _Details(pairs, content.form is not None, [])

    def _pair_spellings(self, credentials: UnverifiedCredentials) -> Iterable[bytes]:
        rule = self.layout.scheme.pairs
        return spellings(rule, credentials.details.pairs) if rule else (b"",)

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        if not self._places.hash_is_optional:
            return super().check_content(credentials, body)
        if credentials.fields["body_hash"]:
            super().check_content(credentials, body)
            is_covered = "body_hash" in self.signed_fields
        else:
            is_covered = credentials.details.is_form
        may_differ = "body" in self.layout.scheme.unsigned
        if body.size and not (is_covered or self.signs_raw_body or may_differ):
            raise Refusal(
                "bad_content_hash", "The body is not a form, and no signed hash of it is sent."
            )
        return None

    def signed_body(self, request: Request, body: Body) -> Body:
        if not self.layout.form:
            return body
        return BytesBody(self._places.body_without_signature(request), self._body_algorithm)

    def verify(
        self,
        request: Request,
        credentials: UnverifiedCredentials,
        body: Body,
        secrets: Sequence[Credential],
    ) -> bytes | None:
        if self.layout.form:
            body = self.signed_body(request, body)
        if not credentials.details.later_items:
            return super().verify(request, credentials, body, secrets)
        identities = set()
        for item in (credentials, *credentials.details.later_items):
            identity = super().verify(request, item, body, secrets)
            if identity is None:
                return None
            identities.add(identity)
        if len(identities) <= len(credentials.details.later_items):
            raise Refusal("bad_signature", "The delivery holds one signed item more than once.")
        # Putting the items in another order must not make a new delivery.
        return hashlib.sha256(b"".join(sorted(identities))).digest()

    def _write(self, request: Request, fields: dict[str, bytes], seal: Seal) -> Signed:
        places = self._places
        content = places.content(request)
        for template in self.layout.carriers.get("message_id", ()):
            if template.place != "headers" and (
                value := places.value(template, content, content.items[0])
            ):
                fields.update(template.read(value))  # A retry keeps its id.
        request = places.write(request, REQUIRED - {"signature", "body_hash"}, [fields])

        body = self.signed_body(request, BytesBody(request.body, self._body_algorithm))
        if not places.hash_is_optional or (body.size and content.form is None):
            fields["body_hash"] = self._encode_hash(body.digest)
            request = places.write(request, {"body_hash"}, [fields])

        content, items = places.content(request), []
        for item in content.items:
            credentials = UnverifiedCredentials(dict(fields), None, (), self._body_algorithm)
            self._read_signed(credentials.fields, content, item)
            message = self.canonical(request, credentials, body)
            items.append(credentials.fields | {"signature": seal(message, credentials, body)})
        fields["signature"] = items[0]["signature"]
        request = places.write(request, {"signature"}, items)
        return Signed(self._headers.write(fields), request.query, request.body)

    def _sample(self) -> Request:
        sample = super()._sample()
        if not self.layout.reads_json:
            return sample.with_headers({"Content-Type": bodies.FORM.decode()})
        document: Any = None
        for template in self.layout.json:
            document = _with_room_for(document, template.name.split("."))
        if self.layout.scheme.json_items:
            document = _with_room_for(
                None, [*self.layout.scheme.json_items.split("."), "0"], document
            )
        return sample.but(body=json.dumps(document or {}).encode())


def _with_room_for(document: Any, steps: list[str], value: Any = None) -> Any:
    if not steps:
        return value
    if steps[0].isdecimal():
        items = list(document or [])
        index = min(int(steps[0]), 1000)
        items += [None] * (index + 1 - len(items))
        items[index] = _with_room_for(items[index], steps[1:], value)
        return items
    members = dict(document or {})
    return members | {steps[0]: _with_room_for(members.get(steps[0]), steps[1:], value)}
