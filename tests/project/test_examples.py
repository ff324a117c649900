"""The examples of adding signgate to an app that exists."""

import hashlib
import hmac
import json
import time

import stripe
from starlette.testclient import TestClient

from examples import migrating_api, site_with_pages
from signgate.signer import Signer
from tests.support.servers import ROOT


def test_a_site_gains_a_webhook_and_a_partner_api_in_under_ten_lines(cli):
    assert (ROOT / "examples/site_with_pages.py").read_text().count("  # signgate\n") < 10
    key = json.loads(cli("keys", "create", "--scheme=rfc9421", "--account=acc_p", "--json").stdout)
    cli("keys", "import", "-", "--scheme=stripe", input="id,secret\nstripe,whsec_example\n")
    now, event = int(time.time()), '{"id": "evt_1"}'
    mac = stripe.WebhookSignature._compute_signature(f"{now}.{event}", "whsec_example")
    partner = Signer("rfc9421", key_id=key["id"], secret=key["secret"]).sign

    with TestClient(site_with_pages.app, "http://localhost:8000") as client:
        page = client.post("/visit?name=Ann")
        assert (page.text, "x-request-id" in page.headers) == ("<h1>Hello, Ann</h1>", False)
        for headers, status in (({}, 401), ({"Stripe-Signature": f"t={now},v1={mac}"}, 200)):
            assert (
                client.post("/webhooks/stripe", content=event, headers=headers).status_code
                == status
            )
        assert client.get("/partner/orders").status_code == 401
        orders = client.get(
            "/partner/orders", headers=partner("GET", "http://localhost:8000/partner/orders")
        )
        assert orders.json() == {"account": "acc_p", "paid": ["evt_1"]}


def house_request(amount, secret="an-example-secret"):
    """As the API's existing clients sign, without signgate."""
    body, now = json.dumps({"amount": amount}).encode(), str(int(time.time()))
    text = f"{now}\nPOST\n/payments\n{hashlib.sha256(body).hexdigest()}"
    mac = hmac.digest(secret.encode(), text.encode(), "sha256").hex()
    headers = {
        "X-Client": "till_1",
        "X-Time": now,
        "X-Mac": mac,
        "Content-Type": "application/json",
    }
    return {"content": body, "headers": headers}


def test_an_api_moves_by_report_only_and_then_enforces(cli):
    def answers(stage, amount):
        good = house_request(amount)
        with TestClient(migrating_api.create_app(stage)) as client:
            got = [
                client.post("/payments", **one) for one in (good, good, house_request(1, "wrong"))
            ]
        return [(one.status_code, one.text, dict(one.headers)) for one in got]

    before = answers("by hand", 5)
    assert [status for status, _, _ in before] == [200, 200, 401]
    assert answers("report only", 5) == before
    summary = cli("logs", "--summary").stdout
    assert summary.count("would refuse") == 2
    assert "replayed_request" in summary
    assert [answer[:2] for answer in answers("enforce", 6)] == [
        (200, '{"client":"till_1","paid":6}'),
        (401, '{"detail": "replayed_request"}'),
        (401, '{"detail": "bad_signature"}'),
    ]
