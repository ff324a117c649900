"""AWS Signature Version 4, in a header or in a presigned URL."""

import hashlib
import hmac
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Annotated, Any

from pydantic import Field

from signgate.errors import ConfigurationError, Refusal
from signgate.schemes.common.authorities import Authorities, host_of
from signgate.schemes.common.bodies import decode_pairs, with_pair, without_pairs
from signgate.schemes.common.format import BaseScheme, WireFormat
from signgate.schemes.common.message import (
    BLANK_FIELDS,
    Body,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
    wrong_hash,
)
from signgate.schemes.common.signatures import CACHED_SECRETS, Signatures, SignedString, SigningKey
from signgate.schemes.common.templates import IDEMPOTENCY_KEY, read_optional
from signgate.schemes.sigv4 import canonical, reading
from signgate.schemes.sigv4.canonical import Details
from signgate.schemes.sigv4.reading import ALGORITHM, COMPACT, PRESIGNING, SIGNATURE

_WEEK = 604_800
_UNSIGNED = b"UNSIGNED-PAYLOAD"


@dataclass(frozen=True, kw_only=True)
class AwsSigV4(BaseScheme):
    """The server's policy for SigV4. See docs/schemes.md."""

    name: str = "aws-sigv4"
    region: str = "us-east-1"
    service: str = "execute-api"
    unsigned_payload: bool = False
    """Accept a body that the signature does not cover."""
    max_lifetime: Annotated[int, Field(ge=0, le=_WEEK)] = _WEEK
    """The most seconds for which a presigned URL may be valid. 0 refuses them all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("region", "service"):
            if not re.fullmatch(r"[\w.-]{1,64}", getattr(self, name), re.ASCII):
                raise ConfigurationError(f"{name}: use 1 to 64 letters, digits, dots, - and _")
        _ = self._format

    @cached_property
    def _format(self) -> "SigV4":
        return SigV4(self)


class _DailyKeys(Signatures):
    """The key of the HMAC depends on the day. A string's `context` is its time."""

    identity_is_mac = True  # The canonical request need not hold the time; the MAC does.

    def __init__(self, scheme: AwsSigV4, scope: bytes) -> None:
        super().__init__(scheme, "hex", ["sha256"])
        self._scope = scope
        self._keyed_for_day = lru_cache(CACHED_SECRETS)(self._derive_key)

    def keyed(self, key: bytes, algorithm: str) -> bytes:
        return key

    def mac(self, keyed: bytes, string: SignedString) -> bytes:
        time, hashed = string.context, hashlib.sha256(string.text).hexdigest().encode()
        text = b"%b\n%b\n%b/%b\n%b" % (ALGORITHM, time, time[:8], self._scope, hashed)
        return super().mac(self._keyed_for_day(keyed, time[:8]), SignedString(text, string.body))

    def _derive_key(self, secret: bytes, day: bytes) -> Any:
        key = b"AWS4" + secret
        for part in (day, *self._scope.split(b"/")):
            key = hmac.digest(key, part, "sha256")
        return super().keyed(key, "sha256")


