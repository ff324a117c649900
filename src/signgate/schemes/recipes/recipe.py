"""The format of a `Scheme` whose credentials are all in headers."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product, repeat
from operator import itemgetter

from signgate.errors import ConfigurationError, Refusal
from signgate.schemes.authorities import Authorities, host_of
from signgate.schemes.encodings import ENCODINGS
from signgate.schemes.message import (
    BLANK_FIELDS,
    HASHES,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    check_value,
    wrong_hash,
)
from signgate.schemes.recipes.layout import HOST_PARTS, PATH_PARTS, QUERY_PARTS, REQUIRED, Layout
from signgate.schemes.recipes.targets import Target
from signgate.schemes.templates import Template, read_optional
from signgate.schemes.timestamps import TIMESTAMP_FORMATS
from signgate.schemes.wire import BODY_MARK, SigningKey, WireFormat

MAX_SIGNATURES = 8

Seal = Callable[[bytes, UnverifiedCredentials, Body], bytes]
"""Makes the encoded signature of a canonical string."""

_ABSENT = repeat(b"")
_TARGET_PARTS = {"method"} | HOST_PARTS | PATH_PARTS | QUERY_PARTS
# Any client may send these, so one of them alone is no attempt to sign.
_COMMON_HEADERS = re.compile(rb"(?:x-)?(?:date|request-id|correlation-id)|(?:content-)?digest")
_opens_with_a_word = re.compile(rb"[\w-]+ ").match


class Recipe(WireFormat):
    def __init__(self, layout: Layout, hosts: Sequence[str]) -> None:
        scheme, parts = layout.scheme, layout.parts
        super().__init__(scheme, scheme.encoding, [scheme.algorithm, *scheme.other_algorithms])
        self.layout = layout
        self._signing = [one for one in layout.headers if REQUIRED.intersection(one.fields)]
        self._optional = [one for one in layout.headers if one not in self._signing]
        self._signature = layout.carriers["signature"][0]
        self._public_signature = _public_signature(layout) if self.takes_public_keys else None
        self._several = scheme.several_signatures

        self._blank = BLANK_FIELDS | dict.fromkeys(parts, b"")
        self._blank.update({part: text.encode() for part, text in layout.named("text").items()})
        if "body" in parts:
            self._blank["body"] = BODY_MARK
        self._header_parts = {
            part: name.strip().lower().encode() for part, name in layout.named("header").items()
        }
        self._signing_names = [one.wire_name for one in self._signing]
        trimmed = (b"(?! )%b(?<! )" % one.expression for one in self._signing)
        self._match_signing = re.compile(b"\n".join(trimmed)).fullmatch
        self._optional_names = {one.wire_name for one in self._optional}
        self._optional_names.update(self._header_parts.values())
        self._sent_once = self._optional_names.union(self._signing_names)
        self._omitted = layout.omitted
        self._pick_all = _picker(parts)
        self._pick_without_omitted = _picker(part for part in parts if part != layout.omitted)

        self._target = Target(layout)
        self._signs_target = not _TARGET_PARTS.isdisjoint(parts)
        self._authorities = Authorities(hosts)
        if self._target.signs_host:
            self.authorities_use = "required"
            self._sent_once.add(b"host")
        self._timestamps = TIMESTAMP_FORMATS[scheme.timestamp_format]
        self._parse_time = self._timestamps.parse
        own_hash = scheme.algorithm if scheme.algorithm in HASHES else "sha256"
        self._body_algorithm = scheme.body_hash_algorithm or own_hash
        self._body_encoding = ENCODINGS[scheme.body_hash_encoding or scheme.encoding]
        self._hashes_body = "body_hash" in parts and "body_hash" not in layout.carriers
        self.checks_content = "body_hash" in layout.carriers

        self.separator = scheme.separator.encode()
        self.ecdsa_formats = (scheme.ecdsa_format,)
        self.signed_fields = layout.signed_fields
        self.signs_raw_body = self.marks_body = "body" in parts
        self.signs_timestamp = "timestamp" in self.signed_fields
        self.nonce_can_shift = "nonce" in parts and scheme.separator.isprintable()
        self.has_key_id = "key_id" in layout.carriers
        self.identity_is_mac = not (self._several or scheme.other_algorithms or self.redelivery)
        self.signs_multipart_as_empty = scheme.signs_multipart_as_empty
        self.header_names = {name: one.name for one in layout.headers for name in one.fields}
        self.required_headers = {one.name: one.template for one in self._signing}
        self.admin_scope = scheme.admin_scope.replace("{brand}", scheme.brand.lower())
        algorithm = f"hmac-{self.algorithm}" if self.algorithm in HASHES else self.algorithm
        challenge = f'{self._signature.word or algorithm.upper()} realm="{scheme.name}"'
        self.challenge_headers = [(b"www-authenticate", challenge.encode())]
        self._credential_headers = [
            one
            for one in layout.headers
            if {"signature", "key_id", "bearer"}.intersection(one.fields)
            or (
                {"timestamp", "nonce", "message_id", "body_hash"}.intersection(one.fields)
                and not _COMMON_HEADERS.fullmatch(one.wire_name)
                and not one.wire_name.startswith(b"content-")
            )
        ]

    def recognizes(self, request: Request) -> bool:
        template = self._signature
        value = request.headers.get(template.wire_name, b"").lower().split(maxsplit=1)
        return bool(value) and template.word.lower().encode() in (b"", value[0])

    def is_attempted(self, request: Request) -> bool:
        return any(_is_ours(one, request) for one in self._credential_headers)

    def stable_query(self, query: bytes) -> bytes:
        with suppress(Refusal):  # A bearer request's query need not be one that could be signed.
            return self._target.usual_query(query)[1:] or query
        return query

    def _read_headers(self, request: Request) -> dict[str, bytes]:
        headers = request.headers
        if len(headers) < len(request.header_lines):
            request.refuse_repeats(self._sent_once)
        # One match reads them all, if they are written the usual way.
        usual = self._match_signing(b"\n".join(map(headers.get, self._signing_names, _ABSENT)))
        fields = self._blank | usual.groupdict() if usual else self._blank.copy()
        if self._optional_names and not headers.keys().isdisjoint(self._optional_names):
            self._read_optional(request, fields)
        # A request with any signing header stands or falls by its signature.
        if usual or (fields["bearer"] and not any(map(headers.get, self._signing_names))):
            return fields
        for template in self._signing:
            if not (value := headers.get(template.wire_name, b"").strip()):
                raise template.missing()
            if template is self._signature and self._public_signature:
                with suppress(Refusal):
                    fields["public_signature"] = self._public_signature.read(value)["signature"]
            try:
                fields.update(template.read(value))
            except Refusal:
                if not (template is self._signature and "public_signature" in fields):
                    raise
        return fields

    def _read_optional(self, request: Request, fields: dict[str, bytes]) -> None:
        headers = request.headers
        for template in self._optional:
            if template.wire_name in headers:
                fields.update(read_optional(template, headers))
        for part, name in self._header_parts.items():
            fields[part] = headers.get(name, b"").strip()
            check_value(f"{name.decode()} header", fields[part])

    def parse(
        self, request: Request, fields: dict[str, bytes] | None = None
    ) -> UnverifiedCredentials:
        """`fields` are given if they have been read already, from more than the headers."""
        fields = fields or self._read_headers(request)
        try:
            timestamp = self._parse_time(fields["timestamp"]) if fields["timestamp"] else None
        except ValueError:
            raise Refusal(
                "bad_timestamp",
                f"The timestamp in the {self.layout.carriers['timestamp'][0].what} must be "
                f"{self._timestamps.description}.",
            ) from None
        signature = fields["signature"]
        signatures = signature.split() if self._several else [signature] if signature else []
        credentials = UnverifiedCredentials(fields, timestamp, signatures, self._body_algorithm)
        if self._public_signature:
            credentials.by_kind = signatures, ()
            if "public_signature" in fields:
                public = fields["public_signature"].split()
                credentials.by_kind = signatures, public
                credentials.signatures = signatures + public
                signatures = max(signatures, public, key=len)
        if len(signatures) > MAX_SIGNATURES:
            raise Refusal("missing_auth", f"Send at most {MAX_SIGNATURES} signatures.")
        if not (signatures or fields["bearer"]):
            raise self._signature.missing()
        if fields["max_age_ms"] and timestamp is not None:
            if not fields["max_age_ms"].isdigit():
                what = self.layout.carriers["max_age_ms"][0].what
                raise Refusal("bad_timestamp", f"The {what} must be whole milliseconds.")
            credentials.expires = timestamp + int(fields["max_age_ms"]) / 1000
        if self._target.signs_host:
            fields["host"] = self._authorities.public_host(request)
        return credentials

    def _signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        fields = credentials.fields
        named = [(name, fields[part]) for part, name in self._header_parts.items()]
        return [*named, (b"host", fields.get("host", b""))]

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        if "body_hash" not in self.layout.carriers:
            return
        try:
            claimed = self._body_encoding.decode(credentials.fields["body_hash"])
        except ValueError:
            claimed = b""
        if claimed != body.digest:
            raise wrong_hash(f"The {self.layout.carriers['body_hash'][0].what}", body.size)

    def canonical(
        self,
        request: Request,
        credentials: UnverifiedCredentials,
        body: Body,
        query: bytes | None = None,
    ) -> bytes:
        values = credentials.fields
        if self._hashes_body:
            values["body_hash"] = self._body_encoding.encode(body.digest)
        if self._signs_target:
            self._target.fill(values, request, query)
        if self._omitted is None or values[self._omitted]:
            return self.separator.join(self._pick_all(values))
        return self.separator.join(self._pick_without_omitted(values))

    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        seen = {self.canonical(request, credentials, body)}
        other = replace(credentials, fields=dict(credentials.fields))
        queries = self._target.marked_queries(request.query) if self._signs_target else [b""]
        hosts = self._target.hosts(other.fields.get("host", b""))
        for query in queries:
            for host, pairs in product(hosts, self._pair_spellings(credentials)):
                other.fields.update(host=host, pairs=pairs)
                if (message := self.canonical(request, other, body, query)) not in seen:
                    seen.add(message)
                    yield message

    def _pair_spellings(self, credentials: UnverifiedCredentials) -> Iterable[bytes]:
        return (b"",)

    def refused_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[tuple[bytes, Refusal]]:
        if self._target.signs_host and (host := host_of(request)) not in self._authorities.hosts:
            as_sent = replace(credentials, fields=credentials.fields | {"host": host})
            yield self.canonical(request, as_sent, body), self._authorities.refusal(request)

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        fields = self._fields_to_send(request, key_id, now, nonce)
        signed = self._write(request, fields, partial(self.signature, secret))
        if self._public_signature and not isinstance(secret, str):
            signed.headers[self._signature.name] = self._public_signature.write(fields)
        return signed

    def _fields_to_send(
        self, request: Request, key_id: str, now: float, nonce: str
    ) -> dict[str, bytes]:
        fields = self._blank.copy()
        self._read_optional(request, fields)
        # A delivery keeps its id when it is signed again for a retry.
        message_id = request.headers.get(self.header_names.get("message_id", "").lower().encode())
        fields.update(
            key_id=key_id.encode(),
            timestamp=self._timestamps.format(now).encode(),
            nonce=nonce.encode(),
            message_id=message_id or f"msg_{nonce}".encode(),
            host=host_of(request),
        )
        return fields

    def _write(self, request: Request, fields: dict[str, bytes], seal: Seal) -> Signed:
        """Completes `fields` with the body's hash and the signature."""
        content = BytesBody(request.body, self._body_algorithm)
        fields["body_hash"] = self._body_encoding.encode(content.digest)
        credentials = UnverifiedCredentials(fields, None, (), self._body_algorithm)
        message = self.canonical(request, credentials, content)
        fields["signature"] = seal(message, credentials, content)
        headers = {template.name: template.write(fields) for template in self._signing}
        return Signed(headers, request.query, request.body)

    def _sample(self) -> Request:
        return Request("POST", b"/", b"", [(b"host", min(self._authorities.hosts, default=b""))])

    def check_that_it_reads_what_it_writes(self) -> None:
        def seal(message: bytes, _credentials: UnverifiedCredentials, _body: Body) -> bytes:
            return ENCODINGS[self.encoding].encode(HASHES["sha256"](message).digest())

        sample = self._sample()
        try:
            signed = self._write(sample, self._fields_to_send(sample, "key", 1e9, "nonce"), seal)
            request = sample.with_headers(signed.headers).but(query=signed.query, body=signed.body)
            credentials = self.parse(request)
            body = self.signed_body(request, BytesBody(signed.body, self._body_algorithm))
            expected = seal(self.canonical(request, credentials, body), credentials, body)
        except Refusal as refusal:
            raise ConfigurationError(
                f"headers: a value holds the text that should end it. {refusal.message}"
            ) from None
        if expected not in credentials.signatures:
            raise ConfigurationError(
                "signed: names a header that carries the credentials, or the signature's own "
                "place. Sign its field instead, such as timestamp"
            )


def _is_ours(template: Template, request: Request) -> bool:
    name = template.wire_name
    if not name.endswith(b"authorization"):
        return name in request.headers
    if template.word:
        return request.opens_with(name, template.word.lower().encode())
    values = (value.strip() for one, value in request.header_lines if one == name)
    return any(value and not _opens_with_a_word(value) for value in values)


def _public_signature(layout: Layout) -> Template | None:
    scheme, usual = layout.scheme, layout.carriers["signature"][0]
    if not scheme.public_key_template or usual.place != "headers" or len(usual.fields) > 1:
        return None
    several = scheme.several_signatures
    template = Template(usual.name, scheme.public_key_template, several_signatures=several)
    if template.fields != ["signature"]:
        raise ConfigurationError("public_key_template: must name {signature} and no other field")
    return template


def _picker(parts: Iterable[str]) -> Callable[[dict[str, bytes]], Iterable[bytes]]:
    names = tuple(parts)
    return itemgetter(*names) if len(names) > 1 else lambda values: map(values.__getitem__, names)
