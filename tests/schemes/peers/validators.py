"""Asks each sender's own library about requests. Runs in a throw-away environment that has them.

Reads a JSON list of requests, and prints whether each is valid.
"""

import base64
import json
import sys
from types import SimpleNamespace
from urllib.parse import parse_qsl

import Adyen.util
import discord_interactions
import gocardless_pro.webhooks
import httpsig.verify
import razorpay
import svix.webhooks
from hubspot.utils.signature import Signature
from linebot.v3.webhook import SignatureValidator
from paddle_billing.Notifications import Secret, Verifier
from requests.structures import CaseInsensitiveDict
from sendgrid.helpers.eventwebhook import EventWebhook
from slack_sdk.signature import SignatureVerifier
from square.utils.webhooks_helper import verify_signature as verify_square
from telnyx.lib.webhook_verification import verify_webhook_signature as verify_telnyx
from twilio.request_validator import RequestValidator
from workos.webhooks._verification import verify_header as verify_workos


def twilio(r):
    is_form = "form" in r.headers["Content-Type"]
    sent = dict(parse_qsl(r.body, keep_blank_values=True)) if is_form else r.body
    return RequestValidator(r.key).validate(r.url, sent, r.headers["X-Twilio-Signature"])


def adyen_standard(r):
    items = json.loads(r.body)["notificationItems"]
    valid = Adyen.util.is_valid_hmac_notification
    return all(valid(item["NotificationRequestItem"], r.key) for item in items)


def cavage(r):
    target = "/" + r.url.split("/", 3)[3]
    signed = httpsig.verify.HeaderVerifier(dict(r.headers), r.key, method="POST", path=target)
    return signed.verify() and r.headers["Digest"].endswith(r.digest)


def ed25519(pem):
    return base64.b64decode(pem.splitlines()[1])[-32:]


VALIDATORS = {
    "adyen-header": lambda r: Adyen.util.is_valid_hmac_payload(
        r.headers["HmacSignature"], r.key, r.body.encode()
    ),
    "adyen-standard": adyen_standard,
    "discord": lambda r: discord_interactions.verify_key(
        r.body.encode(),
        r.headers["X-Signature-Ed25519"],
        r.headers["X-Signature-Timestamp"],
        ed25519(r.key).hex(),
    ),
    "draft-cavage": cavage,
    "gocardless": lambda r: gocardless_pro.webhooks.parse(
        r.body, r.key, r.headers["Webhook-Signature"]
    ),
    "hubspot": lambda r: Signature.is_valid(
        r.headers["X-HubSpot-Signature-v3"],
        r.key,
        r.body,
        r.url,
        "POST",
        "v3",
        r.headers["X-HubSpot-Request-Timestamp"],
    ),
    "line": lambda r: SignatureValidator(r.key).validate(r.body, r.headers["x-line-signature"]),
    "paddle": lambda r: Verifier(300).verify(
        SimpleNamespace(headers=r.headers, body=r.body.encode()), Secret(r.key)
    ),
    "razorpay": lambda r: razorpay.Utility().verify_webhook_signature(
        r.body, r.headers["X-Razorpay-Signature"], r.key
    ),
    "sendgrid": lambda r: EventWebhook("".join(r.key.splitlines()[1:-1])).verify_signature(
        r.body,
        r.headers["X-Twilio-Email-Event-Webhook-Signature"],
        r.headers["X-Twilio-Email-Event-Webhook-Timestamp"],
    ),
    "slack": lambda r: SignatureVerifier(r.key).is_valid_request(r.body, r.headers),
    "square": lambda r: verify_square(
        request_body=r.body,
        signature_header=r.headers["x-square-hmacsha256-signature"],
        signature_key=r.key,
        notification_url=r.url,
    ),
    "svix": lambda r: svix.webhooks.Webhook(r.key).verify(r.body, dict(r.headers)),
    "telnyx": lambda r: verify_telnyx(r.body, r.headers, base64.b64encode(ed25519(r.key)).decode()),
    "twilio": twilio,
    "workos": lambda r: verify_workos(
        event_body=r.body.encode(), event_signature=r.headers["WorkOS-Signature"], secret=r.key
    ),
}


def is_valid(request):
    """Some libraries answer False, and some raise."""
    request = SimpleNamespace(**request | {"headers": CaseInsensitiveDict(request["headers"])})
    try:
        return VALIDATORS[request.scheme](request) is not False
    except Exception as error:
        print(request.scheme, repr(error), file=sys.stderr)
        return False


with open(sys.argv[1], "w") as answers:
    json.dump([is_valid(request) for request in json.load(sys.stdin)], answers)