class SigV4(WireFormat):
    # `parse` insists that an Idempotency-Key is signed when sent.
    signed = frozenset({"timestamp", "path", "body", "idempotency_key"})
    authorities_use = "optional"

    def __init__(self, scheme: AwsSigV4) -> None:
        self._scheme = scheme
        self._scope = f"{scheme.region}/{scheme.service}/aws4_request".encode()
        self._is_s3 = scheme.service == "s3"
        self._authorities = Authorities(scheme.authorities)
        self.header_names = {"idempotency_key": IDEMPOTENCY_KEY.name}
        challenge = f'{ALGORITHM.decode()} realm="{scheme.name}"'
        super().__init__(scheme, _DailyKeys(scheme, self._scope), challenge)

    def recognizes(self, request: Request) -> bool:
        return reading.is_in_header(request) or reading.is_presigned(request)

    def stable_query(self, query: bytes) -> bytes:
        query = without_pairs(query, {*PRESIGNING, reading.TOKEN})
        with suppress(Refusal):
            return canonical.sorted_query(decode_pairs(query, "query"))
        return query

    def parse(self, request: Request) -> UnverifiedCredentials:
        request.refuse_repeats(reading.SENT_ONCE)
        headers, scheme = request.joined_headers(b","), self._scheme
        if is_presigned := reading.is_presigned(request):
            sent = reading.from_query(request, scheme.max_lifetime, needs_expiry=self._is_s3)
        else:
            sent = reading.from_header(headers)
        try:
            timestamp = COMPACT.parse(sent.time)
        except ValueError:
            raise Refusal("bad_timestamp", f"X-Amz-Date must be {COMPACT.description}.") from None
        key_id = reading.key_id_within(sent, self._scope)
        if self._authorities.hosts:
            self._authorities.check(request)
        fields = BLANK_FIELDS | {"key_id": key_id, **read_optional(IDEMPOTENCY_KEY, headers)}
        listed = reading.listed_headers(headers, sent.signed_headers)
        details = Details(sent.time, listed, reading.payload(headers), is_presigned)
        expires = timestamp + scheme.max_lifetime if is_presigned else None
        return UnverifiedCredentials(
            fields,
            timestamp,
            [sent.signature],
            "sha256",
            expires,
            details=details,
            lifetime=sent.lifetime,
        )

    def signed_headers(self, credentials: UnverifiedCredentials) -> Sequence[tuple[bytes, bytes]]:
        details: Details = credentials.details
        return details.headers

    def check_body(self, credentials: UnverifiedCredentials, body: Body) -> None:
        payload = credentials.details.payload
        if payload == _UNSIGNED:
            if not self._may_be_unsigned(body):
                raise _unsigned_payload()
        elif payload and payload.lower() != body.digest.hex().encode():
            raise wrong_hash("X-Amz-Content-SHA256", body.size)

    def _may_be_unsigned(self, body: Body) -> bool:
        return not body.size or self._scheme.unsigned_payload

    def signed_strings(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[SignedString]:
        details: Details = credentials.details

        def string(
            path: bytes, query: bytes, payload: bytes, refusal: Refusal | None = None
        ) -> SignedString:
            text = canonical.request(request.method, path, query, details, payload)
            return SignedString(text, body, details.time, refusal)

        payloads = [details.payload or body.digest.hex().encode()]
        if details.is_presigned and not details.payload and self._may_be_unsigned(body):
            payloads.insert(0 if self._is_s3 else 1, _UNSIGNED)
        paths, queries = canonical.paths(request.path, self._is_s3), []
        for query in canonical.queries(request, details.is_presigned):
            if query not in queries:
                queries.append(query)
                yield from (string(path, query, one) for path, one in product(paths, payloads))

        if details.is_presigned and not self._may_be_unsigned(body):
            yield string(paths[0], queries[0], _UNSIGNED, _unsigned_payload())
        if b".." in request.path.split(b"/"):
            refusal = Refusal("bad_signature", "The path has a .. in it. Send the path as signed.")
            payload = details.payload or body.digest.hex().encode()
            yield string(canonical.resolved(request.path), queries[0], payload, refusal)

    def sign_request(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, nonce: str
    ) -> Signed:
        time = COMPACT.format(now)
        added = {"X-Amz-Date": time}
        if self._is_s3:
            added["X-Amz-Content-SHA256"] = hashlib.sha256(request.body).hexdigest()
        dated = request.with_headers(added)
        listed = reading.names_to_sign(dated)
        signature = self._signature_of(dated, secret, time, listed, is_presigned=False)
        added["Authorization"] = (
            f"{ALGORITHM.decode()} Credential={key_id}/{time[:8]}/{self._scope.decode()}, "
            f"SignedHeaders={listed.decode()}, Signature={signature.decode()}"
        )
        return Signed(added, request.query, request.body)

    def presign(
        self, request: Request, *, key_id: str, secret: SigningKey, now: float, lifetime: int
    ) -> bytes:
        """A query that carries the whole signature, valid for `lifetime` seconds."""
        reading.check_lifetime(lifetime, self._scheme.max_lifetime)
        time, listed, query = COMPACT.format(now), reading.names_to_sign(request), request.query
        credential = f"{key_id}/{time[:8]}/".encode() + self._scope
        values = (ALGORITHM, credential, time.encode(), b"%d" % lifetime, listed)
        for name, value in zip(PRESIGNING, values, strict=False):
            query = with_pair(query, name, value)
        request = request.but(query=query)
        signature = self._signature_of(request, secret, time, listed, is_presigned=True)
        return with_pair(query, SIGNATURE, signature)

    def _signature_of(
        self, request: Request, secret: SigningKey, time: str, listed: bytes, *, is_presigned: bool
    ) -> bytes:
        headers, body = request.joined_headers(b","), BytesBody(request.body, "sha256")
        # HTTP clients leave a default port out of the Host that they send.
        default_port = b":443" if request.url_scheme == "https" else b":80"
        if headers[b"host"].endswith(default_port):
            headers = headers | {b"host": host_of(request)}
        signed = reading.listed_headers(headers, listed)
        details = Details(time.encode(), signed, reading.payload(headers), is_presigned)
        credentials = UnverifiedCredentials({}, None, (), "sha256", details=details)
        return self.signatures.sign(secret, next(self.signed_strings(request, credentials, body)))


def _unsigned_payload() -> Refusal:
    return Refusal(
        "bad_content_hash", "This server takes UNSIGNED-PAYLOAD only for a request with no body."
    )
