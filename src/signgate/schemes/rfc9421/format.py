"""Reads and writes HTTP Message Signatures."""

from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import islice, product
from typing import TYPE_CHECKING, NamedTuple

from signgate.errors import Refusal
from signgate.schemes.common.authorities import Authorities, host_of
from signgate.schemes.common.bodies import unreadable
from signgate.schemes.common.format import WireFormat
from signgate.schemes.common.message import (
    BLANK_FIELDS,
    FIELD_LIMITS,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    header_value,
    wrong_hash,
)
from signgate.schemes.common.signatures import Signatures, SignedString, SigningKey
from signgate.schemes.common.templates import IDEMPOTENCY_KEY, Template, read_optional
from signgate.schemes.rfc9421.components import (
    Coverage,
    malformed_input,
    write_list,
)
from signgate.schemes.rfc9421.fields import (
    Parameters,
    not_a_dictionary,
    read_bytes,
    read_dictionary,
    read_parameters,
    read_string,
    write_parameters,
    write_string,
)

if TYPE_CHECKING:
    from signgate.schemes.rfc9421 import Rfc9421

_DIGESTS = ((b"sha-256", "sha256"), (b"sha-512", "sha512"))
_CACHED_COVERAGES = 256


class _Details(NamedTuple):
    coverage: Coverage
    parameters: bytes
    """As they are signed."""
    header_values: list[bytes]
    host: bytes


