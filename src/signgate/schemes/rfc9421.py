"""HTTP Message Signatures (RFC 9421) with hmac-sha256, and Content-Digest (RFC 9530)."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import http_sf

from signgate.errors import ConfigurationError, Refusal, unknown_choice
from signgate.schemes.base import BaseScheme
from signgate.schemes.encodings import ENCODINGS
from signgate.schemes.message import (
    Body,
    BytesBody,
    Request,
    UnverifiedCredentials,
    check_header_value,
)
from signgate.schemes.structured import Member, read_dictionary
from signgate.schemes.templates import FIELD_LIMITS, HeaderTemplate
from signgate.schemes.wire import WireFormat

# Each derived component, with the others whose content it includes.
_DERIVED = {
    "@method": (),
    "@authority": (),
    "@scheme": (),
    "@path": (),
    "@query": (),
    "@request-target": ("@path", "@query"),
    "@target-uri": ("@scheme", "@authority", "@path", "@query"),
}
_DIGESTS = {"sha-256": "sha256", "sha-512": "sha512"}
_MAX_COMPONENTS = 32
_BLANK = dict.fromkeys(FIELD_LIMITS, b"")
_FIELD_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_AUTHORITY = re.compile(r"(?:[a-z0-9._-]+|\[[0-9a-f:.]+\])(?::\d{1,5})?")
_DEFAULT_PORT = re.compile(r":(?:80|443)\Z")


@dataclass(frozen=True, kw_only=True)
class Rfc9421(BaseScheme):
    """The server's policy for RFC 9421 signatures. See docs/schemes.md."""

    name: str = "rfc9421"
    authorities: Sequence[str] = ()
    """The hosts, with any port, that this server answers for."""
    covered: Sequence[str] = ("@method", "@authority", "@path", "@query")
    unsigned: Sequence[Literal["method", "path"]] = ()
    """What `covered` leaves out on purpose."""
    require_digest: bool = True
    require_nonce: bool = False
    label: str | None = None
    """The signature to verify, for requests that carry several."""
    on_behalf_of_header: str = "On-Behalf-Of"

    def __post_init__(self) -> None:
        super().__post_init__()
        for component in self.covered:
            if component not in _DERIVED and not _FIELD_NAME.fullmatch(component):
                raise unknown_choice(
                    "covered: the component", component, [*_DERIVED, "a lower-case header name"]
                )
        left_out = [
            name for name in ("method", "path") if f"@{name}" not in _included(self.covered)
        ]
        if not set(self.unsigned).issuperset(left_out):
            raise ConfigurationError(
                f"covered: leaves out {', '.join(left_out)}, which anyone could then change. "
                f"If that is on purpose, add unsigned = {left_out}"
            )
        for authority in self.authorities:
            if not _AUTHORITY.fullmatch(authority.lower()):
                raise ConfigurationError(
                    f"authorities: write {authority!r} like api.example.com or localhost:8000"
                )
        _ = self._format

    @cached_property
    def _format(self) -> "MessageSignatures":
        return MessageSignatures(self)


