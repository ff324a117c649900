"""The built-in schemes, written with the same parts as anyone's own."""

from collections.abc import Callable
from functools import cache
from typing import Literal, overload

from signgate.errors import unknown_choice
from signgate.schemes.definition import Scheme
from signgate.schemes.rfc9421 import Rfc9421


def _family(brand: str) -> Scheme:
    return Scheme(
        name=brand.lower(),
        brand=brand,
        headers={
            "Authorization": "{Brand}-HMAC-SHA256 keyId={key_id}, scope=*, signature={signature}",
            "X-{Brand}-Timestamp": "{timestamp}",
            "X-{Brand}-On-Behalf-Of": "{on_behalf_of}",
        },
        signed=["method", "path_and_query", "timestamp", "body_hash", "idempotency_key?"],
        admin_scope="{brand}:platform:admin",
        require_account=True,
        error_body=(
            '{"data": null, "error": {"code": "$code", "message": "$message"}, '
            '"meta": {"requestId": "$request_id", "timestamp": "$timestamp"}}'
        ),
    )


_RIPLLO_CODES = {
    "missing_auth": "AUTH_REQUIRED",
    "bad_timestamp": "INVALID_TIMESTAMP",
    "stale_request": "CLOCK_SKEW",
    "on_behalf_of_forbidden": "FORBIDDEN_ONBEHALF",
}


def _fulkruma() -> Scheme:
    return _family("Fulkruma").replace(
        key_prefix="AKIAFULK",
        codes={
            "bad_timestamp": "invalid_timestamp",
            "stale_request": "invalid_timestamp",
            "revoked_key": "invalid_key",
            "bad_signature": "invalid_signature",
            "on_behalf_of_forbidden": "insufficient_scope",
            "no_account": "NO_ACCOUNT",
        },
    )


def _ripllo() -> Scheme:
    return _family("Ripllo").replace(
        query="unsigned", key_prefix="AKIARPLO", codes=_RIPLLO_CODES, upper_case_codes=True
    )


def _plugipay() -> Scheme:
    return _family("Plugipay").replace(
        key_prefix="ak_{environment}_",
        signs_multipart_as_empty=True,
        codes=_RIPLLO_CODES,
        upper_case_codes=True,
    )


def _fwallet() -> Scheme:
    return Scheme(
        name="fwallet",
        headers={
            "X-FWallet-Key-Id": "{key_id}",
            "X-FWallet-Timestamp": "{timestamp}",
            "X-FWallet-Nonce": "{nonce}",
            "X-FWallet-Content-SHA256": "{body_hash}",
            "X-FWallet-Signature": "v1=:{signature}:",
            "X-FWallet-Actor-Type": "{actor_type}",
            "X-FWallet-Actor-Id": "{actor_id}",
            "X-API-Key": "{bearer}",
        },
        signed=[
            "text:v1",
            "timestamp",
            "nonce",
            "method",
            "path_and_query",
            "body_hash",
            "idempotency_key",
            "actor_type",
            "actor_id",
        ],
        query="normalized_or_javascript",
        timestamp_format="iso8601",
        encoding="base64url",
        replay="all",
        key_prefix="ak_",
        codes={
            "missing_auth": "MISSING_REQUEST_SIGNATURE_HEADER",
            "bad_timestamp": "STALE_REQUEST_TIMESTAMP",
            "stale_request": "STALE_REQUEST_TIMESTAMP",
            "invalid_key": "INVALID_API_KEY",
            "revoked_key": "INVALID_API_KEY",
            "bad_content_hash": "INVALID_REQUEST_CONTENT_HASH",
            "bad_signature": "INVALID_REQUEST_SIGNATURE",
            "replayed_request": "REQUEST_NONCE_REPLAYED",
        },
        statuses={"idempotency_conflict": 409},
        upper_case_codes=True,
    )


def _fluxa() -> Scheme:
    return Scheme(
        name="fluxa",
        headers={
            "X-API-Key": "{key_id}",
            "X-Timestamp": "{timestamp}",
            "X-Signature": "{signature}",
        },
        signed=["method", "path", "query", "timestamp", "body_hash"],
        query="sorted",
        key_prefix="pk_{environment}_",
        codes={"revoked_key": "invalid_key"},
    )


def _vaults() -> Scheme:
    return _fluxa().replace(
        name="vaults",
        signed=["timestamp", "method", "path_and_query", "body_hash"],
        query="as_sent",
        window=30,
        replay="all",
        rate_limit="120/minute",
        key_prefix="key_",
    )


def _timestamped_webhook(name: str, header: str) -> Scheme:
    return Scheme(
        name=name,
        headers={header: "t={timestamp},v1={signature}"},
        signed=["timestamp", "body"],
        separator=".",
        unsigned=["method", "path"],
        query="unsigned",
        several_signatures=True,
        replay="all",
        key_prefix="wh_",
        secret_prefix="whsec_",
    )


def _standard_webhooks() -> Scheme:
    return _timestamped_webhook("standard-webhooks", "webhook-signature").replace(
        headers={
            "webhook-id": "{message_id}",
            "webhook-timestamp": "{timestamp}",
            "webhook-signature": "v1,{signature}",
        },
        signed=["message_id", "timestamp", "body"],
        encoding="base64",
        secret_encoding="base64",
    )


_BUILDERS: dict[str, Callable[[], Scheme | Rfc9421]] = {
    "fulkruma": _fulkruma,
    "ripllo": _ripllo,
    "plugipay": _plugipay,
    "fwallet": _fwallet,
    "vaults": _vaults,
    "fluxa": _fluxa,
    "rfc9421": Rfc9421,
    "standard-webhooks": _standard_webhooks,
    "stripe": lambda: _timestamped_webhook("stripe", "Stripe-Signature"),
    "fulkruma-webhooks": lambda: _timestamped_webhook("fulkruma-webhooks", "Fulkruma-Signature"),
    "ripllo-webhooks": lambda: _timestamped_webhook("ripllo-webhooks", "Ripllo-Signature"),
    "plugipay-webhooks": lambda: _timestamped_webhook("plugipay-webhooks", "X-Plugipay-Signature"),
}
PRESET_NAMES = tuple(_BUILDERS)
_RecipeName = Literal[
    "fulkruma",
    "ripllo",
    "plugipay",
    "fwallet",
    "vaults",
    "fluxa",
    "standard-webhooks",
    "stripe",
    "fulkruma-webhooks",
    "ripllo-webhooks",
    "plugipay-webhooks",
]


@overload
def preset(name: Literal["rfc9421"]) -> Rfc9421: ...
@overload
def preset(name: _RecipeName) -> Scheme: ...
@overload
def preset(name: str) -> Scheme | Rfc9421: ...
def preset(name: str) -> Scheme | Rfc9421:
    """A built-in scheme, to pass on as it is or to change with `replace`."""
    if name not in _BUILDERS:
        raise unknown_choice("scheme", name, PRESET_NAMES)
    return _built(name)


@cache
def _built(name: str) -> Scheme | Rfc9421:
    return _BUILDERS[name]()
