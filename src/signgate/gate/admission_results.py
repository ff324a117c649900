"""What the store's answer to an admission means for the request."""

import math

from signgate.errors import Refusal
from signgate.gate.decision import Decision
from signgate.helpers.rates import UNLIMITED, Rate
from signgate.idempotency.sameness import objection
from signgate.stores.interface import Admission, AdmissionResult, Outcome

_UNCOUNTED = (Outcome.REPLAYED, Outcome.FENCED)
_FAILURES = {
    Outcome.REPLAYED: (
        "replayed_request",
        "This request has already been received. Sign each attempt afresh.",
        None,
    ),
    Outcome.RUNNING: (
        "idempotency_in_progress",
        "An earlier attempt at this request is still running.",
        1,
    ),
    Outcome.UNKNOWN: (
        "idempotency_outcome_unknown",
        "The first request with this Idempotency-Key was interrupted and may or may not have "
        "taken effect. Ask the API's operator to check it and release the key.",
        None,
    ),
}


def apply_result(
    decision: Decision, admission: Admission, result: AdmissionResult, location: str, enforces: bool
) -> Refusal | None:
    outcome, rate, claim = result.outcome, admission.rate, admission.claim
    if outcome in _UNCOUNTED:
        decision.is_replay = outcome is Outcome.REPLAYED
        return refusal_for(result, rate)
    if rate.limit:
        decision.headers = (
            (b"x-ratelimit-limit", b"%d" % rate.limit),
            (b"x-ratelimit-remaining", b"%d" % result.remaining),
        )
    if outcome is Outcome.ADMITTED:
        decision.claim = claim
        decision.written += ((location, admission),)
        return None
    counted = UNLIMITED if outcome is Outcome.RATE_LIMITED else rate
    decision.written += ((location, admission._replace(rate=counted, claim=None)),)

    if claim and result.owner:  # An earlier request has the record.
        if not claim.is_delivery:
            if refusal := objection(claim, result):
                return refusal
        elif result.fingerprint != claim.fingerprint:
            decision.is_replay = True
            return altered_copy()
    if not (claim and outcome is Outcome.RECORDED):
        return refusal_for(result, rate)
    if claim.is_delivery and not enforces:
        decision.is_replay = True
        return Refusal(*_FAILURES[Outcome.REPLAYED])
    decision.record = claim.record_id, result.response
    decision.duplicate_of = result.owner if claim.is_delivery else ""
    return None


def altered_copy() -> Refusal:
    return Refusal(
        "replayed_request",
        "This delivery has already been received, with another method, path, query, body or key.",
        cause="a delivery came again with something changed that is not signed. If its sender "
        "really does that, name the part in the scheme's delivery_id",
    )


def refusal_for(result: AdmissionResult, rate: Rate) -> Refusal:
    wait = max(math.ceil(result.retry_after_ms / 1000), 1)
    if result.outcome is Outcome.RATE_LIMITED:
        allowed = f"{rate.limit} requests in {rate.period_ms // 1000} s"
        return Refusal("rate_limited", f"This API key may make {allowed}. Retry in {wait} s.", wait)
    if result.outcome is Outcome.FENCED:
        return Refusal(
            "store_unavailable",
            f"The server cannot tell whether it has had this request. Sign it afresh in {wait} s.",
            wait,
            cause="Redis may have lost data, so a request signed before that gets 503. "
            "In tests that flush Redis, set redis_fence=False",
        )
    return Refusal(*_FAILURES[result.outcome])