class MessageSignatures(WireFormat):
    # The optional headers count because `parse` insists that they are covered when sent.
    signed_fields = frozenset({"nonce", "idempotency_key", "on_behalf_of"})

    def __init__(self, scheme: Rfc9421) -> None:
        super().__init__(scheme, "base64")
        self._scheme = scheme
        self._authorities = {_DEFAULT_PORT.sub("", one.lower()) for one in scheme.authorities}
        self._optional = [
            HeaderTemplate(scheme.on_behalf_of_header, "{on_behalf_of}"),
            HeaderTemplate("Idempotency-Key", "{idempotency_key}"),
        ]
        self._sent_once = {b"host", b"content-digest", *(one.wire_name for one in self._optional)}
        self.header_names = {one.fields[0]: one.name for one in self._optional}
        self.required_headers = {
            "Signature-Input": f"RFC 9421, covering {', '.join(scheme.covered)}",
            "Signature": "RFC 9421, with hmac-sha256",
        }
        self.challenge_headers = [
            (b"www-authenticate", b'Signature realm="%b"' % scheme.name.encode())
        ]
        self.admin_scope = scheme.admin_scope

    def recognizes(self, request: Request) -> bool:
        return bool(request.headers.get(b"signature-input"))

    def parse(self, request: Request) -> UnverifiedCredentials:
        request.refuse_repeats(self._sent_once)
        member, signature = self._select_signature(request)
        items, parameters, serialized = member
        covered = _component_names(items)
        fields = _BLANK | {"parameters": serialized}
        fields["key_id"] = _text_parameter(parameters, "keyid", "key_id", required=True)
        fields["nonce"] = _text_parameter(parameters, "nonce", "nonce", self._scheme.require_nonce)
        if parameters.get("alg", "hmac-sha256") != "hmac-sha256":
            raise _malformed('names an algorithm other than the key\'s, "hmac-sha256"')
        created, expires = parameters.get("created"), parameters.get("expires")
        if type(created) is not int or not (expires is None or type(expires) is int):
            raise Refusal(
                "bad_timestamp",
                "Signature-Input needs created, and any expires, in whole Unix seconds.",
            )

        required = list(self._scheme.covered)
        for template in self._optional:
            if value := request.headers.get(template.wire_name, b"").strip():
                fields.update(template.read(value))
                required.append(template.name.lower())
        included = _included(covered)
        if missing := [name for name in required if name not in included]:
            raise _malformed(f"must cover {', '.join(missing)}")
        if "@authority" in included and _authority(request) not in self._authorities:
            raise Refusal("missing_auth", "The Host header is not an authority of this server.")
        for name in covered:
            if name not in _DERIVED:
                _field_value(request, name)

        algorithm, fields["body_hash"] = _content_digest(request)
        encoded = ENCODINGS[self.encoding].encode(signature)
        return UnverifiedCredentials(fields, created, [encoded], algorithm, expires, covered)

    def _select_signature(self, request: Request) -> tuple[Member, bytes]:
        inputs = _dictionary(request, "signature-input")
        signatures = _dictionary(request, "signature")
        # Taking whichever verifies would let one captured request be spent once per signature.
        label = self._scheme.label or (next(iter(inputs)) if len(inputs) == 1 else None)
        if label is None:
            raise _malformed("must hold exactly one signature")
        if label not in inputs or not isinstance(inputs[label].value, list):
            raise _malformed(f"has no list of components labelled {label}")
        if label not in signatures or not isinstance(signatures[label].value, bytes):
            raise Refusal("missing_auth", f"The Signature header has no bytes labelled {label}.")
        return inputs[label], signatures[label].value

    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        needs_digest = body.size > 0 and self._scheme.require_digest
        if needs_digest and "content-digest" not in credentials.covered:
            raise _malformed("must cover content-digest, since the request has a body")
        if credentials.fields["body_hash"] not in (b"", body.digest):
            raise Refusal(
                "bad_content_hash",
                f"Content-Digest is not the hash of the {body.size} body bytes received.",
            )

    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        return _signature_base(request, credentials, request.url_scheme)

    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        if request.url_scheme == "http" and {"@target-uri", "@scheme"} & {*credentials.covered}:
            # A proxy may have ended TLS without saying so.
            yield _signature_base(request, credentials, "https")

    def sign(
        self, request: Request, body: bytes, *, key_id: str, secret: str, now: float, nonce: str
    ) -> dict[str, str]:
        content = BytesBody(body, "sha256")
        added = {"Content-Digest": http_sf.ser({"sha-256": content.digest})} if body else {}
        request = request.with_headers(added)
        extras = ["content-digest", "content-type", *(one.name.lower() for one in self._optional)]
        sent = [name for name in extras if request.headers.get(name.encode())]
        covered = list(dict.fromkeys([*self._scheme.covered, *sent]))
        member: Any = (covered, {"created": int(now), "keyid": key_id, "nonce": nonce})
        parameters = http_sf.ser([member])
        credentials = UnverifiedCredentials(
            {"parameters": parameters.encode()}, now, (), "sha256", None, covered
        )
        message = self.canonical(request, credentials, content)
        label = self._scheme.label or "sig"
        added["Signature-Input"] = f"{label}={parameters}"
        added["Signature"] = http_sf.ser(
            {label: self.mac(self.key_bytes(secret), message, content)}
        )
        return added


