"""The one atomic step: spend the request, count it, and claim its idempotency record."""

from signgate.asgi.body import ReceivedBody
from signgate.asgi.reading import Arrival
from signgate.context import AuthContext
from signgate.errors import Refusal
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.proof import Proof
from signgate.gate.replay_ids import aliases, replay_id
from signgate.gate.rules import Rule
from signgate.gate.rulings import UNCOUNTED, Admitted, Ruling, ruling_on
from signgate.helpers.rates import UNLIMITED
from signgate.idempotency import sameness
from signgate.idempotency.claims import Claims, record_id
from signgate.schemes.message import UnverifiedCredentials
from signgate.stores.backend import Backend
from signgate.stores.interface import Admission, Claim, Outcome, Verdict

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
        self._records_deliveries = settings.enforce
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
        # A handshake is a GET in form, but it opens a way to write.
        is_single_use = proof.identity and (
            scheme.spends_writes if is_write or nonce or request.is_socket else scheme.spends_reads
        )
        is_delivery = scheme.wire.redelivery and is_single_use and not request.is_socket

        signed_at = credentials.timestamp if scheme.wire.signs_timestamp else None
        life = credentials.lifetime or scheme.window
        valid_until = (now if signed_at is None else signed_at) + life
        # A nonce stays used for a whole window, however slow its client's clock is.
        kept_until = max(valid_until, now + scheme.window) if nonce else valid_until
        ttl_ms = int((kept_until + CLOCK_MARGIN_SECONDS - now) * 1000)

        refusal = claim = None
        if isinstance(caller, Refusal):
            refusal = caller
        elif is_delivery:
            claim = self._claim_delivery(scheme, fields, proof, caller, ttl_ms)
        elif is_write and fields["idempotency_key"]:
            claim = await self._claim_write(request, body, scheme, credentials, proof, caller)
        elif is_write and rule.needs_idempotency_key:
            message = "This route needs an Idempotency-Key header."
            refusal = Refusal("idempotency_key_required", message)
        is_spent = is_single_use and not is_delivery
        if not (is_spent or rate.limit or claim):
            return Ruling((), refusal, admitted=admitted)

        admission = Admission(
            key_id,
            int(now * 1000),
            replay_id(proof.signer, nonce, proof.identity, signed_at) if is_spent else b"",
            ttl_ms,
            rate,
            claim,
            scheme.repeat_may_read_record and not nonce,
            int(signed_at * 1000) if is_single_use and signed_at is not None else None,
        )
        has_aliases = proof.siblings or scheme.wire.nonce_can_shift
        for alias in aliases(admission, scheme, proof, nonce, signed_at) if has_aliases else ():
            verdict = await self._store.admit(self._still_to_do(alias, admitted))
            if alias.claim and verdict.owner:
                is_ours = verdict.fingerprint == alias.claim.fingerprint
                verdict = Verdict(Outcome.ADMITTED if is_ours else Outcome.REPLAYED)
            if (ruling := ruling_on(alias, verdict)).refusal:
                return ruling
            admitted += () if alias.claim else ((self._store.location, alias),)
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
        if verdict.outcome is _RATE_LIMITED:  # Spent, but not counted.
            admission = admission._replace(rate=UNLIMITED, claim=None)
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

    def _claim_delivery(
        self,
        scheme: ActiveScheme,
        fields: dict[str, bytes],
        proof: Proof,
        caller: AuthContext,
        ttl_ms: int,
    ) -> Claim | None:
        if not self._records_deliveries:
            return None
        message_id = fields["message_id"] if "message_id" in scheme.wire.signed_fields else b""
        delivery = b"\0m" + message_id if message_id else b"\0s" + proof.identity
        return Claim(
            caller.key_id,
            record_id(proof.signer.record_name, caller.account_id, delivery),
            "delivery",
            caller.request_id,
            self._claims.lease_ms,
            max(self._claims.ttl_ms, ttl_ms if scheme.wire.signs_timestamp else 0),
            takes_over=True,
        )
