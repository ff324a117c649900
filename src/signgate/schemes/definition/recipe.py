"""The format of a `Scheme` whose credentials are all in headers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from operator import itemgetter

from signgate.errors import ConfigurationError, Refusal
from signgate.schemes.common.authorities import Authorities, host_of
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.format import WireFormat
from signgate.schemes.common.message import (
    HASHES,
    MAX_SIGNATURES,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    too_many_signatures,
    wrong_hash,
)
from signgate.schemes.common.signatures import SigningKey
from signgate.schemes.common.timestamps import TIMESTAMP_FORMATS
from signgate.schemes.definition.headers import HeaderFields
from signgate.schemes.definition.layout import HOST_PARTS, PATH_PARTS, QUERY_PARTS, Layout
from signgate.schemes.definition.targets import Target

Seal = Callable[[bytes, UnverifiedCredentials, Body], bytes]
"""Makes the encoded signature of a canonical string."""

_TARGET_PARTS = {"method"} | HOST_PARTS | PATH_PARTS | QUERY_PARTS


class Recipe(WireFormat):
    def __init__(self, layout: Layout, hosts: Sequence[str]) -> None:
        scheme, parts = layout.scheme, layout.parts
        super().__init__(scheme, scheme.encoding, [scheme.algorithm, *scheme.other_algorithms])
        self.layout = layout
        self._headers = headers = HeaderFields(layout, self.takes_public_keys)
        self._read_headers = headers.read
        self._several = scheme.several_signatures
        self._marks_kinds = headers.public_signature is not None
        self._omitted = layout.omitted
        self._pick_all = _picker(parts)
        self._pick_without_omitted = _picker(part for part in parts if part != layout.omitted)

        self._target = Target(layout)
        self._signs_target = not _TARGET_PARTS.isdisjoint(parts)
        self._authorities = Authorities(hosts)
        self._signs_host = self._target.signs_host
        if self._signs_host:
            self.authorities_use = "required"
        self._timestamps = TIMESTAMP_FORMATS[scheme.timestamp_format]
        self._parse_time = self._timestamps.parse
        own_hash = scheme.algorithm if scheme.algorithm in HASHES else "sha256"
        self._body_algorithm = scheme.body_hash_algorithm or own_hash
        hash_encoding = scheme.body_hash_encoding or scheme.encoding
        self._encode_hash, self._decode_hash = ENCODINGS[hash_encoding]
        self._hashes_body = "body_hash" in parts and "body_hash" not in layout.carriers
        self._is_hash_sent = self.checks_content = "body_hash" in layout.carriers

        self.separator = scheme.separator.encode()
        self.ecdsa_formats = (scheme.ecdsa_format,)
        self.signed_fields = layout.signed_fields
        self.signs_raw_body = self.marks_body = "body" in parts
        self.signs_timestamp = "timestamp" in self.signed_fields
        self.nonce_can_shift = "nonce" in parts and scheme.separator.isprintable()
        self.may_sign_context = bool(self._signed_actors or headers.parts or self._signs_host)
        self.has_key_id = "key_id" in layout.carriers
        self.identity_is_mac = not (self._several or scheme.other_algorithms or self.redelivery)
        self.signs_multipart_as_empty = scheme.signs_multipart_as_empty
        self.header_names = {name: one.name for one in layout.headers for name in one.fields}
        self.required_headers = {one.name: one.template for one in headers.signing}
        self.admin_scope = scheme.admin_scope.replace("{brand}", scheme.brand.lower())
        algorithm = f"hmac-{self.algorithm}" if self.algorithm in HASHES else self.algorithm
        word = layout.carriers["signature"][0].word
        challenge = f'{word or algorithm.upper()} realm="{scheme.name}"'
        self.challenge_headers = [(b"www-authenticate", challenge.encode())]

    def recognizes(self, request: Request) -> bool:
        return self._headers.has_signature(request)

    def is_attempted(self, request: Request) -> bool:
        return self._headers.has_any_credential(request)

    def stable_query(self, query: bytes) -> bytes:
        with suppress(Refusal):  # A bearer request's query need not be one that could be signed.
            return self._target.usual_query(query)[1:] or query
        return query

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
        if self._marks_kinds:
            credentials.by_kind = signatures, ()
            if "public_signature" in fields:
                public = fields["public_signature"].split()
                credentials.by_kind = signatures, public
                credentials.signatures = signatures + public
                signatures = max(signatures, public, key=len)
        if len(signatures) > MAX_SIGNATURES:
            raise too_many_signatures()
        if not (signatures or fields["bearer"]):
            raise self.layout.carriers["signature"][0].missing()
        if fields["max_age_ms"] and timestamp is not None:
            credentials.expires = timestamp + self._max_age(fields["max_age_ms"])
        if self._signs_host:
            fields["host"] = self._authorities.public_host(request)
        return credentials

    def _max_age(self, milliseconds: bytes) -> float:
        if not milliseconds.isdigit():
            what = self.layout.carriers["max_age_ms"][0].what
            raise Refusal("bad_timestamp", f"The {what} must be whole milliseconds.")
        return int(milliseconds) / 1000

    def _signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        fields = credentials.fields
        named = [(name, fields[part]) for part, name in self._headers.parts.items()]
        return [*named, (b"host", fields["host"])] if self._signs_host else named

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        if not self._is_hash_sent:
            return
        try:
            claimed = self._decode_hash(credentials.fields["body_hash"])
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
            values["body_hash"] = self._encode_hash(body.digest)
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
            for spelt, host, pairs in product(
                self._target.requests(request), hosts, self._pair_spellings(credentials)
            ):
                other.fields.update(host=host, pairs=pairs)
                if (message := self.canonical(spelt, other, body, query)) not in seen:
                    seen.add(message)
                    yield message

    def _pair_spellings(self, credentials: UnverifiedCredentials) -> Iterable[bytes]:
        return (b"",)

    def refused_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[tuple[bytes, Refusal]]:
        if self._signs_host and (host := host_of(request)) not in self._authorities.hosts:
            as_sent = replace(credentials, fields=credentials.fields | {"host": host})
            yield self.canonical(request, as_sent, body), self._authorities.refusal(request)

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        fields = self._fields_to_send(request, key_id, now, nonce)
        signed = self._write(request, fields, partial(self.signature, secret))
        if (public := self._headers.public_signature) and not isinstance(secret, str):
            signed.headers[public.name] = public.write(fields)
        return signed

    def _fields_to_send(
        self, request: Request, key_id: str, now: float, nonce: str
    ) -> dict[str, bytes]:
        fields = self._headers.read_for_signing(request)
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
        fields["body_hash"] = self._encode_hash(content.digest)
        credentials = UnverifiedCredentials(fields, None, (), self._body_algorithm)
        message = self.canonical(request, credentials, content)
        fields["signature"] = seal(message, credentials, content)
        return Signed(self._headers.write(fields), request.query, request.body)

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


def _picker(parts: Iterable[str]) -> Callable[[dict[str, bytes]], Iterable[bytes]]:
    names = tuple(parts)
    return itemgetter(*names) if len(names) > 1 else lambda values: map(values.__getitem__, names)
