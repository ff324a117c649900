"""HTTP Message Signatures (RFC 9421), and Content-Digest (RFC 9530)."""

import re
from binascii import a2b_base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Literal, get_args

import http_sf

from signgate.errors import ConfigurationError, Refusal, unknown_choice
from signgate.schemes.common.authorities import Authorities, host_of
from signgate.schemes.common.format import BaseScheme, WireFormat
from signgate.schemes.common.message import (
    BLANK_FIELDS,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    header_value,
    wrong_hash,
)
from signgate.schemes.common.signatures import SigningKey
from signgate.schemes.common.templates import IDEMPOTENCY_KEY, Template, read_optional
from signgate.schemes.rfc9421.components import (
    DERIVED,
    FIELD_NAME,
    QUERY_PARAMETER,
    Coverage,
    as_item,
    included_in,
)
from signgate.schemes.rfc9421.fields import (
    Headers,
    malformed_input,
    needs_text,
    needs_times,
    read_byte_sequences,
    read_signature_input,
    serialize,
)

_Algorithm = Literal[
    "hmac-sha256",
    "ed25519",
    "ecdsa-p256-sha256",
    "ecdsa-p384-sha384",
    "rsa-pss-sha512",
    "rsa-v1_5-sha256",
]
_DIGESTS = ((b"sha-256", "sha256"), (b"sha-512", "sha512"))
_CACHED_COVERAGES = 256


@dataclass(frozen=True, kw_only=True)
class Rfc9421(BaseScheme):
    """The server's policy for RFC 9421 signatures. See docs/schemes.md."""

    name: str = "rfc9421"
    covered: Sequence[str] = ("@method", "@authority", "@path", "@query")
    unsigned: Sequence[Literal["method", "path"]] = ()
    """What `covered` leaves out on purpose."""
    algorithms: Sequence[_Algorithm] = get_args(_Algorithm)
    require_digest: bool = True
    require_nonce: bool = False
    label: str | None = None
    """The signature to verify, for requests that carry several."""
    tag: str | None = None
    """The `tag` that a signature must have."""
    on_behalf_of_header: str = "On-Behalf-Of"

    def __post_init__(self) -> None:
        super().__post_init__()
        # As a Signature-Input header writes it, the component's own name is in quotes.
        covered = tuple(re.sub('^"(@query-param)"', r"\1", one) for one in self.covered)
        object.__setattr__(self, "covered", covered)
        for name in covered:
            if not (
                name in DERIVED or FIELD_NAME.fullmatch(name) or QUERY_PARAMETER.fullmatch(name)
            ):
                choices = [*DERIVED, '@query-param;name="NAME"', "a lower-case header name"]
                raise unknown_choice("covered: the component", name, choices)
        left_out = [name for name in ("method", "path") if f"@{name}" not in included_in(covered)]
        if not set(self.unsigned).issuperset(left_out):
            raise ConfigurationError(
                f"covered: leaves out {', '.join(left_out)}, which anyone could then change. "
                f"If that is on purpose, add unsigned = {left_out}"
            )
        if not self.algorithms:
            raise ConfigurationError("algorithms: name at least one")
        if self.label and not re.fullmatch(r"[a-z*][a-z0-9_.*-]*", self.label):
            raise ConfigurationError("label: use lower-case letters, digits, dots, - and _")
        if self.tag is not None and not re.fullmatch(r"[ -~]{1,256}", self.tag):
            raise ConfigurationError("tag: use 1 to 256 ASCII characters")
        _ = self._format

    @cached_property
    def _format(self) -> "MessageSignatures":
        return MessageSignatures(self)


