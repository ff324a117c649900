"""HTTP Signatures, the drafts before RFC 9421, and the dialects of Kong and APISIX."""

import base64
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple

from signgate.errors import ConfigurationError, Refusal
from signgate.keys.asymmetric import PublicAlgorithm
from signgate.schemes.common.authorities import Authorities
from signgate.schemes.common.bodies import unreadable
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.format import BaseScheme, WireFormat
from signgate.schemes.common.message import (
    BLANK_FIELDS,
    FIELD_LIMITS,
    HEADER_NAME,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    check_value,
    header_value,
    wrong_hash,
)
from signgate.schemes.common.parameters import read_parameters
from signgate.schemes.common.signatures import Signatures, SignedString, SigningKey
from signgate.schemes.common.templates import IDEMPOTENCY_KEY, read_optional
from signgate.schemes.common.timestamps import TIMESTAMP_FORMATS, parse_date_header

_Algorithm = Literal["hmac-sha256", "hmac-sha384", "hmac-sha512", "hmac-sha1", PublicAlgorithm]

# What a request calls the public-key algorithms. `hs2019` leaves the choice to the key.
_WIRE_NAMES = {
    "rsa-v1_5-sha256": ("rsa-sha256",),
    "rsa-v1_5-sha512": ("rsa-sha512",),
    "ecdsa-p256-sha256": ("ecdsa-sha256",),
    "ecdsa-p384-sha384": ("ecdsa-sha384",),
    "ed25519": ("hs2019", "ed25519", "ed25519-sha512"),
}
_MAX_LISTED = 32
_DIGEST_HEADERS = (b"digest", b"content-digest")
_DIGEST = re.compile(rb"(?:^|,)\s*sha-(256|512)=:?([A-Za-z0-9+/]+=*):?\s*(?=,|\Z)", re.IGNORECASE)


class _Dialect(NamedTuple):
    word: str
    carriers: tuple[bytes, ...]
    """The headers that may hold the signature, in the order tried."""
    key_parameter: str
    separator: str
    target_lines: Mapping[bytes, bytes]
    """The names under which the method and target are listed, each with the line that it gives."""
    dates: tuple[bytes, ...]
    """Where the time may be. The first that is signed counts."""
    whole: bytes = b"%(lines)b"
    keeps_case: bool = False
    """Whether a header's name is signed as the client lists it, and not in lower case."""


_DIALECTS = {
    "draft-cavage": _Dialect(
        "Signature",
        (b"authorization", b"signature"),
        "keyId",
        ",",
        {b"(request-target)": b"(request-target): %(method)b %(target)b"},
        (b"(created)", b"x-date", b"date"),
    ),
    "kong": _Dialect(
        "hmac",
        (b"proxy-authorization", b"authorization"),
        "username",
        ", ",
        {
            b"@request-target": b"@request-target: %(method)b %(target)b",
            b"request-line": b"%(METHOD)b %(target)b HTTP/%(version)b",
        },
        (b"x-date", b"date"),
        keeps_case=True,
    ),
    "apisix": _Dialect(
        "Signature",
        (b"authorization",),
        "keyId",
        ",",
        {b"@request-target": b"%(METHOD)b %(target)b"},
        (b"date",),
        b"%(key_id)b\n%(lines)b\n",
        keeps_case=True,
    ),
}


@dataclass(frozen=True, kw_only=True)
class Cavage(BaseScheme):
    """The server's policy for a signature over lines that the client lists. See docs/schemes.md."""

    dialect: Literal["draft-cavage", "kong", "apisix"] = "draft-cavage"
    algorithms: Sequence[_Algorithm] = ("hmac-sha256",)
    covered: Sequence[str] = ()
    """Headers that every signature must list, besides the target, the date and any digest."""
    require_target: bool = True
    require_digest: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.algorithms:
            raise ConfigurationError("algorithms: name at least one")
        for name in self.covered:
            if not HEADER_NAME.fullmatch(name):
                raise ConfigurationError(f"covered: {name!r} is not a header name")
        _ = self._format

    @cached_property
    def _format(self) -> "ListedLines":
        return ListedLines(self)


