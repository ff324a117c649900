"""`signgate.verify` beside the senders' own signature checks, on requests that those sign."""

import time
import timeit
from datetime import UTC, datetime
from urllib.parse import urlencode

import stripe
import svix.webhooks
from slack_sdk.signature import SignatureVerifier
from twilio.request_validator import RequestValidator

from benchmarks.common import Result, interleaved, payment
from signgate import verify

BODY = payment(1)
SECRET = "whsec_c2VjcmV0LWZvci10ZXN0cy1vbmx5"
USUAL = {
    "Host": "hooks.test",
    "User-Agent": "bench",
    "Accept": "*/*",
    "Content-Type": "application/json",
    "Content-Length": "1024",
}


def with_stripe():
    signature = stripe.WebhookSignature.generate_signature_header(BODY.decode(), SECRET)
    headers = USUAL | {"Stripe-Signature": signature}
    check = stripe.WebhookSignature.verify_header
    return (
        lambda: verify("stripe", SECRET, headers=headers, body=BODY),
        lambda: check(BODY, headers["Stripe-Signature"], SECRET, 300),
    )


def with_slack():
    theirs, now = SignatureVerifier(SECRET), str(int(time.time()))
    signature = theirs.generate_signature(timestamp=now, body=BODY)
    headers = USUAL | {"X-Slack-Request-Timestamp": now, "X-Slack-Signature": signature}
    return (
        lambda: verify("slack", SECRET, headers=headers, body=BODY),
        lambda: theirs.is_valid_request(BODY, headers),
    )


def with_twilio():
    """Its SDK is given the form already parsed, where signgate parses it."""
    theirs, url = RequestValidator(SECRET), "https://hooks.test/voice"
    form = {f"Field{number}": f"+1555 {number:020}" for number in range(25)}
    body, signature = urlencode(form).encode(), theirs.compute_signature(url, form)
    headers = USUAL | {
        "Content-Type": "application/x-www-form-urlencoded",
        "X-Twilio-Signature": signature,
    }
    return (
        lambda: verify("twilio", SECRET, headers=headers, body=body, url=url),
        lambda: theirs.validate(url, form, headers["X-Twilio-Signature"]),
    )


def with_svix():
    theirs, now = svix.webhooks.Webhook(SECRET), datetime.now(UTC)
    headers = USUAL | {
        "svix-id": "msg_1",
        "svix-timestamp": str(int(now.timestamp())),
        "svix-signature": theirs.sign("msg_1", now, BODY.decode()),
    }
    return (
        lambda: verify("svix", SECRET, headers=headers, body=BODY),
        lambda: theirs.verify(BODY, headers) is None,
    )


def measure(rounds, _folder):
    for name, make in (
        ("Stripe", with_stripe),
        ("Slack", with_slack),
        ("Twilio", with_twilio),
        ("Svix", with_svix),
    ):
        checks = dict(zip(("ours", "theirs"), make(), strict=True))
        assert all(check() for check in checks.values())
        timers = {who: lambda f=f: timeit.timeit(f, number=100) * 1e4 for who, f in checks.items()}
        cost = {who: min(slices) for who, slices in interleaved(timers, rounds * 30).items()}
        lead = cost["theirs"] / cost["ours"]
        figures = f"{cost['ours']:.1f} µs, against {cost['theirs']:.1f} µs"
        yield Result(
            f"verify, beside {name}'s SDK", figures, f"{lead:.2f}x as fast", "1x", lead > 1
        )