class MessageSignatures(WireFormat):
    authorities_use = "required"

    def __init__(self, scheme: "Rfc9421") -> None:
        algorithms = {f'"{one}"'.encode(): one.removeprefix("hmac-") for one in scheme.algorithms}
        signatures = Signatures(scheme, "base64", [*algorithms.values()])
        signatures.identity_is_mac = True
        super().__init__(scheme, signatures, f'Signature realm="{scheme.name}"')
        self._scheme = scheme
        self._algorithms: dict[bytes | None, Sequence[str]] = {None: ()}
        """Those that each value of `alg` leaves open."""
        self._algorithms.update({name: (one,) for name, one in algorithms.items()})
        self._authorities = Authorities(scheme.authorities)
        self._coverage = lru_cache(_CACHED_COVERAGES)(self._sufficient_coverage)
        self._optional = [Template(scheme.on_behalf_of_header, "{on_behalf_of}"), IDEMPOTENCY_KEY]
        self._sent_once = {b"host", b"content-digest", *(one.wire_name for one in self._optional)}
        self._tag = f";tag={write_string(scheme.tag)}" if scheme.tag else ""
        # `parse` insists that the optional headers are covered when they are sent.
        fields = {"timestamp", "nonce", "idempotency_key", "on_behalf_of", "path", "body"}
        self.signed = frozenset(fields.difference(scheme.unsigned))
        self.header_names = {one.fields[0]: one.name for one in self._optional}
        wanted = dict.fromkeys([*scheme.covered, *["content-digest"] * scheme.require_digest])
        accepted = f"{scheme.label or 'sig'}={write_list(wanted)};created{self._tag}"
        self.errors.challenge_headers.append((b"accept-signature", accepted.encode()))

    def recognizes(self, request: Request) -> bool:
        return bool(request.headers.get(b"signature-input"))

    def is_attempted(self, request: Request) -> bool:
        return b"signature-input" in request.headers or b"signature" in request.headers

    def parse(self, request: Request) -> UnverifiedCredentials:
        headers, scheme = request.headers, self._scheme
        if len(headers) < len(request.header_lines):
            request.refuse_repeats(self._sent_once)
            headers = request.joined_headers()
        label, listed, parameters = self._chosen_input(headers)
        created, expires = _time(parameters, b"created"), _time(parameters, b"expires")
        fields = BLANK_FIELDS.copy()
        fields["key_id"] = _text(parameters, b"keyid", FIELD_LIMITS["key_id"], is_required=True)
        fields["nonce"] = _text(parameters, b"nonce", FIELD_LIMITS["nonce"], scheme.require_nonce)
        signature, _ = read_dictionary(headers, b"signature").get(label, (b"", b""))
        if not signature.startswith(b":") or signature == b"::":
            raise unreadable(f"The Signature header has no bytes labelled {label.decode()}.")
        if (algorithms := self._algorithms.get(parameters.get(b"alg"))) is None:
            raise malformed_input(f"names an algorithm other than {', '.join(scheme.algorithms)}")
        if created is None:
            raise _needs_times()
        if scheme.tag and _text(parameters, b"tag", 256) != scheme.tag.encode():
            raise malformed_input(f'needs tag="{scheme.tag}"')

        coverage = self._coverage(listed)
        for template in self._optional:
            if template.wire_name in headers and (found := read_optional(template, headers)):
                fields.update(found)
                if template.wire_name not in coverage.headers:
                    raise malformed_input(f"must cover {template.name.lower()}")
        host = self._authorities.check(request) if "@authority" in coverage.included else b""
        values = [header_value(headers, name) for name in coverage.headers]
        body_algorithm, fields["body_hash"] = _content_digest(headers)
        try:
            details = _Details(coverage, write_parameters(parameters), values, host)
        except ValueError:
            raise not_a_dictionary(b"signature-input") from None
        return UnverifiedCredentials(
            fields, created, [signature.strip(b":=")], body_algorithm, expires, algorithms, details
        )

    def _chosen_input(self, headers: Mapping[bytes, bytes]) -> tuple[bytes, bytes, Parameters]:
        """The one with the scheme's label. Else the only one, or the only one with its tag."""
        members, scheme = read_dictionary(headers, b"signature-input"), self._scheme
        labels = [scheme.label.encode()] if scheme.label else [*members]
        if scheme.tag and len(labels) > 1:
            tags = {one: read_parameters(members[one][1]).get(b"tag", b"") for one in labels}
            labels = [one for one in labels if read_string(tags[one]) == scheme.tag.encode()]
        if len(labels) != 1:
            # Taking whichever verifies would let one captured request be used once per signature.
            tagged = " with the tag" * bool(scheme.tag)
            raise malformed_input(f"must hold exactly one signature{tagged}")
        listed, parameters = members.get(labels[0], (b"", b""))
        if not listed.startswith(b"("):
            raise malformed_input(f"has no list of components labelled {labels[0].decode()}")
        return labels[0], listed, read_parameters(parameters)

    def _sufficient_coverage(self, listed: bytes) -> Coverage:
        coverage = Coverage(listed)
        if missing := [name for name in self._scheme.covered if name not in coverage.included]:
            raise malformed_input(f"must cover {', '.join(missing)}")
        return coverage

    def check_body(self, credentials: UnverifiedCredentials, body: Body) -> None:
        needs_digest = body.size > 0 and self._scheme.require_digest
        if needs_digest and "content-digest" not in credentials.details.coverage.included:
            raise malformed_input("must cover content-digest, since the request has a body")
        if credentials.fields["body_hash"] not in (body.digest, b""):
            raise wrong_hash("Content-Digest", body.size)

    def signed_strings(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[SignedString]:
        coverage, parameters, values, host = credentials.details
        usual = False, host, request.url_scheme
        yield SignedString(coverage.base(request, parameters, values, *usual), body)
        # Signers differ over a default port and letter case. A proxy may have ended TLS without
        # saying so. And ASGI cannot tell `/a?` from `/a`.
        sent = request.headers.get(b"host", b"").strip()
        hosts = dict.fromkeys([host, sent.lower(), sent] if host else [host])
        url_schemes = [request.url_scheme]
        if request.url_scheme != "https" and "@scheme" in coverage.included:
            url_schemes.append("https")
        marks = [False, True] if coverage.has_whole_target and not request.query else [False]
        for other in islice(product(marks, hosts, url_schemes), 1, None):
            yield SignedString(coverage.base(request, parameters, values, *other), body)

    def signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        coverage, _, values, host = credentials.details
        return [(b"host", host), *zip(coverage.headers, values, strict=True)]

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        content, added = BytesBody(request.body, "sha256"), {}
        if request.body or "content-digest" in self._scheme.covered:
            added["Content-Digest"] = f"sha-256=:{b64encode(content.digest).decode()}:"
        headers = request.with_headers(added).joined_headers()
        extras = ["content-digest", "content-type", *(one.name.lower() for one in self._optional)]
        sent = [name for name in extras if headers.get(name.encode())]
        listed = write_list(dict.fromkeys([*self._scheme.covered, *sent]))
        parameters = f";created={int(now)};keyid={write_string(key_id)};nonce={write_string(nonce)}"
        if not isinstance(secret, str):
            parameters += f';alg="{self.signatures.algorithm_for(secret)}"'
        parameters += self._tag
        coverage = self._coverage(listed.encode())
        values = [header_value(headers, name) for name in coverage.headers]
        target = False, host_of(request), request.url_scheme
        string = SignedString(coverage.base(request, parameters.encode(), values, *target), content)
        label = self._scheme.label or "sig"
        added["Signature-Input"] = f"{label}={listed}{parameters}"
        added["Signature"] = f"{label}=:{self.signatures.sign(secret, string).decode()}:"
        return Signed(added, request.query, request.body)


def _text(parameters: Parameters, name: bytes, limit: int, is_required: bool = False) -> bytes:
    text = read_string(parameters.get(name, b'""'))
    if text is None or len(text) > limit or (is_required and not text):
        raise malformed_input(f"needs {name.decode()} as a string of up to {limit} characters")
    return text


def _time(parameters: Parameters, name: bytes) -> int | None:
    try:
        return int(parameters[name]) if name in parameters else None
    except ValueError:
        raise _needs_times() from None


def _needs_times() -> Refusal:
    return Refusal(
        "bad_timestamp", "Signature-Input needs created, and any expires, in whole Unix seconds."
    )


def _content_digest(headers: Mapping[bytes, bytes]) -> tuple[str, bytes]:
    if b"content-digest" not in headers:
        return "sha256", b""
    digests = read_dictionary(headers, b"content-digest")
    for label, algorithm in _DIGESTS:
        value, _ = digests.get(label, (b"", b""))
        try:
            if value.startswith(b":") and (digest := read_bytes(value)):
                return algorithm, digest
        except ValueError:
            raise not_a_dictionary(b"content-digest") from None
    raise Refusal("bad_content_hash", "The Content-Digest header needs sha-256 or sha-512.")