def _included(covered: Sequence[str]) -> set[str]:
    return {*covered, *(inner for name in covered for inner in _DERIVED.get(name, ()))}


def _malformed(problem: str) -> Refusal:
    return Refusal("missing_auth", f"The Signature-Input header {problem}.")


def _field_value(request: Request, name: str) -> bytes:
    wire_name = name.encode()
    if wire_name not in request.headers:
        raise Refusal("missing_auth", f"The {name} header is missing.")
    value = request.headers[wire_name].strip()
    if len(request.headers) < len(request.header_lines):
        value = b", ".join(line.strip() for one, line in request.header_lines if one == wire_name)
    check_header_value(name, value)
    return value


def _dictionary(request: Request, name: str) -> dict[str, Member]:
    try:
        return read_dictionary(_field_value(request, name))
    except ValueError:
        raise Refusal(
            "missing_auth", f"The {name} header is not a structured-field dictionary."
        ) from None


def _component_names(items: list[Any]) -> list[str]:
    names = [name for name, _ in items]
    for name, parameters in items:
        if type(name) is not str or not (name in _DERIVED or _FIELD_NAME.fullmatch(name)):
            raise _malformed(f"may cover only lower-case header names and {', '.join(_DERIVED)}")
        if parameters:
            raise _malformed("has a component with parameters, which this server does not support")
    if len(set(names)) < len(names) or len(names) > _MAX_COMPONENTS:
        raise _malformed(f"must cover each component once, and at most {_MAX_COMPONENTS}")
    return names


def _text_parameter(parameters: dict[str, Any], name: str, field: str, required: bool) -> bytes:
    value = parameters.get(name, "")
    if type(value) is not str or len(value) > FIELD_LIMITS[field] or (required and not value):
        raise _malformed(f"needs {name} as a string of up to {FIELD_LIMITS[field]} characters")
    return value.encode()


def _content_digest(request: Request) -> tuple[str, bytes]:
    if b"content-digest" not in request.headers:
        return "sha256", b""
    digests = _dictionary(request, "content-digest")
    for label, algorithm in _DIGESTS.items():
        if label in digests and isinstance(digests[label].value, bytes) and digests[label].value:
            return algorithm, digests[label].value
    raise Refusal("bad_content_hash", "The Content-Digest header needs sha-256 or sha-512.")


def _authority(request: Request) -> str:
    return _DEFAULT_PORT.sub("", request.headers.get(b"host", b"").decode("latin-1").lower())


def _signature_base(request: Request, credentials: UnverifiedCredentials, url_scheme: str) -> bytes:
    lines = [
        b'"%b": %b' % (name.encode(), _component(request, name, url_scheme))
        for name in credentials.covered
    ]
    return b"\n".join([*lines, b'"@signature-params": ' + credentials.fields["parameters"]])


def _component(request: Request, name: str, url_scheme: str) -> bytes:
    if name not in _DERIVED:
        return _field_value(request, name)
    target = request.path + b"?" + request.query if request.query else request.path
    match name:
        case "@method":
            return request.method.encode()
        case "@path":
            return request.path
        case "@query":
            return b"?" + request.query
        case "@request-target":
            return target
        case "@scheme":
            return url_scheme.encode()
        case "@authority":
            return _authority(request).encode()
        case _:
            return f"{url_scheme}://{_authority(request)}".encode() + target
