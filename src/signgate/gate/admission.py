"""The one atomic step: spend the request, count it, and claim its idempotency record."""

from collections.abc import Iterable

from signgate.asgi.body import ReceivedBody
from signgate.asgi.reading import Arrival
from signgate.context import AuthContext
from signgate.errors import Refusal
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.deliveries import Delivery, with_delivery_id
from signgate.gate.proof import Proof
from signgate.gate.replay_ids import aliases, replay_id
from signgate.gate.rules import Rule
from signgate.gate.rulings import UNCOUNTED, Admitted, Ruling, altered_copy, exact_copy, ruling_on
from signgate.helpers.rates import UNLIMITED
from signgate.idempotency import sameness
from signgate.idempotency.claims import Claims, record_id
from signgate.schemes.common.message import UnverifiedCredentials
from signgate.stores.backend import Backend
from signgate.stores.interface import Admission, Claim, Outcome

# How far the clocks of two hosts that share a store may differ.
CLOCK_MARGIN_SECONDS = 30

READ_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
_RATE_LIMITED = Outcome.RATE_LIMITED  # An enum member is slow to look up.


class Admissions:
    def __init__(self, backend: Backend, claims: Claims) -> None:
        settings = backend.settings
        self._store = backend.store
        self._clock = backend.clock
        self._claims = claims
        self._enforces = settings.enforce
        self._records_writes = settings.enforce and settings.idempotency

    async def admit(
        self,
        request: Arrival,
        body: ReceivedBody,
        rule: Rule,
        scheme: ActiveScheme,
        credentials: UnverifiedCredentials,
        proof: Proof,
        caller: AuthContext | Refusal,
        now: float,
        admitted: Admitted,
    ) -> Ruling:
        """A request whose `caller` is refused is spent all the same.

        Otherwise it could be sent again with other unsigned headers: another merchant, or an
        Idempotency-Key.
        """
        fields, key_id, rate = credentials.fields, proof.signer.key.id, proof.signer.rate
        is_write = request.method not in READ_METHODS
        nonce = fields["nonce"] if scheme.signs_nonce else b""
        signed_at = credentials.timestamp if scheme.wire.signs_timestamp else None
        is_single_use = proof.identity and (
            scheme.spends_writes if is_write or nonce else scheme.spends_reads
        )
        if request.is_socket and not nonce:
            # It is a GET in form, but opens a way to write. Yet a sender that signs no time,
            # like Twilio, opens each of its streams with the same signature.
            never_differs = scheme.wire.redelivery and signed_at is None
            is_single_use = proof.identity and scheme.spends_writes and not never_differs
        is_delivery = scheme.wire.redelivery and is_single_use and not request.is_socket
        if is_single_use and scheme.delivery_parts:
            proof = with_delivery_id(proof, scheme, request, body)

        life = credentials.lifetime or scheme.max_age
        valid_until = (now if signed_at is None else signed_at) + life
        # A nonce stays used for a whole window, however slow its client's clock is.
        kept_until = max(valid_until, now + scheme.window) if nonce else valid_until
        ttl_ms = int((kept_until + CLOCK_MARGIN_SECONDS - now) * 1000)

        refusal = claim = None
        holds: Iterable[Claim] = ()
        if isinstance(caller, Refusal):
            refusal = caller
        elif is_delivery:
            delivery = Delivery(scheme, request, body, fields, proof)
            claim = delivery.claim(self._claims, caller, ttl_ms)
            holds = delivery.holds(claim.ttl_ms if signed_at is None else ttl_ms)
        elif is_write and fields["idempotency_key"]:
            claim = await self._claim_write(request, body, scheme, credentials, proof, caller)
        elif is_write and rule.needs_idempotency_key:
            message = "This route needs an Idempotency-Key header."
            refusal = Refusal("idempotency_key_required", message)
        is_spent = is_single_use and not is_delivery
        if not (is_spent or rate.limit or claim):
            return Ruling((), refusal, admitted=admitted)

        # Only what its client can sign afresh: neither a delivery nor a presigned URL.
        is_fenced = is_spent and not credentials.lifetime
        admission = Admission(
            key_id,
            int(now * 1000),
            replay_id(proof.signer, nonce, proof.identity, signed_at) if is_spent else b"",
            ttl_ms,
            rate,
            claim,
            scheme.repeat_may_read_record and not nonce,
            int(signed_at * 1000) if is_fenced and signed_at is not None else None,
        )
        for hold in holds:
            holding = Admission(hold.key_id, admission.now, claim=hold)
            verdict = await self._store.admit(self._still_to_do(holding, admitted))
            if verdict.owner and verdict.fingerprint != hold.fingerprint:
                return Ruling((), altered_copy(), is_replay=True)
            admitted += ((self._store.location, holding),)
        has_aliases = is_spent and (proof.siblings or scheme.wire.nonce_can_shift)
        for alias in aliases(admission, scheme, proof, nonce, signed_at) if has_aliases else ():
            verdict = await self._store.admit(self._still_to_do(alias, admitted))
            if (ruling := ruling_on(alias, verdict)).refusal:
                return ruling
            admitted += ((self._store.location, alias),)
        if admitted:
            admission = self._still_to_do(admission, admitted)

        try:
            verdict = await self._store.admit(admission)
            if is_single_use and self._clock() > valid_until + 0.001:
                # After a stall, the record of an earlier copy may have expired unseen.
                raise Refusal("stale_request", "The request's window ended while it was waiting.")
        except BaseException:
            # The store may have taken the claim, though the handler will never run.
            if admission.claim:
                self._claims.abandon(admission.claim)
            raise
        ruling = ruling_on(admission, verdict, refusal)
        if ruling.duplicate_of and not self._enforces:
            ruling = Ruling(ruling.headers, exact_copy(), is_replay=True)
        if verdict.outcome is _RATE_LIMITED:  # Spent, but not counted.
            admission = admission._replace(rate=UNLIMITED)
        if admission.claim and not ruling.claim:
            admission = admission._replace(claim=None)
        if verdict.outcome not in UNCOUNTED:
            ruling.admitted = (*admitted, (self._store.location, admission))
        return ruling

    def _still_to_do(self, admission: Admission, admitted: Admitted) -> Admission:
        """A request that passes two gates must not meet its own records at the second."""
        for location, done in admitted:
            if (location, done.key_id) != (self._store.location, admission.key_id):
                continue
            if done.replay_id == admission.replay_id:
                admission = admission._replace(replay_id=b"")
            if done.rate == admission.rate:
                admission = admission._replace(rate=UNLIMITED)
            if done.claim and admission.claim and done.claim.record_id == admission.claim.record_id:
                admission = admission._replace(claim=None)
        return admission

    async def _claim_write(
        self,
        request: Arrival,
        body: ReceivedBody,
        scheme: ActiveScheme,
        credentials: UnverifiedCredentials,
        proof: Proof,
        caller: AuthContext,
    ) -> Claim | None:
        if not self._records_writes:
            return None
        boundary = sameness.boundary_of(request)
        content = await sameness.hash_of_parts(body, boundary) if boundary else body.digest
        meaning = sameness.meaning(request, content, scheme.wire, credentials)
        idempotency_key = credentials.fields["idempotency_key"]
        return Claim(
            caller.key_id,
            record_id(proof.signer.record_name, caller.account_id, idempotency_key),
            sameness.fingerprint(request, body),
            f"{caller.request_id} {meaning} {proof.signer.scope_marks}",
            self._claims.lease_ms,
            self._claims.ttl_ms,
        )
