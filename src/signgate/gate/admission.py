"""The one atomic step: spend the request, count it, and claim its idempotency key."""

import hashlib
import math

from signgate.errors import Refusal, StoreUnavailableError
from signgate.gate.exchange import Exchange
from signgate.helpers.rates import parse_rate
from signgate.helpers.routes import Routes
from signgate.idempotency.claims import Claims
from signgate.keys.key import Key
from signgate.schemes.base import wire_format
from signgate.schemes.message import UnverifiedCredentials
from signgate.stores.backend import Backend
from signgate.stores.interface import Admission, Outcome, Verdict

# How far the clocks of two hosts that share a store may differ.
CLOCK_MARGIN_SECONDS = 30

READ_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})

_ADMITTED, _REPLAYED = Outcome.ADMITTED, Outcome.REPLAYED  # An enum member is slow to look up.
_FAILURES = {
    Outcome.REPLAYED: (
        "replayed_request",
        "This request has already been received. Sign each attempt afresh.",
        None,
    ),
    Outcome.RUNNING: (
        "idempotency_in_progress",
        "The first request with this Idempotency-Key is still running.",
        1,
    ),
    Outcome.UNKNOWN: (
        "idempotency_outcome_unknown",
        "The first request with this Idempotency-Key was interrupted and may or may not have "
        "taken effect. Ask the API's operator to check it and release the key.",
        None,
    ),
}


class Admissions:
    def __init__(self, backend: Backend, records: Claims) -> None:
        settings = backend.settings
        self._store = backend.store
        self._claims = records
        self._idempotency = settings.idempotency
        self._clock = backend.clock
        self._key_required = Routes(
            "require_idempotency_key", settings.require_idempotency_key, loosely=True
        )

    async def admit(
        self,
        exchange: Exchange,
        credentials: UnverifiedCredentials,
        key: Key,
        account_id: str | None,
        identity: bytes,
        now: float,
        refusal: Refusal | None,
    ) -> None:
        """`identity` identifies the signed request. A bearer request has none.

        A request with a `refusal` is spent before that is raised. Otherwise it could be sent again
        with other unsigned headers: another merchant, or an Idempotency-Key.
        """
        scheme, method, fields = exchange.scheme, exchange.request.method, credentials.fields
        signed = wire_format(scheme).signed_fields
        claim = None
        if method not in READ_METHODS and refusal is None:
            if not fields["idempotency_key"]:
                if self._key_required and self._needs_key(exchange):
                    refusal = Refusal(
                        "idempotency_key_required", "This route needs an Idempotency-Key header."
                    )
            elif self._idempotency:
                claim = self._claims.claim_for(
                    exchange, key.id, account_id, fields["idempotency_key"]
                )

        nonce = fields["nonce"] if "nonce" in signed else b""
        replay_id, replay_ttl_ms = b"", 0
        if identity and _is_single_use(exchange, nonce):
            replay_id, replay_ttl_ms = _replay_record(
                exchange, credentials, key.id, nonce, identity, now
            )
        rate = parse_rate(key.rate_limit or scheme.rate_limit)
        if not (replay_id or rate.limit or claim):
            if refusal:
                raise refusal
            return

        may_read = scheme.replay == "writes" and not nonce and "idempotency_key" in signed
        is_dated = replay_id and wire_format(scheme).signs_timestamp
        signed_at = int((credentials.timestamp or 0) * 1000) if is_dated else None
        admission = Admission(
            key.id, int(now * 1000), replay_id, replay_ttl_ms, rate, claim, may_read, signed_at
        )
        try:
            verdict = await self._store.admit(admission)
            if (
                replay_id
                and (self._clock() - now + CLOCK_MARGIN_SECONDS) * 1000 > replay_ttl_ms + 1
            ):
                # After a stall, the record of an earlier copy may have expired unseen.
                raise Refusal("stale_request", "The request's window ended while it was waiting.")
        except BaseException:
            # The store may have taken the claim, though the handler will never run.
            if claim:
                self._claims.abandon(claim)
            raise
        outcome = verdict.outcome
        if rate.limit and outcome is not _REPLAYED:
            exchange.response_headers += (
                (b"x-ratelimit-limit", b"%d" % rate.limit),
                (b"x-ratelimit-remaining", b"%d" % verdict.remaining),
            )
        if refusal:
            raise refusal
        if claim and verdict.owner and verdict.fingerprint != claim.fingerprint:
            raise Refusal(
                "idempotency_conflict",
                "This Idempotency-Key was used with another method, path, query or body.",
            )
        if outcome is Outcome.FENCED:
            raise StoreUnavailableError("the store has lost writes")
        if outcome is _ADMITTED:
            exchange.claim = claim
        elif outcome is Outcome.RECORDED:
            exchange.recorded_response = verdict.response
        else:
            raise _refusal(verdict, rate.limit, rate.period_ms)

    async def spend_aliases(
        self,
        exchange: Exchange,
        credentials: UnverifiedCredentials,
        key: Key,
        siblings: list[Key],
        identity: bytes,
        now: float,
    ) -> None:
        """Spend the request under the other names that a copy of it could take.

        A webhook delivery may carry a signature for each of the endpoint's keys, and could be sent
        again with one removed. Where parts run together, bytes could be moved into the nonce.
        """
        wire = wire_format(exchange.scheme)
        nonce = credentials.fields["nonce"] if "nonce" in wire.signed_fields else b""
        if not _is_single_use(exchange, nonce):
            return
        aliases = [(one.id, nonce) for one in siblings]
        if wire.nonce_can_shift:
            aliases += [(one.id, b"") for one in (key, *siblings)]
        for key_id, alias in aliases:
            record = _replay_record(exchange, credentials, key_id, alias, identity, now)
            verdict = await self._store.admit(Admission(key_id, int(now * 1000), *record))
            if verdict.outcome is not Outcome.ADMITTED:
                raise _refusal(verdict, 0, 0)

    def _needs_key(self, exchange: Exchange) -> bool:
        method = exchange.request.method
        return any(self._key_required.match(method, one) for one in exchange.route_readings())


