"""Decides whether a request was made with one of its candidate keys."""

import asyncio
import hmac
from time import monotonic

from signgate.errors import ConfigurationError, Refusal, StoreUnavailableError
from signgate.exchange import Exchange
from signgate.keys import Key, hash_secret, secrets_at, state_at
from signgate.mistakes import diagnose
from signgate.routes import Routes
from signgate.schemes.encodings import ENCODINGS
from signgate.schemes.message import Body, BytesBody, UnverifiedCredentials
from signgate.settings import Settings

_HINT_INTERVAL_SECONDS = 0.2
_HINT_BURST = 10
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
        self._unsigned_uploads = Routes("unsigned_uploads", settings.unsigned_uploads)
        self._explains = settings.explain_test_keys
        self._hints_spent_until = 0.0

    async def prove(
        self,
        exchange: Exchange,
        credentials: UnverifiedCredentials,
        keys: tuple[Key, ...],
        now: float,
    ) -> tuple[Key, bytes]:
        """The key that signed, and bytes that identify the signed request."""
        body = exchange.body
        try:
            if body.spill is not None and exchange.scheme._format.signs_raw_body:
                found = await asyncio.to_thread(_try_keys, exchange, credentials, body, keys, now)
            else:
                found = _try_keys(exchange, credentials, body, keys, now)
            return found or self._try_as_upload(exchange, credentials, keys, now)
        except Refusal as refusal:
            if self._may_hint(exchange, keys, refusal):
                secret = keys[0].secret
                explanation = diagnose(
                    exchange.scheme, exchange.request, body.data, keys[0].id, secret
                )
                refusal.message += f" Hint: {explanation.message}"
            raise

    def _try_as_upload(
        self,
        exchange: Exchange,
        credentials: UnverifiedCredentials,
        keys: tuple[Key, ...],
        now: float,
    ) -> tuple[Key, bytes]:
        wire, request = exchange.scheme._format, exchange.request
        types = [value.lower() for name, value in request.header_lines if name == b"content-type"]
        is_upload = len(types) == 1 and types[0].split(b";")[0].strip() == b"multipart/form-data"
        if wire.signs_multipart_as_empty and is_upload:
            nothing = BytesBody(b"", credentials.body_algorithm)
            if found := _try_keys(exchange, credentials, nothing, keys, now):
                if self._unsigned_uploads.match(request.method, exchange.route):
                    return found
                raise Refusal(
                    "bad_signature",
                    "The signature does not cover the upload, which this route requires.",
                )
        try:
            ENCODINGS[wire.encoding].decode(credentials.signatures[0])
        except ValueError:
            raise Refusal("bad_signature", f"The signature is not valid {wire.encoding}.") from None
        raise Refusal("bad_signature", "The signature does not match the request.")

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
) -> tuple[Key, bytes] | None:
    verify = exchange.scheme._format.verify
    found = None
    for key in keys:
        try:
            identity = verify(exchange.request, credentials, body, secrets_at(key, now))
        except ConfigurationError as error:
            raise StoreUnavailableError(f"key {key.id}: {error}") from None
        if identity is not None:
            found = key, identity
            # A webhook may be signed with a retired key and with its successor.
            if len(keys) == 1 or state_at(key, now) == "active":
                break
    return found
