"""Compiles a `Scheme` into the code that parses, canonicalises and signs."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, repeat
from operator import itemgetter
from typing import TYPE_CHECKING

from signgate.errors import ConfigurationError, Refusal, unknown_choice
from signgate.schemes.encodings import ENCODINGS
from signgate.schemes.message import (
    Body,
    BytesBody,
    Request,
    UnverifiedCredentials,
    check_header_value,
)
from signgate.schemes.queries import QUERY_RULES
from signgate.schemes.templates import FIELD_LIMITS, HEADER_NAME, MAX_SIGNATURES, HeaderTemplate
from signgate.schemes.timestamps import TIMESTAMP_FORMATS
from signgate.schemes.wire import BODY_MARK, WireFormat

if TYPE_CHECKING:
    from signgate.schemes.definition import Scheme

_REQUIRED = frozenset({"key_id", "timestamp", "nonce", "signature", "body_hash", "message_id"})
_SIGNABLE_FIELDS = FIELD_LIMITS.keys() - {"signature", "bearer"}
_REQUEST_PARTS = {"method", "path", "query", "path_and_query", "body", "body_hash"}
_ABSENT = repeat(b"")


class Recipe(WireFormat):
    def __init__(self, scheme: "Scheme") -> None:
        super().__init__(scheme, scheme.encoding)
        self._templates = _compile_headers(scheme)
        self._by_field = {name: one for one in self._templates for name in one.fields}
        self._signing = [one for one in self._templates if _REQUIRED.intersection(one.fields)]
        self._optional = [one for one in self._templates if one not in self._signing]
        self.parts = [
            part.removesuffix("?") if _is_optional(part) else part for part in scheme.signed
        ]
        _check_parts(scheme, self.parts, set(self._by_field))

        self._blank = dict.fromkeys([*FIELD_LIMITS, *self.parts], b"")
        self._blank["body"] = BODY_MARK
        self._blank.update({part: part[5:].encode() for part in self.parts if part[:5] == "text:"})
        self._signed_headers = {
            part: part[7:].strip().lower().encode() for part in self.parts if part[:7] == "header:"
        }
        self._signing_names = [one.wire_name for one in self._signing]
        self._match_signing = re.compile(b"\n".join(o.expression for o in self._signing)).fullmatch
        self._optional_names = {one.wire_name for one in self._optional}
        self._optional_names.update(self._signed_headers.values())
        self._wire_names = self._optional_names.union(self._signing_names)
        self._omitted = next((part[:-1] for part in scheme.signed if _is_optional(part)), None)
        self._pick_all = _picker(self.parts)
        self._pick_without_omitted = _picker(p for p in self.parts if p != self._omitted)

        self._query_forms = QUERY_RULES[scheme.query]
        self._bare_mark_is_valid = scheme.query == "as_sent" and "path_and_query" in self.parts
        self._timestamps = TIMESTAMP_FORMATS[scheme.timestamp_format]
        self._body_algorithm = scheme.body_hash_algorithm or scheme.algorithm
        self._body_encoding = ENCODINGS[scheme.body_hash_encoding or scheme.encoding]
        self._sends_body_hash = "body_hash" in self._by_field

        self.algorithm = scheme.algorithm
        self.separator = scheme.separator.encode()
        self.signed_fields = frozenset(self.parts)
        self.signs_raw_body = "body" in self.parts
        self.signs_timestamp = "timestamp" in self.parts
        self.nonce_can_shift = "nonce" in self.parts and scheme.separator.isprintable()
        self.has_key_id = "key_id" in self._by_field
        self.several_signatures = scheme.several_signatures
        self.signs_multipart_as_empty = scheme.signs_multipart_as_empty
        self.header_names = {name: one.name for name, one in self._by_field.items()}
        self.required_headers = {one.name: one.template for one in self._signing}
        self.admin_scope = scheme.admin_scope.replace("{brand}", scheme.brand.lower())
        word = self._by_field["signature"].word
        challenge = f'{word or "HMAC-" + scheme.algorithm.upper()} realm="{scheme.name}"'
        self.challenge_headers = [(b"www-authenticate", challenge.encode())]
        self._check_that_it_reads_what_it_writes()

    def _check_that_it_reads_what_it_writes(self) -> None:
        bare = Request("POST", b"/", b"", [])
        headers = self.sign(bare, b"", key_id="key", secret="AAAA", now=1e9, nonce="nonce")
        request = bare.with_headers(headers)
        try:
            body = BytesBody(b"", self._body_algorithm)
            if self.verify(request, self.parse(request), body, ["AAAA"]) is None:
                raise ConfigurationError(
                    "signed: names a header that carries the credentials. "
                    "Sign its field instead, such as timestamp"
                )
        except Refusal as refusal:
            raise ConfigurationError(
                f"headers: a value holds the text that should end it. {refusal.message}"
            ) from None

    def recognizes(self, request: Request) -> bool:
        template = self._by_field["signature"]
        value = request.headers.get(template.wire_name, b"").lower().split(maxsplit=1)
        return bool(value) and template.word.lower().encode() in (b"", value[0])

    def stable_query(self, query: bytes) -> bytes:
        return next(iter(self._query_forms(query))) or query if query else query

    def parse(self, request: Request) -> UnverifiedCredentials:
        request.refuse_repeats(self._wire_names)
        headers = request.headers
        values = [*map(bytes.strip, map(headers.get, self._signing_names, _ABSENT))]
        # One match reads them all, if they are written the usual way.
        usual = self._match_signing(b"\n".join(values))
        fields = self._blank | usual.groupdict() if usual else self._blank.copy()
        if not self._optional_names.isdisjoint(headers):
            self._read_optional(request, fields)
        if not usual:
            # A request with any signing header stands or falls by its signature.
            if fields["bearer"] and not any(map(headers.get, self._signing_names)):
                return UnverifiedCredentials(fields, None, (), self._body_algorithm)
            for template, value in zip(self._signing, values, strict=True):
                if not value:
                    raise Refusal("missing_auth", f"The {template.name} header is missing.")
                fields.update(template.read(value))

        signatures = [fields["signature"]]
        if self.several_signatures:
            signatures = fields["signature"].split()
            if len(signatures) > MAX_SIGNATURES:
                raise Refusal("missing_auth", f"Send at most {MAX_SIGNATURES} signatures.")
        try:
            timestamp = self._timestamps.parse(fields["timestamp"]) if fields["timestamp"] else None
        except ValueError:
            raise Refusal(
                "bad_timestamp",
                f"The timestamp in the {self.header_names['timestamp']} header must be "
                f"{self._timestamps.description}.",
            ) from None
        return UnverifiedCredentials(fields, timestamp, signatures, self._body_algorithm)

    def _read_optional(self, request: Request, fields: dict[str, bytes]) -> None:
        headers = request.headers
        for template in self._optional:
            if template.wire_name in headers and (value := headers[template.wire_name].strip()):
                fields.update(template.read(value))
        for part, name in self._signed_headers.items():
            fields[part] = headers.get(name, b"").strip()
            check_header_value(name.decode(), fields[part])

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        if not self._sends_body_hash:
            return
        try:
            claimed = self._body_encoding.decode(credentials.fields["body_hash"])
        except ValueError:
            claimed = b""
        if claimed != body.digest:
            raise Refusal(
                "bad_content_hash",
                f"The {self.header_names['body_hash']} header is not the hash of the "
                f"{body.size} body bytes received.",
            )

    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        values = credentials.fields
        values["method"] = request.method.encode()
        values["path"] = values["path_and_query"] = request.path
        values["query"] = b""
        if not self._sends_body_hash:
            values["body_hash"] = self._body_encoding.encode(body.digest)
        if request.query:
            _set_query(values, next(iter(self._query_forms(request.query))))
        return self._join(values)

    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        self.canonical(request, credentials, body)
        values = dict(credentials.fields)
        if request.query:
            for query in islice(self._query_forms(request.query), 1, None):
                _set_query(values, query)
                yield self._join(values)
        elif self._bare_mark_is_valid:
            values["path_and_query"] += b"?"  # ASGI cannot tell `/a?` from `/a`.
            yield self._join(values)

    def _join(self, values: dict[str, bytes]) -> bytes:
        if self._omitted is None or values[self._omitted]:
            return self.separator.join(self._pick_all(values))
        return self.separator.join(self._pick_without_omitted(values))

    def sign(
        self, request: Request, body: bytes, *, key_id: str, secret: str, now: float, nonce: str
    ) -> dict[str, str]:
        content = BytesBody(body, self._body_algorithm)
        fields = self._blank.copy()
        self._read_optional(request, fields)
        # A delivery keeps its id when it is signed again for a retry.
        message_id = request.headers.get(self.header_names.get("message_id", "").lower().encode())
        fields.update(
            key_id=key_id.encode(),
            timestamp=self._timestamps.format(now).encode(),
            nonce=nonce.encode(),
            message_id=message_id or f"msg_{nonce}".encode(),
            body_hash=self._body_encoding.encode(content.digest),
        )
        credentials = UnverifiedCredentials(fields, now, (), self._body_algorithm)
        message = self.canonical(request, credentials, content)
        mac = self.mac(self.key_bytes(secret), message, content)
        fields["signature"] = ENCODINGS[self.encoding].encode(mac)
        return {template.name: template.write(fields) for template in self._signing}


def _set_query(values: dict[str, bytes], query: bytes) -> None:
    values["query"] = query
    values["path_and_query"] = values["path"] + b"?" + query if query else values["path"]


def _is_optional(part: str) -> bool:
    return part.endswith("?") and not part.startswith("text:")


def _picker(parts: Iterable[str]) -> "itemgetter[tuple[str, ...]]":
    names = tuple(parts)
    if len(names) > 1:
        return itemgetter(*names)
    return lambda values: [values[name] for name in names]  # type: ignore[return-value]


def _compile_headers(scheme: "Scheme") -> list[HeaderTemplate]:
    templates = [
        HeaderTemplate(
            name.replace("{Brand}", scheme.brand),
            template.replace("{Brand}", scheme.brand),
            several_signatures=scheme.several_signatures,
        )
        for name, template in scheme.headers.items()
    ]
    fields = [name for template in templates for name in template.fields]
    # Not for webhooks: a recorded 5xx would be the answer to each of the sender's retries.
    if "key_id" in fields and "idempotency_key" not in fields:
        templates.append(HeaderTemplate("Idempotency-Key", "{idempotency_key}"))
    if "signature" not in fields:
        raise ConfigurationError("headers: no header carries {signature}")
    for name in fields:
        if fields.count(name) > 1:
            raise ConfigurationError(f"headers: {{{name}}} is in more than one header")
    if len({template.wire_name for template in templates}) < len(templates):
        raise ConfigurationError("headers: a header is named twice")
    for template in templates:
        if len(template.fields) > 1 and not _REQUIRED.issuperset(template.fields):
            raise ConfigurationError(
                f"headers: {template.name}: an optional field needs a header of its own"
            )
    return templates


def _check_parts(scheme: "Scheme", parts: list[str], carried: set[str]) -> None:
    known = _REQUEST_PARTS | _SIGNABLE_FIELDS
    for part in parts:
        kind, colon, argument = part.partition(":")
        if not (part in known or (colon and kind in ("text", "header") and argument)):
            raise unknown_choice("signed: the part", part, [*known, "header:NAME", "text:TEXT"])
        if kind == "header" and not HEADER_NAME.fullmatch(argument.strip()):
            raise ConfigurationError(f"signed: {argument!r} is not a header name")
        if part in _SIGNABLE_FIELDS - _REQUEST_PARTS - carried:
            raise ConfigurationError(f"signed: {part} is signed, but no header carries {{{part}}}")
    if not parts or parts.count("body") > 1:
        raise ConfigurationError("signed: needs at least one part, and body at most once")
    if sum(map(_is_optional, scheme.signed)) > 1:
        raise ConfigurationError(
            "signed: only one part may end in ?, or a value could pass for another part's"
        )
    if {"body?", "body_hash?"}.intersection(scheme.signed):
        raise ConfigurationError("signed: the body is signed even when empty, so it takes no ?")
    if "\0" in scheme.separator + "".join(parts):
        raise ConfigurationError("separator: the NUL character cannot be used")

    covered = {
        "timestamp": "timestamp" in parts,
        "nonce": "nonce" in parts or "nonce" not in carried,
        "method": "method" in parts,
        "path": "path" in parts or "path_and_query" in parts,
        "body": "body" in parts or "body_hash" in parts,
    }
    missing = [name for name, signed in covered.items() if not (signed or name in scheme.unsigned)]
    if missing:
        raise ConfigurationError(
            f"signed: leaves out {', '.join(missing)}, which anyone could then change. "
            f"If that is on purpose, add unsigned = {missing}"
        )
    if scheme.query != "unsigned" and not {"query", "path_and_query"}.intersection(parts):
        raise ConfigurationError(
            "signed: has neither query nor path_and_query. If that is on purpose, add "
            'query = "unsigned"'
        )
