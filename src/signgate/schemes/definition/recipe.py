"""The format of a `Scheme` whose credentials are all in headers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter

from signgate.errors import Refusal
from signgate.schemes.common.authorities import Authorities, host_of
from signgate.schemes.common.bodies import MULTIPART, media_type
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.format import WireFormat
from signgate.schemes.common.message import (
    FIELD_LIMITS,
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
from signgate.schemes.common.signatures import Signatures, SignedString, SigningKey
from signgate.schemes.common.timestamps import TIMESTAMP_FORMATS
from signgate.schemes.definition import writing
from signgate.schemes.definition.headers import HeaderFields
from signgate.schemes.definition.layout import Layout
from signgate.schemes.definition.targets import Target


class Recipe(WireFormat):
    _signatures_class = Signatures

    def __init__(self, layout: Layout, hosts: Sequence[str]) -> None:
        scheme, parts = layout.scheme, layout.parts
        algorithms = [scheme.algorithm, *scheme.other_algorithms]
        signatures = self._signatures_class(scheme, scheme.encoding, algorithms)
        is_hmac = scheme.algorithm in HASHES
        word = layout.carriers["signature"][0].word or "HMAC-" * is_hmac + scheme.algorithm.upper()
        super().__init__(scheme, signatures, f'{word} realm="{scheme.name}"')
        self.layout = layout
        self.headers = HeaderFields(layout, signatures.takes_public_keys)
        self.timestamps = TIMESTAMP_FORMATS[scheme.timestamp_format]
        self.body_algorithm = scheme.body_hash_algorithm or (
            scheme.algorithm if is_hmac else "sha256"
        )
        self.hash_encoding = ENCODINGS[scheme.body_hash_encoding or scheme.encoding]
        self._target = Target(layout)
        self._authorities = Authorities(hosts)
        self._is_hash_sent = "body_hash" in layout.carriers
        self._hashes_body = "body_hash" in parts and not self._is_hash_sent
        self._join = scheme.separator.encode().join
        self._pick_all = _picker(parts)
        self._pick_without_omitted = _picker(part for part in parts if part != layout.omitted)

        self.signed = layout.signed_fields.intersection(FIELD_LIMITS).union(
            {"path", "body"}.difference(scheme.unsigned)
        )
        self.has_key_id = "key_id" in layout.carriers
        self.several_signatures = scheme.several_signatures
        self.nonce_can_shift = "nonce" in parts and scheme.separator.isprintable()
        self.authorities_use = "required" if self._target.signs_host else "unused"
        self.header_names = {name: one.name for one in layout.headers for name in one.fields}
        self.admin_scope = scheme.admin_scope.replace("{brand}", scheme.brand.lower())
        signatures.marks_body = "body" in parts
        signatures.ecdsa_formats = (scheme.ecdsa_format,)
        signatures.identity_is_mac = not (
            scheme.several_signatures or scheme.other_algorithms or self.redelivery
        )

    def recognizes(self, request: Request) -> bool:
        return self.headers.has_signature(request)

    def is_attempted(self, request: Request) -> bool:
        return self.headers.has_any_credential(request)

    def parse(self, request: Request) -> UnverifiedCredentials:
        return self._credentials(request, self.headers.read(request))

    def _credentials(self, request: Request, fields: dict[str, bytes]) -> UnverifiedCredentials:
        try:
            timestamp = self.timestamps.parse(fields["timestamp"]) if fields["timestamp"] else None
        except ValueError:
            raise Refusal(
                "bad_timestamp",
                f"The timestamp in the {self.layout.carriers['timestamp'][0].what} must be "
                f"{self.timestamps.description}.",
            ) from None
        signature = fields["signature"]
        sent = signature.split() if self.several_signatures else [signature] if signature else []
        credentials = UnverifiedCredentials(fields, timestamp, sent, self.body_algorithm)
        if self.headers.public_signature:
            public = fields.get("public_signature", b"").split()
            credentials.by_kind, credentials.signatures = (sent, public), sent + public
            sent = max(sent, public, key=len)
        if len(sent) > MAX_SIGNATURES:
            raise too_many_signatures()
        if not (sent or fields["bearer"]):
            raise self.layout.carriers["signature"][0].missing()
        if fields["max_age_ms"] and timestamp is not None:
            credentials.expires = timestamp + self._max_age(fields["max_age_ms"])
        if self._target.signs_host:
            fields["authority"] = self._authorities.public_host(request)
        return credentials

    def _max_age(self, milliseconds: bytes) -> float:
        if not milliseconds.isdigit():
            what = self.layout.carriers["max_age_ms"][0].what
            raise Refusal("bad_timestamp", f"The {what} must be whole milliseconds.")
        return int(milliseconds) / 1000

    def check_body(self, credentials: UnverifiedCredentials, body: Body) -> None:
        if self._is_hash_sent:
            with suppress(ValueError):
                if self.hash_encoding.decode(credentials.fields["body_hash"]) == body.digest:
                    return
            raise wrong_hash(f"The {self.layout.carriers['body_hash'][0].what}", body.size)

    def signed_strings(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[SignedString]:
        fields, target = credentials.fields, self._target
        host = fields.get("authority", b"")
        for query in target.queries(request.query):
            for parts in target.parts(request, host, query):
                yield self._string(fields, parts, body)

        if target.signs_host and (sent := host_of(request)) not in self._authorities.hosts:
            string = self._string(fields, target.usual_parts(request, sent), body)
            string.refusal = self._authorities.refusal(request)
            yield string
        if self.layout.scheme.signs_multipart_as_empty and _is_upload(request):
            nothing = BytesBody(b"", self.body_algorithm)
            self.check_body(credentials, nothing)
            string = self._string(fields, target.usual_parts(request, host), nothing)
            message = "The signature does not cover the upload, which this route requires."
            string.refusal, string.omits_upload = Refusal("bad_signature", message), True
            yield string

    def _string(
        self, fields: dict[str, bytes], target: Mapping[str, bytes], body: Body
    ) -> SignedString:
        fields.update(target)
        if self._hashes_body:
            fields["body_hash"] = self.hash_encoding.encode(body.digest)
        omitted = self.layout.omitted
        pick = self._pick_all if omitted is None or fields[omitted] else self._pick_without_omitted
        return SignedString(self._join(pick(fields)), body)

    def stable_query(self, query: bytes) -> bytes:
        with suppress(Refusal):  # A bearer request's query need not be one that could be signed.
            return next(iter(self._target.queries(query)))[1:] or query
        return query

    def signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        fields = credentials.fields
        named = [(name, fields[part]) for part, name in self.headers.parts.items()]
        return [*named, (b"host", fields["authority"])] if self._target.signs_host else named

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        fields = writing.fields_to_send(self, request, key_id, now, nonce)
        signed = writing.write(self, request, fields, partial(self.signatures.sign, secret))
        if (public := self.headers.public_signature) and not isinstance(secret, str):
            signed.headers[public.name] = public.write(fields)
        return signed


def _picker(parts: Iterable[str]) -> Callable[[dict[str, bytes]], Iterable[bytes]]:
    names = tuple(parts)
    return itemgetter(*names) if len(names) > 1 else lambda values: map(values.__getitem__, names)


def _is_upload(request: Request) -> bool:
    types = [name for name, _ in request.header_lines if name == b"content-type"]
    return len(types) == 1 and media_type(request) == MULTIPART
