"""The one atomic step: spend the request, count it, and claim its idempotency record."""

from collections.abc import Sequence

from signgate.asgi.body import ReceivedBody
from signgate.context import AuthContext
from signgate.errors import Refusal
from signgate.gate import deliveries
from signgate.gate.admission_results import altered_copy, apply_result, refusal_for
from signgate.gate.decision import Decision, Written
from signgate.gate.matching import Match
from signgate.gate.replays import READ_METHODS, aliases, is_single_use, replay_id
from signgate.helpers.rates import UNLIMITED
from signgate.idempotency import sameness
from signgate.idempotency.claims import Claims, record_id
from signgate.schemes.common.message import Request, UnverifiedCredentials
from signgate.stores.backend import Backend
from signgate.stores.interface import Admission, Claim, Outcome

# How far the clocks of two hosts that share a store may differ.
CLOCK_MARGIN_SECONDS = 30


class Admissions:
    def __init__(self, backend: Backend, claims: Claims) -> None:
        self._store = backend.store
        self._clock = backend.clock
        self._claims = claims
        self._enforces = backend.settings.enforce
        self._records_writes = self._enforces and backend.settings.idempotency

    async def admit(
        self,
        decision: Decision,
        request: Request,
        body: ReceivedBody,
        credentials: UnverifiedCredentials,
        match: Match,
        caller: AuthContext | Refusal,
        now: float,
    ) -> None:
        """Raises the refusal, or notes on `decision` what is to become of the request.

        One whose `caller` is refused is spent all the same. Otherwise it could be sent again with
        other unsigned headers: another merchant, or an Idempotency-Key.
        """
        scheme, signer, fields = decision.scheme, match.signer, credentials.fields
        nonce = fields["nonce"] if "nonce" in scheme.signed else b""
        signed_at = credentials.timestamp if "timestamp" in scheme.signed else None
        is_once = bool(match.identity) and is_single_use(scheme, request, nonce)
        is_delivery = is_once and scheme.redelivers and not request.is_socket
        is_spent = is_once and not is_delivery
        is_write = request.method not in READ_METHODS
        delivery_id = b""
        if is_once and scheme.delivery_parts:
            delivery_id = deliveries.delivery_id(scheme, request, body)
        identity = match.identity + delivery_id

        life = credentials.lifetime or scheme.max_age
        valid_until = (now if signed_at is None else signed_at) + life
        # A nonce stays used for a whole window, however slow its client's clock is.
        kept_until = max(valid_until, now + scheme.window) if nonce else valid_until
        now_ms, ttl_ms = int(now * 1000), int((kept_until + CLOCK_MARGIN_SECONDS - now) * 1000)

        refusal = claim = None
        earlier: Sequence[Admission] = ()
        if isinstance(caller, Refusal):
            refusal = caller
        elif is_delivery:
            delivery = deliveries.Delivery(scheme, request, body, fields, match, delivery_id)
            claim = delivery.claim(self._claims, caller, ttl_ms)
            holds = delivery.holds(claim.ttl_ms if signed_at is None else ttl_ms)
            earlier = [Admission(one.key_id, now_ms, claim=one) for one in holds]
        elif is_write and fields["idempotency_key"]:
            if self._records_writes:
                meaning = await sameness.meaning(request, body, scheme.wire, credentials)
                claim = Claim(
                    caller.key_id,
                    record_id(signer.record_name, caller.account_id, fields["idempotency_key"]),
                    sameness.fingerprint(request, body),
                    f"{caller.request_id} {meaning} {signer.scope_marks}",
                    self._claims.lease_ms,
                    self._claims.ttl_ms,
                )
        elif is_write and decision.rule.needs_idempotency_key:
            message = "This route needs an Idempotency-Key header."
            refusal = Refusal("idempotency_key_required", message)

        if is_spent or signer.rate.limit or claim:
            # Only what its client can sign afresh: neither a delivery nor a presigned URL.
            is_fenced = is_spent and not credentials.lifetime
            admission = Admission(
                signer.key.id,
                now_ms,
                replay_id(signer, nonce, identity, signed_at) if is_spent else b"",
                ttl_ms,
                signer.rate,
                claim,
                scheme.repeat_may_read_record and not nonce,
                int(signed_at * 1000) if is_fenced and signed_at is not None else None,
            )
            if is_spent and (match.siblings or nonce):
                earlier = [
                    admission._replace(
                        key_id=one.key.id,
                        replay_id=replay_id(one, alias, identity, signed_at),
                        rate=UNLIMITED,
                        claim=None,
                    )
                    for one, alias in aliases(scheme, match, nonce)
                ]
            for one in earlier:
                await self._write_first(decision, one)
            await self._write(decision, admission, valid_until if is_once else None, refusal)
        if refusal:
            raise refusal

    async def _write_first(self, decision: Decision, admission: Admission) -> None:
        """A hold or an alias. It belongs to another key or record, so cannot share the step."""
        result = await self._store.admit(self._still_to_do(admission, decision.written))
        if admission.claim:
            if result.owner and result.fingerprint != admission.claim.fingerprint:
                decision.is_replay = True
                raise altered_copy()
        elif result.outcome is not Outcome.ADMITTED:
            decision.is_replay = result.outcome is Outcome.REPLAYED
            raise refusal_for(result, admission.rate)
        decision.written += ((self._store.location, admission),)

    async def _write(
        self,
        decision: Decision,
        admission: Admission,
        valid_until: float | None,
        refusal: Refusal | None,
    ) -> None:
        if decision.written:
            admission = self._still_to_do(admission, decision.written)
        try:
            result = await self._store.admit(admission)
            if valid_until is not None and self._clock() > valid_until + 0.001:
                # After a stall, the record of an earlier copy may have expired unseen.
                raise Refusal("stale_request", "The request's window ended while it was waiting.")
        except BaseException:
            # The store may have taken the claim, though the handler will never run.
            if admission.claim:
                self._claims.abandon(admission.claim)
            raise
        objection = apply_result(decision, admission, result, self._store.location, self._enforces)
        if objection:
            raise refusal or objection

    def _still_to_do(self, admission: Admission, written: Written) -> Admission:
        """A request that passes two gates must not meet its own records at the second."""
        for location, done in written:
            if (location, done.key_id) != (self._store.location, admission.key_id):
                continue
            if done.replay_id == admission.replay_id:
                admission = admission._replace(replay_id=b"")
            if done.rate == admission.rate:
                admission = admission._replace(rate=UNLIMITED)
            if done.claim and admission.claim and done.claim.record_id == admission.claim.record_id:
                admission = admission._replace(claim=None)
        return admission