class ListedLines(WireFormat):
    """A request's `details` are the listed names with their values. A target has no value."""

    signed = frozenset({"timestamp", "path", "body"})
    authorities_use = "optional"

    def __init__(self, scheme: Cavage) -> None:
        self._scheme = scheme
        self._dialect = dialect = _DIALECTS[scheme.dialect]
        self._word = dialect.word.lower().encode()
        self._covered = [name.lower().encode() for name in scheme.covered]
        self._authorities = Authorities(scheme.authorities)
        self._sent_once = {*dialect.carriers, *dialect.dates, *_DIGEST_HEADERS}
        self._sent_once |= {b"host", IDEMPOTENCY_KEY.wire_name}
        self._named: dict[bytes, Sequence[str]] = {
            name.encode(): (one.removeprefix("hmac-"),)
            for one in scheme.algorithms
            for name in (one, *_WIRE_NAMES.get(one, ()))
        }
        self._named[b""] = self._named[b"hs2019"] = ()
        self.least = [next(iter(dialect.target_lines)), b"date", *self._covered]
        self.header_names = {"idempotency_key": IDEMPOTENCY_KEY.name}
        algorithms = [one.removeprefix("hmac-") for one in scheme.algorithms]
        signatures = Signatures(scheme, "base64", algorithms)
        signatures.ecdsa_formats = ("der", "raw")  # The drafts do not say, and libraries differ.
        listed = b" ".join(self.least).decode()
        challenge = f'{dialect.word} realm="{scheme.name}",headers="{listed}"'
        super().__init__(scheme, signatures, challenge)

    def recognizes(self, request: Request) -> bool:
        return self._carrier(request) is not None

    def _carrier(self, request: Request) -> bytes | None:
        for name in self._dialect.carriers:
            if name != b"signature":
                if request.opens_with(name, self._word):
                    return name
            elif name in request.headers and b"signature-input" not in request.headers:
                return name  # RFC 9421 has a header of this name too.
        return None

    def parse(self, request: Request) -> UnverifiedCredentials:
        request.refuse_repeats(self._sent_once)
        headers, found = request.joined_headers(), self._parameters(request)
        key_id = found[self._dialect.key_parameter.lower().encode()]
        check_value("key id", key_id, FIELD_LIMITS["key_id"])
        algorithms = self._named.get(found.get(b"algorithm", b"").lower())
        if algorithms is None:
            allowed = (_WIRE_NAMES.get(one, (one,))[0] for one in self._scheme.algorithms)
            raise unreadable(f"The algorithm must be one of {', '.join(allowed)}.")

        names = found.get(b"headers", b"date")
        listed = self._listed(names.lower().split(), headers, found)
        values = dict(listed)
        self._check_least(values)
        if b"host" in values and self._authorities.hosts:
            self._authorities.check(request)
        fields = BLANK_FIELDS | {"key_id": key_id, **read_optional(IDEMPOTENCY_KEY, headers)}
        body_algorithm, fields["body_hash"] = _digest(values, headers)
        if self._dialect.keeps_case:
            fields["names"] = names
        dated_by = next(name for name in self._dialect.dates if name in values)
        return UnverifiedCredentials(
            fields,
            _time(dated_by, values[dated_by]),
            [found[b"signature"]],
            body_algorithm,
            _time(b"(expires)", values[b"(expires)"]) if b"(expires)" in values else None,
            algorithms,
            listed,
        )

    def _parameters(self, request: Request) -> dict[bytes, bytes]:
        carrier = self._carrier(request)
        if carrier is None:
            word = self._dialect.word
            raise unreadable(f"The Authorization header is missing, or does not start with {word}.")
        name, text = carrier.decode().title(), header_value(request.headers, carrier)
        if request.opens_with(carrier, self._word):
            text = text[len(self._word) :]
        found = read_parameters(name, text)
        for wanted in (self._dialect.key_parameter, "signature"):
            if not found.get(wanted.lower().encode()):
                raise unreadable(f"The {name} header has no {wanted}.")
        return found

    def _listed(
        self, names: Sequence[bytes], headers: Mapping[bytes, bytes], found: Mapping[bytes, bytes]
    ) -> list[tuple[bytes, bytes]]:
        if len(names) > _MAX_LISTED:
            raise unreadable(f"The signature may list at most {_MAX_LISTED} headers.")
        listed = []
        for name in names:
            if name in self._dialect.target_lines:
                listed.append((name, b""))
            elif name in (b"(created)", b"(expires)") and b"(created)" in self._dialect.dates:
                listed.append((name, found.get(name[1:-1], b"")))
            elif HEADER_NAME.fullmatch(name.decode()):
                listed.append((name, header_value(headers, name)))
            else:
                known = b", ".join(self._dialect.target_lines).decode()
                raise unreadable(f"The signature may list only header names and {known}.")
        return listed

    def _check_least(self, values: Mapping[bytes, bytes]) -> None:
        targets = [tuple(self._dialect.target_lines)] if self._scheme.require_target else []
        for choices in (*targets, self._dialect.dates[::-1], *zip(self._covered)):
            if values.keys().isdisjoint(choices):
                raise unreadable(f"The signature must cover {b' or '.join(choices).decode()}.")

    def signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        return [line for line in credentials.details if not line[0].startswith(b"(")]

    def check_body(self, credentials: UnverifiedCredentials, body: Body) -> None:
        is_covered = any(name in _DIGEST_HEADERS for name, _ in credentials.details)
        if body.size and self._scheme.require_digest and not is_covered:
            raise unreadable("The signature must cover digest, since the request has a body.")
        if credentials.fields["body_hash"] not in (b"", body.digest):
            raise wrong_hash("The Digest header", body.size)

    def signed_strings(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[SignedString]:
        method, targets = request.method.encode(), self._dialect.target_lines
        listed = [name for name, _ in credentials.details]
        # ASGI cannot tell `/a?` from `/a`, and a proxy may have changed the HTTP version.
        queries = [b"?" + request.query] if request.query else [b"", b"?"]
        versions = [b"1.1", b"2", b"2.0", b"1.0"] if b"request-line" in listed else [b""]
        as_sent = credentials.fields.get("names", b"").split()
        cases = [as_sent, listed] if as_sent and as_sent != listed else [listed]
        for query, version, labels in product(queries, versions, cases):
            parts = {b"METHOD": method, b"method": method.lower(), b"version": version}
            parts[b"target"] = request.path + query
            lines = [
                targets[name] % parts if name in targets else label + b": " + value
                for label, (name, value) in zip(labels, credentials.details, strict=True)
            ]
            whole = {b"key_id": credentials.fields["key_id"], b"lines": b"\n".join(lines)}
            yield SignedString(self._dialect.whole % whole, body)

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        content = BytesBody(request.body, "sha256")
        added = {"Date": TIMESTAMP_FORMATS["http_date"].format(now)}
        if request.body or b"digest" in self._covered:
            added["Digest"] = "SHA-256=" + base64.b64encode(content.digest).decode()
        headers = request.with_headers(added).joined_headers()
        extras = (b"host", b"digest", b"content-type", IDEMPOTENCY_KEY.wire_name)
        names = list(dict.fromkeys([*self.least, *(one for one in extras if headers.get(one))]))
        credentials = UnverifiedCredentials(
            {"key_id": key_id.encode()}, now, (), "sha256", details=self._listed(names, headers, {})
        )
        string = next(self.signed_strings(request, credentials, content))
        signature = self.signatures.sign(secret, string).decode()
        algorithm = self.signatures.algorithm_for(secret)
        unnamed = f"hmac-{algorithm}" if isinstance(secret, str) else "hs2019"
        called = _WIRE_NAMES.get(algorithm, (unnamed,))[0]
        added["Authorization"] = self.header(key_id, called, b" ".join(names).decode(), signature)
        return Signed(added, request.query, request.body)

    def header(self, *values: str) -> str:
        dialect = self._dialect
        names = (dialect.key_parameter, "algorithm", "headers", "signature")
        parameters = (f'{name}="{value}"' for name, value in zip(names, values, strict=True))
        return f"{dialect.word} {dialect.separator.join(parameters)}"


def _time(name: bytes, value: bytes) -> float:
    is_header = not name.startswith(b"(")
    form = TIMESTAMP_FORMATS["http_date" if is_header else "unix_fractional"]
    try:
        return parse_date_header(value) if is_header else form.parse(value[:32])
    except ValueError:
        raise Refusal("bad_timestamp", f"{name.decode()} must be {form.description}.") from None


def _digest(signed: Mapping[bytes, bytes], headers: Mapping[bytes, bytes]) -> tuple[str, bytes]:
    """The algorithm and hash of a signed digest, or else of one that is only sent."""
    for source in (signed, headers):
        for name in _DIGEST_HEADERS:
            if name not in source:
                continue
            if found := _DIGEST.search(header_value(source, name)):
                try:
                    return f"sha{found[1].decode()}", ENCODINGS["base64"].decode(found[2])
                except ValueError:
                    pass
            if source is signed:
                raise Refusal(
                    "bad_content_hash",
                    f"The {name.decode()} header needs SHA-256 or SHA-512, in base64.",
                )
    return "sha256", b""