def _is_single_use(exchange: Exchange, nonce: bytes) -> bool:
    scheme = exchange.scheme
    if scheme.replay != "writes":
        return scheme.replay == "all"
    return (
        exchange.request.method not in READ_METHODS
        or exchange.scope["type"] == "websocket"  # A GET in form, but it opens a way to write.
        or bool(nonce)
    )


def _replay_record(
    exchange: Exchange,
    credentials: UnverifiedCredentials,
    key_id: str,
    nonce: bytes,
    identity: bytes,
    now: float,
) -> tuple[bytes, int]:
    """The record's id, and how long it must live to outlast the request's validity."""
    scheme = exchange.scheme
    signed_at = credentials.timestamp if wire_format(scheme).signs_timestamp else None
    digest = hashlib.sha256(
        key_id.encode() + (b" n" + nonce if nonce else b" s" + identity)
    ).digest()
    if nonce or signed_at is None:
        replay_id = digest[:16]
    else:
        # A signature fixes its timestamp, and ids in time order keep SQLite's writes together.
        replay_id = (int(signed_at) & 0xFFFFFFFF).to_bytes(4) + digest[:12]
    valid_until = (now if signed_at is None else signed_at) + scheme.window
    return replay_id, int((valid_until + CLOCK_MARGIN_SECONDS - now) * 1000)


def _refusal(verdict: Verdict, limit: int, period_ms: int) -> Refusal:
    if verdict.outcome is not Outcome.RATE_LIMITED:
        return Refusal(*_FAILURES[verdict.outcome])
    wait = max(math.ceil(verdict.retry_after_ms / 1000), 1)
    return Refusal(
        "rate_limited",
        f"This API key may make {limit} requests in {period_ms // 1000} s. Retry in {wait} s.",
        wait,
    )
