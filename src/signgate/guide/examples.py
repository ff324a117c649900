"""Signs the sample requests, and reads each back with the code that verifies."""

import base64
import hashlib
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from signgate.errors import ConfigurationError, Refusal
from signgate.guide.example_keys import ExampleKey, example_keys
from signgate.guide.samples import Sample, samples
from signgate.guide.traits import with_sample_expectations
from signgate.schemes.common.authorities import Authorities, with_authorities
from signgate.schemes.common.bodies import FORM, MULTIPART, decode_pairs, media_type
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.format import BaseScheme, WireFormat, wire_format
from signgate.schemes.common.message import BytesBody, Request, UnverifiedCredentials
from signgate.schemes.common.search import search

_HOST = "api.example.com"
_NOW = 1_769_860_800
_LOCAL = ("localhost", "127.0.0.1", "[::1]")


@dataclass(frozen=True)
class Example:
    sample: Sample
    key: ExampleKey
    now: int
    nonce: str
    origin: str
    added: dict[str, str]
    """The headers that signing adds."""
    sent: Request
    credentials: UnverifiedCredentials
    content: BytesBody
    """The body, less any signature inside it."""
    signed_string: bytes
    is_token: bool
    signature: str
    """As its scheme writes it. Empty for a shared token, which signs nothing."""

    @property
    def host(self) -> str:
        return self.origin.partition("://")[2]

    def url(self, query: str) -> str:
        return self.origin + self.sample.path + (query and f"?{query}")

    def as_json(self) -> dict[str, Any]:
        sample = self.sample
        return {
            "name": sample.name,
            "key": self.key.as_json(),
            "now": self.now,
            "nonce": self.nonce,
            "request": {
                "method": sample.method,
                "url": self.url(sample.query),
                "headers": dict(sample.headers),
                **_both_ways("body", sample.body),
            },
            **_both_ways("signed_string", self.signed_string),
            "signature": self.signature,
            "signed_request": {
                "method": sample.method,
                "url": self.url(self.sent.query.decode()),
                "headers": {**sample.headers, **self.added},
                **_both_ways("body", self.sent.body),
            },
        }


def examples(scheme: BaseScheme, path_prefix: str | None = None) -> list[Example]:
    """A sample that the scheme does not take, such as a form where it needs JSON, is left out."""
    served = with_authorities(with_sample_expectations(scheme), [_HOST])
    host = min(Authorities(served.authorities[:1] or [_HOST]).hosts).decode()
    origin = f"{'http' if host.startswith(_LOCAL) else 'https'}://{host}"
    found = []
    for index, (sample, key) in enumerate(_with_keys(scheme)):
        placed = sample._replace(path=(path_prefix or "").rstrip("/") + sample.path)
        with suppress(Refusal):
            found.append(_example(wire_format(served), placed, key, origin, index))
    return found


def vectors(scheme: BaseScheme, path_prefix: str | None = None) -> dict[str, Any]:
    if not (found := examples(scheme, path_prefix)):
        raise ConfigurationError(
            f"there are no test vectors for {scheme.name}: it takes none of the sample requests"
        )
    return {"scheme": scheme.name, "vectors": [one.as_json() for one in found]}


def added_parameters(scheme: BaseScheme) -> list[str]:
    """The query parameters that signing adds to every request."""
    added = []
    for one in examples(scheme):
        before = dict(decode_pairs(one.sample.query.encode(), "query"))
        if media_type(one.sent) not in (FORM, MULTIPART):  # A form may carry them instead.
            added.append([n for n, _ in decode_pairs(one.sent.query, "query") if n not in before])
    return [n.decode() for first in added[:1] for n in first if all(n in one for one in added)]


def text_of(data: bytes) -> str | None:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return None


def _with_keys(scheme: BaseScheme) -> Iterator[tuple[Sample, ExampleKey]]:
    (usual, *others), requests = example_keys(scheme), list(samples(scheme))
    yield from ((sample, usual) for sample in requests)
    yield from ((requests[0]._replace(name="signed with a key pair"), key) for key in others)


def _example(wire: WireFormat, sample: Sample, key: ExampleKey, origin: str, index: int) -> Example:
    url_scheme, _, host = origin.partition("://")
    target, lines = (sample.path.encode(), sample.query.encode()), [(b"host", host.encode())]
    request = Request(sample.method, *target, lines, url_scheme, sample.body)
    request = request.with_headers(sample.headers)
    now = _NOW + index
    nonce = str(uuid.UUID(bytes=hashlib.sha256(b"%d" % index).digest()[:16], version=4))
    signed = wire.sign_request(request, key_id=key.id, secret=key.signing, now=now, nonce=nonce)

    sent = request.with_headers(signed.headers).but(query=signed.query, body=signed.body)
    credentials = wire.parse(sent)
    body = BytesBody(sent.body, credentials.body_algorithm)
    held = key.signing if isinstance(key.signing, str) else key.signing.public
    usual, _, _ = search(wire, sent, credentials, body, [held])
    content = BytesBody(b"".join(usual.body.chunks()), credentials.body_algorithm)
    string, signature = wire.signatures.whole(usual), b""
    if not wire.signatures.is_token:  # Parsing may have dropped its padding.
        raw = wire.signatures.decode(credentials.signatures[0])
        signature = ENCODINGS[wire.signatures.encoding].encode(raw)
    return Example(
        sample,
        key,
        now,
        nonce,
        origin,
        signed.headers,
        sent,
        credentials,
        content,
        string,
        wire.signatures.is_token,
        signature.decode(),
    )


def _both_ways(name: str, data: bytes) -> dict[str, str | None]:
    return {name: text_of(data), f"{name}_base64": base64.b64encode(data).decode()}
