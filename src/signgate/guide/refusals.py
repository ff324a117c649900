"""The refusals that a signer can meet under a scheme, and what to do about each."""

from collections.abc import Callable
from typing import NamedTuple

from signgate.guide.traits import digest_header, field_headers, is_webhook, layout_of
from signgate.helpers.rates import parse_rate
from signgate.keys.key import Key
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.custom import CustomScheme
from signgate.schemes.jwt import Jwt
from signgate.schemes.sigv4 import AwsSigV4
from signgate.settings import Settings

ADVICE = {
    "malformed_request": "The path, the query or the idempotency key cannot be read. Correct it",
    "actor_required": "Your key must send the actor headers. Add them",
    "idempotency_key_required": "This route needs an idempotency key. Add one",
    "missing_auth": "A credential is missing, repeated or malformed, or a signed host is not this "
    "server's. The message says which",
    "bad_timestamp": "The timestamp cannot be read. Check its format",
    "stale_request": "The timestamp is too far from the server's time, which the message gives. "
    "Set your clock, and sign again",
    "invalid_key": "The key is unknown, expired, disabled, or not for this API. Check its id",
    "revoked_key": "The key has been revoked. Get a new one",
    "bad_content_hash": "The hash that you sent is not that of the body. Hash the bytes you send",
    "bad_signature": "The signature does not match. Check the secret, and compare your signed "
    "string with the example",
    "signature_required": "This route takes no bearer key. Sign the request",
    "replayed_request": "The server has had this signed request before. Sign each attempt afresh",
    "ip_not_allowed": "Your key may not be used from this IP address",
    "origin_not_allowed": "Your key may not be used with this `Origin` header",
    "on_behalf_of_forbidden": "Your key may not act for that account",
    "no_account": "The request is for no account, since your key has none of its own",
    "insufficient_scope": "Your key lacks a permission that this route needs",
    "wrong_receiver": "The request is meant for another receiver than this server",
    "body_timeout": "The body arrived too slowly. Retry",
    "idempotency_in_progress": "An earlier attempt is still running. Retry after `Retry-After`",
    "idempotency_outcome_unknown": "An earlier attempt was interrupted, and may have taken "
    "effect. Do not retry with a new idempotency key; ask the API's operator",
    "idempotency_response_unavailable": "An earlier attempt ran, but its response was not kept. "
    "Do not retry; look the result up",
    "body_too_large": "The body is over the limit",
    "target_too_long": "The path and query are over the limit",
    "idempotency_conflict": "This idempotency key was used for a different request. Use a new "
    "one for each operation",
    "rate_limited": "Your key has made too many requests. Retry after `Retry-After`",
    "store_unavailable": "The server cannot check requests just now, and has not run this one. "
    "Retry after `Retry-After`",
    "master_key_mismatch": "The server cannot read your key. Retry later, and tell its operator",
    "key_unavailable": "The server cannot fetch your public key just now. Retry after "
    "`Retry-After`",
}


class Route(NamedTuple):
    is_write: bool
    takes_body: bool
    needs_idempotency_key: bool
    needs_scopes: bool
    needs_signature: bool


def any_route(scheme: BaseScheme, settings: Settings) -> Route:
    return Route(True, True, bool(settings.require_idempotency_key), not is_webhook(scheme), True)


def reasons(scheme: BaseScheme, settings: Settings, route: Route, keys: object = None) -> list[str]:
    """Those that can be the answer. `keys` is as the option: None, a list or a source."""
    wire, layout, fields = wire_format(scheme), layout_of(scheme), field_headers(scheme)
    carried = {*wire.signed, *(layout.carriers if layout else ())}
    is_jwt, is_custom = isinstance(scheme, Jwt), isinstance(scheme, CustomScheme)
    has_time = "timestamp" in carried or is_jwt or is_custom
    sends_hash = (
        (layout is not None and "body_hash" in layout.carriers)
        or bool(digest_header(scheme))
        or isinstance(scheme, AwsSigV4)
        or (is_jwt and "body" in wire.signed)
    )
    is_once = scheme.replay != "off" and (
        route.is_write or scheme.replay == "all" or "nonce" in wire.signed
    )
    is_delivery = is_once and wire.redelivery
    takes_key = "idempotency_key" in fields and route.is_write and not is_delivery
    records = takes_key and settings.idempotency
    if keys is None and scheme.key_urls:
        keys = []

    def some_key(has: Callable[[Key], object]) -> bool:
        return any(map(has, keys)) if isinstance(keys, list | tuple) else True

    applies = {
        "actor_required": "actor_id" in fields and some_key(lambda key: key.require_actor),
        "idempotency_key_required": takes_key and route.needs_idempotency_key,
        "bad_timestamp": has_time,
        "stale_request": has_time,
        "invalid_key": keys != [] or is_jwt or scheme.key_urls or settings.environment,
        "revoked_key": some_key(lambda key: key.status == "revoked"),
        "bad_content_hash": sends_hash,
        "signature_required": "bearer" in fields and route.needs_signature,
        "replayed_request": is_once,
        "ip_not_allowed": some_key(lambda key: key.allowed_ips),
        "origin_not_allowed": some_key(lambda key: key.allowed_origins),
        "on_behalf_of_forbidden": "on_behalf_of" in fields,
        "no_account": scheme.require_account,
        "insufficient_scope": route.needs_scopes or records,  # A retry's key may have lost one.
        "wrong_receiver": any(one.expected_name for one in wire.conditions),
        "body_timeout": route.takes_body,
        "idempotency_in_progress": records or is_delivery,
        "idempotency_outcome_unknown": records,
        "idempotency_response_unavailable": records,
        "body_too_large": route.takes_body,
        "idempotency_conflict": records,
        "rate_limited": parse_rate(scheme.rate_limit).limit or some_key(lambda key: key.rate_limit),
        "master_key_mismatch": keys is None,
        "key_unavailable": scheme.key_urls,
    }
    return [reason for reason in ADVICE if applies.get(reason, True)]