class MessageSignatures(WireFormat):
    # The optional headers count because `parse` insists that they are covered when sent.
    signed_fields = frozenset({"nonce", "idempotency_key", "on_behalf_of"})
    authorities_use = "required"
    identity_is_mac = True

    def __init__(self, scheme: Rfc9421) -> None:
        super().__init__(scheme, "base64", [one.removeprefix("hmac-") for one in scheme.algorithms])
        self._scheme = scheme
        self._label, self._tag = (scheme.label or "").encode(), (scheme.tag or "").encode()
        self._named: dict[bytes | None, Sequence[str]] = {
            name.encode(): (name.removeprefix("hmac-"),) for name in scheme.algorithms
        }
        self._named[None] = ()
        self._authorities = Authorities(scheme.authorities)
        self._coverage = lru_cache(_CACHED_COVERAGES)(self._sufficient_coverage)
        self._optional = [Template(scheme.on_behalf_of_header, "{on_behalf_of}"), IDEMPOTENCY_KEY]
        self._sent_once = {b"host", b"content-digest", *(one.wire_name for one in self._optional)}
        self.header_names = {one.fields[0]: one.name for one in self._optional}
        self.required_headers = {
            "Signature-Input": f"RFC 9421, covering {', '.join(scheme.covered)}",
            "Signature": f"RFC 9421, with {' or '.join(scheme.algorithms)}",
        }
        wanted = dict.fromkeys([*scheme.covered, *["content-digest"] * scheme.require_digest])
        asked: dict[str, Any] = {"created": True} | ({"tag": scheme.tag} if scheme.tag else {})
        accepted = serialize([as_item(name) for name in wanted], asked)
        self.challenge_headers = [
            (b"www-authenticate", b'Signature realm="%b"' % scheme.name.encode()),
            (b"accept-signature", b"%b=%b" % (self._label or b"sig", accepted)),
        ]

    def recognizes(self, request: Request) -> bool:
        return bool(request.headers.get(b"signature-input"))

    def is_attempted(self, request: Request) -> bool:
        return b"signature-input" in request.headers or b"signature" in request.headers

    def parse(self, request: Request) -> UnverifiedCredentials:
        headers = request.headers
        if len(headers) < len(request.header_lines):
            request.refuse_repeats(self._sent_once)
            headers = request.joined_headers()
        label, parameters, listed, created, key_id, nonce, algorithm, expires, tag = (
            read_signature_input(headers, self._label, self._tag)
        )
        signature = read_byte_sequences(headers, b"signature").get(label)
        if signature is None:
            raise Refusal(
                "missing_auth", f"The Signature header has no bytes labelled {label.decode()}."
            )
        if signature.rstrip(b"=") not in headers[b"signature"]:  # http-sf clears spare bits.
            raise Refusal("bad_signature", "The signature is not valid base64.")
        if not key_id or (not nonce and self._scheme.require_nonce):
            raise needs_text("nonce" if key_id else "keyid")
        if algorithm not in self._named:
            allowed = ", ".join(self._scheme.algorithms)
            raise malformed_input(f"names an algorithm other than {allowed}")
        if created is None:
            raise needs_times()
        if self._tag and tag != self._tag:
            raise malformed_input(f'needs tag="{self._scheme.tag}"')

        coverage = self._coverage(listed)
        fields = BLANK_FIELDS.copy()
        fields["key_id"], fields["nonce"] = key_id, nonce or b""
        for template in self._optional:
            if template.wire_name in headers and (found := read_optional(template, headers)):
                fields.update(found)
                if template.wire_name not in coverage.headers:
                    raise malformed_input(f"must cover {template.name.lower()}")
        host = self._authorities.check(request) if "@authority" in coverage.included else b""
        values = []
        for name in coverage.headers:
            values.append(header_value(headers, name))
        body_algorithm, fields["body_hash"] = _content_digest(headers)
        return UnverifiedCredentials(
            fields,
            int(created),
            (signature,),
            body_algorithm,
            None if expires is None else int(expires),
            self._named[algorithm],
            (coverage, parameters, values, host),
        )

    def _sufficient_coverage(self, listed: bytes) -> Coverage:
        coverage = Coverage(listed)
        if missing := [name for name in self._scheme.covered if name not in coverage.included]:
            raise malformed_input(f"must cover {', '.join(missing)}")
        return coverage

    def _signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        coverage, _, values, host = credentials.details
        return [(b"host", host), *zip(coverage.headers, values, strict=True)]

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        needs_digest = body.size > 0 and self._scheme.require_digest
        if needs_digest and "content-digest" not in credentials.details[0].included:
            raise malformed_input("must cover content-digest, since the request has a body")
        if credentials.fields["body_hash"] not in (body.digest, b""):
            raise wrong_hash("Content-Digest", body.size)

    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        coverage, parameters, values, host = credentials.details
        base: bytes = coverage.base(request, parameters, values, host, request.url_scheme)
        return base

    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        coverage, parameters, values, host = credentials.details
        sent = request.headers.get(b"host", b"").strip()
        # Signers differ over a default port and letter case. A proxy may have ended TLS without
        # saying so. And ASGI cannot tell `/a?` from `/a`.
        hosts = dict.fromkeys([host, sent.lower(), sent] if host else [host])
        url_schemes = dict.fromkeys([request.url_scheme, "https"])
        seen = {self.canonical(request, credentials, body)}
        for spelling in product(hosts, url_schemes, (False, True)):
            if (base := coverage.base(request, parameters, values, *spelling)) not in seen:
                seen.add(base)
                yield base

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        content = BytesBody(request.body, "sha256")
        needs_digest = request.body or "content-digest" in self._scheme.covered
        added = {"Content-Digest": http_sf.ser({"sha-256": content.digest})} if needs_digest else {}
        headers = request.with_headers(added).joined_headers()
        extras = ["content-digest", "content-type", *(one.name.lower() for one in self._optional)]
        sent = [name for name in extras if headers.get(name.encode())]
        items = [as_item(name) for name in dict.fromkeys([*self._scheme.covered, *sent])]
        named: dict[str, Any] = {"created": int(now), "keyid": key_id, "nonce": nonce}
        if not isinstance(secret, str):
            named["alg"] = self.algorithm_for(secret)
        if self._scheme.tag:
            named["tag"] = self._scheme.tag
        coverage, parameters = self._coverage(serialize(items, {})), serialize(items, named)
        values = [header_value(headers, name) for name in coverage.headers]
        details = coverage, parameters, values, host_of(request)
        credentials = UnverifiedCredentials({}, now, (), "sha256", details=details)
        message = self.canonical(request, credentials, content)
        signature = self.signature(secret, message, credentials, content)
        label = self._scheme.label or "sig"
        added["Signature-Input"] = f"{label}={parameters.decode()}"
        added["Signature"] = f"{label}=:{signature.decode()}:"
        return Signed(added, request.query, request.body)


def _content_digest(headers: Headers) -> tuple[str, bytes]:
    if b"content-digest" not in headers:
        return "sha256", b""
    digests = read_byte_sequences(headers, b"content-digest")
    for label, algorithm in _DIGESTS:
        if label in digests:
            return algorithm, a2b_base64(digests[label])
    raise Refusal("bad_content_hash", "The Content-Digest header needs sha-256 or sha-512.")
