"""Decides whether a request was made with one of its candidate keys."""

import asyncio
import hmac
from time import monotonic

from signgate.errors import ConfigurationError, Refusal, StoreUnavailableError
from signgate.gate.exchange import Exchange
from signgate.helpers.routes import Routes
from signgate.keys.key import Key, hash_secret, secrets_at, state_at
from signgate.schemes.base import wire_format
from signgate.schemes.diagnosis import diagnose
from signgate.schemes.encodings import ENCODINGS
from signgate.schemes.message import Body, BytesBody, UnverifiedCredentials
from signgate.settings import Settings

Proof = tuple[Key, bytes]
"""The key that signed, and bytes that identify the signed request."""

_HINT_INTERVAL_SECONDS = 0.2
_HINT_BURST = 10
_HINT_SHARE_OF_TIME = 0.05
_HINT_MAX_BYTES = 16384


def unknown_key() -> Refusal:
    return Refusal("invalid_key", "The API key is not known for this way of authenticating.")


def prove_bearer(keys: tuple[Key, ...], token: bytes, now: float) -> Key:
    presented = hash_secret(token)
    for key in keys:
        if any(hmac.compare_digest(presented, known) for known in secrets_at(key, now)):
            return key
    raise unknown_key()


class SignatureCheck:
    def __init__(self, settings: Settings) -> None:
        self._unsigned_uploads = Routes("unsigned_uploads", settings.unsigned_uploads, loosely=True)
        self._explains = settings.explain_test_keys
        self._hints_spent_until = 0.0

    async def prove(
        self,
        exchange: Exchange,
        credentials: UnverifiedCredentials,
        keys: tuple[Key, ...],
        now: float,
    ) -> Proof | None:
        body, wire = exchange.body, wire_format(exchange.scheme)
        try:
            if body.spill is not None and wire.signs_raw_body:
                return await asyncio.to_thread(_try_keys, exchange, credentials, body, keys, now)
            proof = _try_keys(exchange, credentials, body, keys, now)
        except Refusal as refusal:
            raise self._with_hint(refusal, exchange, keys) from None
        if proof is None and wire.signs_multipart_as_empty:
            return self._prove_upload(exchange, credentials, keys, now)
        return proof

    def mismatch(
        self, exchange: Exchange, credentials: UnverifiedCredentials, keys: tuple[Key, ...]
    ) -> Refusal:
        encoding = wire_format(exchange.scheme).encoding
        try:
            ENCODINGS[encoding].decode(credentials.signatures[0])
            message = "The signature does not match the request."
        except ValueError:
            message = f"The signature is not valid {encoding}."
        return self._with_hint(Refusal("bad_signature", message), exchange, keys)

    def _prove_upload(
        self,
        exchange: Exchange,
        credentials: UnverifiedCredentials,
        keys: tuple[Key, ...],
        now: float,
    ) -> Proof | None:
        request = exchange.request
        types = [value.lower() for name, value in request.header_lines if name == b"content-type"]
        if len(types) != 1 or types[0].split(b";")[0].strip() != b"multipart/form-data":
            return None
        nothing = BytesBody(b"", credentials.body_algorithm)
        proof = _try_keys(exchange, credentials, nothing, keys, now)
        opted_in = self._unsigned_uploads.match
        if proof and not all(opted_in(request.method, one) for one in exchange.route_readings()):
            raise Refusal(
                "bad_signature",
                "The signature does not cover the upload, which this route requires.",
            )
        return proof

    def _with_hint(self, refusal: Refusal, exchange: Exchange, keys: tuple[Key, ...]) -> Refusal:
        if self._may_hint(exchange, keys, refusal):
            request, body, key = exchange.request, exchange.body.data, keys[0]
            started = monotonic()
            explanation = diagnose(exchange.scheme, request, body, key.id, key.secret)
            self._hints_spent_until += (monotonic() - started) / _HINT_SHARE_OF_TIME
            refusal.message += f" Hint: {explanation.message}"
        return refusal

    def _may_hint(self, exchange: Exchange, keys: tuple[Key, ...], refusal: Refusal) -> bool:
        size = exchange.body.size + len(exchange.request.path) + len(exchange.request.query)
        if not (
            self._explains
            and refusal.reason in ("bad_signature", "bad_content_hash")
            and all(key.test_mode and key.status == "active" for key in keys)
            and size <= _HINT_MAX_BYTES
        ):
            return False
        now = monotonic()
        spent_until = max(self._hints_spent_until, now) + _HINT_INTERVAL_SECONDS
        if spent_until > now + _HINT_BURST * _HINT_INTERVAL_SECONDS:
            return False
        self._hints_spent_until = spent_until
        return True


def _try_keys(
    exchange: Exchange,
    credentials: UnverifiedCredentials,
    body: Body,
    keys: tuple[Key, ...],
    now: float,
) -> Proof | None:
    verify = wire_format(exchange.scheme).verify
    found = unusable = None
    for key in keys:
        try:
            identity = verify(exchange.request, credentials, body, secrets_at(key, now))
        except ConfigurationError as error:
            if state_at(key, now) == "active":
                unusable = f"key {key.id}: {error}"
            continue
        if identity is None:
            continue
        if len(keys) == 1:
            return key, identity
        exchange.signers += (key,)
        # A webhook may be signed with a retired key and with its successor.
        if found is None or state_at(found[0], now) != "active":
            found = key, identity
        if len(credentials.signatures) == 1 and state_at(key, now) == "active":
            break
    if found is None and unusable:
        raise StoreUnavailableError(unusable)
    return found


def used_previous_secret(exchange: Exchange, key: Key) -> bool:
    """Whether a proven request was made with the secret that a rotation is retiring."""
    credentials, wire = exchange.credentials, wire_format(exchange.scheme)
    if key.previous_secret is None or credentials is None:
        return False
    if not credentials.signatures:
        return not hmac.compare_digest(hash_secret(credentials.fields["bearer"]), key.secret)
    return wire.verify(exchange.request, credentials, exchange.body, (key.secret,)) is None
