"""What the store's answer to an admission means for the request."""

import math
from dataclasses import dataclass

from signgate.asgi.responses import Headers
from signgate.errors import Refusal
from signgate.helpers.rates import Rate
from signgate.idempotency.sameness import objection
from signgate.stores.interface import Admission, AdmissionResult, Claim, Outcome

Admitted = tuple[tuple[str, Admission], ...]
"""What has been written for a request that is still under way, each with its store's location."""

_ADMITTED = Outcome.ADMITTED  # An enum member is slow to look up.
UNCOUNTED = (Outcome.REPLAYED, Outcome.FENCED)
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


@dataclass(slots=True, repr=False)
class Ruling:
    headers: Headers = ()
    refusal: Refusal | None = None
    claim: Claim | None = None
    """The handler is to run, and its response to be recorded."""
    record: tuple[bytes, bytes] | None = None
    """The handler has run before. This is the record's id, and the response as it is stored."""
    duplicate_of: str = ""
    """The request id of the delivery that this is a true copy of."""
    is_replay: bool = False
    admitted: Admitted = ()


def ruling_on(
    admission: Admission, verdict: AdmissionResult, refusal: Refusal | None = None
) -> Ruling:
    """`refusal` is one that was put off until the request had been spent."""
    outcome, rate, claim = verdict.outcome, admission.rate, admission.claim
    headers: Headers = ()
    if rate.limit and outcome not in UNCOUNTED:
        headers = (
            (b"x-ratelimit-limit", b"%d" % rate.limit),
            (b"x-ratelimit-remaining", b"%d" % verdict.remaining),
        )
    if outcome is _ADMITTED:
        return Ruling(headers, refusal, claim)
    if claim and verdict.owner:
        if not claim.is_delivery:
            refusal = objection(claim, verdict)
        elif verdict.fingerprint != claim.fingerprint:
            return Ruling(headers, altered_copy(), is_replay=True)
        elif outcome is Outcome.RECORDED:
            return Ruling(
                headers, record=(claim.record_id, verdict.response), duplicate_of=verdict.owner
            )
    if claim and outcome is Outcome.RECORDED and refusal is None:
        return Ruling(headers, record=(claim.record_id, verdict.response))
    is_replay = outcome is Outcome.REPLAYED
    return Ruling(headers, refusal or _refusal(verdict, rate), is_replay=is_replay)


def altered_copy() -> Refusal:
    return Refusal(
        "replayed_request",
        "This delivery has already been received, with another method, path, query, body or key.",
        cause="a delivery came again with something changed that is not signed. If its sender "
        "really does that, name the part in the scheme's delivery_id",
    )


def exact_copy() -> Refusal:
    return Refusal(*_FAILURES[Outcome.REPLAYED])


def _refusal(verdict: AdmissionResult, rate: Rate) -> Refusal:
    wait = max(math.ceil(verdict.retry_after_ms / 1000), 1)
    if verdict.outcome is Outcome.RATE_LIMITED:
        allowed = f"{rate.limit} requests in {rate.period_ms // 1000} s"
        return Refusal("rate_limited", f"This API key may make {allowed}. Retry in {wait} s.", wait)
    if verdict.outcome is Outcome.FENCED:
        return Refusal(
            "store_unavailable",
            f"The server cannot tell whether it has had this request. Sign it afresh in {wait} s.",
            wait,
            cause="Redis may have lost data, so a request signed before that gets 503. "
            "In tests that flush Redis, set redis_fence=False",
        )
    return Refusal(*_FAILURES[verdict.outcome])
