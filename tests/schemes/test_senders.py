"""Every preset against altered requests, recorded requests, and what is said of it."""

import base64
import json
from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from signgate import ConfigurationError, Key, SignatureMiddleware, preset, verify
from signgate.fastapi import SignedRouter
from signgate.guide.page import recipe
from signgate.keys.asymmetric import generate_private_key
from signgate.schemes.common.format import wire_format
from signgate.schemes.presets import PRESET_NAMES
from signgate.schemes.presets.facts import EVIDENCE, facts
from signgate.signer import Signer
from tests.project import senders_table
from tests.schemes.senders import HOST, Sender, with_another_signature
from tests.support.calls import NOW, Call, Guarded
from tests.support.servers import ROOT

LINES = (ROOT / "tests/data/sender-vectors.jsonl").read_text().splitlines()
VECTORS = [row for row in map(json.loads, LINES) if row["format"] in PRESET_NAMES]
each_preset = pytest.mark.parametrize("name", PRESET_NAMES)
# Their senders sign for all customers with one key.
NEEDS = {
    "amazon-sns": ["topic_arn"],
    "apple-app-store": ["bundle_id", "environment"],
    "fal": ["user_id"],
    "google-oidc": ["audience", "email"],
    "paypal": ["webhook_id"],
    "wise": ["subscription_id"],
}
# For formats that sign only some of the body: one of those values.
SIGNED_VALUES = {
    "adyen-standard": {"notificationItems": [{"NotificationRequestItem": {"success": "1130"}}]},
    "amazon-sns": {"Message": "1130"},
    "dropbox-sign": {"event": {"event_type": "1130"}},
    "midtrans": {"gross_amount": "1130"},
}
SIGN_NONE_OF_THE_BODY = {"google-oidc", "mailgun", "mercadopago", "snap-bi-token"}
other_key = {}


def call_of(vector):
    url = urlsplit(vector["url"])
    body, target = base64.b64decode(vector["body_b64"]), url.path + (url.query and f"?{url.query}")
    return Call(vector["method"], target, body, dict(vector["headers"]))


def with_another_body(one, call):
    if one.scheme.name != "apple-app-store":
        return call.but(body=call.body.replace(b"1130", b"1131"))
    header, _, signature = call.body.split(b".")
    claims = one.sign("POST", "/a", b'{"a":1}').body.split(b".")[1]
    return call.but(body=b".".join([header, claims, signature]))


def with_another_time(one, call, body, kind):
    """A later request with this one's signature."""
    later = one.sign("POST", "/a", body, call.headers | kind, NOW + 5)
    old, new = (one.wire.parse(one.request(c)).signatures[0] for c in (call, later))
    headers = {n: v.replace(new.decode(), old.decode()) for n, v in later.headers.items()}
    return later.but(headers=headers, body=later.body.replace(new, old))


@each_preset
async def test_a_changed_signature_body_time_or_key_is_refused(name):
    one = Sender(name)
    body, kind = one.event()
    body = json.dumps(SIGNED_VALUES[name]).encode() if name in SIGNED_VALUES else body
    call, is_token = one.sign("POST", "/a", body, kind), one.wire.signatures.is_token

    altered = {"signature": with_another_signature(one, call)}
    if not (is_token or name in SIGN_NONE_OF_THE_BODY):
        altered["body"] = with_another_body(one, call)
    if "time" not in facts(name).unsigned:
        longest = max(one.scheme.window + 60, one.scheme.retry_period)
        altered["time"] = with_another_time(one, call, body, kind)
        altered["age"] = one.sign("POST", "/a", body, kind, NOW - longest - 1)
        altered["future"] = one.sign("POST", "/a", body, kind, NOW + one.scheme.window + 1)
    if one.key.secret:
        held = {"secret": one.key.secret[::-1]}
    else:
        algorithm = one.wire.signatures.algorithms[0]
        other_key[algorithm] = other_key.get(algorithm) or generate_private_key(algorithm)
        held = {"public_key": other_key[algorithm].public.pem}

    api = one.guarded()
    statuses = {what: (await api.send(changed)).status for what, changed in altered.items()}
    statuses["key"] = (await one.guarded(keys=[replace(one.key, **held)]).send(call)).status
    assert (statuses, api.runs) == (dict.fromkeys(statuses, 401), [])
    assert (await api.send(call)).status == 200
    assert [(run.scheme, run.signature_verified) for run in api.runs] == [(name, not is_token)]


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["format"])
async def test_what_its_sender_signed_or_accepted(vector):
    name, call = vector["format"], call_of(vector)
    expect = {n: v for n, v in vector.get("settings", {}).items() if n != "algorithm"}
    if name == "wise":
        expect = {"subscription_id": json.loads(call.body)["subscription_id"]}
    if preset(name).key_urls:
        published = vector.get("certificate") or json.dumps(vector["jwks"])
        options = {"keys": None, "fetch_key": lambda url: published}
    else:
        public = vector.get("root_certificate") or vector.get("public_key")
        options = {
            "keys": [Key(vector["key_id"] or "a", vector["secret"] or "", public_key=public)]
        }

    api = Guarded(name, authorities=["api.example.com"], expect=expect, **options)
    api.clock.now = vector["now"]
    assert (await api.send(call)).status == 200
    request = {"headers": call.headers, "body": call.body, "url": vector["url"]}
    assert verify(name, **request, **options, expect=expect, now=vector["now"]) == replace(
        api.runs[0], request_id=""
    )


@each_preset
def test_what_is_said_to_be_unsigned_is_true(name):
    one = Sender(name, hosts=[HOST, "other.test"])
    call = one.deliver("/a?b=c", {"Idempotency-Key": "a"})
    changed = {
        "method": call.but(method="PUT"),
        "host": call.with_header("Host", "other.test"),
        "path": call.but(target=call.target.replace("/a", "/x")),
        "query": call.but(target=call.target.replace("b=c", "b=x")),
        "body": call.but(body=call.body.replace(b"sample", b"simple")),
    }
    if name == "braintree":  # It signs the one field that its form has.
        changed["body"] = call.but(body=call.body + b"&more=1")
    # Other tests forge PayPal's checksum, and leave out the host that our signer lists for these.
    changed |= {"body": call} if name == "paypal" else {}
    changed |= {"host": call} if name in ("apisix", "draft-cavage", "kong") else {}
    unsigned = [part for part in changed if one.accepts(changed[part])]
    assert unsigned + ["time"] * ("timestamp" not in one.wire.signed) == facts(name).unsigned


def test_each_says_how_sure_we_are_and_the_manual_agrees():
    for one in map(facts, PRESET_NAMES):
        assert one.evidence in EVIDENCE, one.name
        assert one.source and one.secret and one.summary.endswith("."), one.name
    assert senders_table.PAGE.read_text() == senders_table.page(), "run `make senders`"
    webhooks = sum(wire_format(preset(name)).is_webhook for name in PRESET_NAMES)
    for kind, count in (("Webhook", webhooks), ("API", len(PRESET_NAMES) - webhooks)):
        assert f"| {kind} formats | {count} |" in (ROOT / "README.md").read_text()


def test_the_command_shows_that_and_can_be_searched(cli):
    assert ["vmware", "third", "parties"] in [
        line.split()[:3] for line in cli("schemes").stdout.splitlines()
    ]
    found = cli("schemes", "--search", "MAILCHIMP transactional").stdout
    assert found.startswith("mandrill: ")
    for text in ("evidence  documentation", "authentication key", "unsigned  method, time"):
        assert text in found
    assert cli("schemes", "mandrill", "--long").stdout == found
    by_header = json.loads(cli("schemes", "--json", "-s", "x-mms-signature").stdout)
    assert [one["name"] for one in by_header] == ["mongodb-atlas"]
    assert "guide --scheme mine.toml" in cli("schemes", "mine.toml").stderr
    nothing = cli("schemes", "-s", "no such sender")
    assert (nothing.exit_code, "no preset has those words" in nothing.output) == (1, True)


def test_just_these_need_expect():
    needs = {
        name: [n[7:] for n in facts(name).needs if n != "authorities"] for name in PRESET_NAMES
    }
    assert {name: names for name, names in needs.items() if names} == NEEDS


@pytest.mark.parametrize(("name", "needed"), [(n, one) for n in NEEDS for one in NEEDS[n]])
async def test_a_key_for_all_customers_needs_expect_and_is_held_to_it(name, needed):
    ours = Sender(name)
    rest = {one: "x" for one in NEEDS[name] if one != needed}
    for start in (
        lambda: SignedRouter(name, public_key=ours.key.public_key, expect=rest),
        lambda: SignatureMiddleware(None, scheme=name, keys=[ours.key], expect=rest),
        lambda: verify(name, public_key=ours.key.public_key, headers={}, body=b"", expect=rest),
        lambda: Signer(name, expect=rest, **ours.credential),
    ):
        with pytest.raises(ConfigurationError, match=f"needs your {needed}"):
            start()
    for empty in ("", [], [""], None, "a\n", b"\xff"):
        with pytest.raises(ConfigurationError, match=f"expect.{needed}: "):
            preset(name).replace(expect={needed: empty})

    api, theirs = ours.guarded(), Sender(ours.scheme.replace(expect={needed: "theirs"})).deliver()
    answer = await api.send(theirs)
    assert answer.code == ("bad_signature" if name == "paypal" else "wrong_receiver")
    assert (api.runs, b"our-" in answer.body) == ([], False)
    if name != "paypal":
        both = Sender(ours.scheme.replace(expect={needed: [f"our-{needed}", "theirs"]})).guarded()
        assert [(await both.send(one)).status for one in (theirs, ours.deliver())] == [200, 200]


def test_a_signed_expectation_has_one_value_and_a_number_may_be_given_as_one():
    with pytest.raises(ConfigurationError, match="takes just one value"):
        preset("paypal").replace(expect={"webhook_id": ["a", "b"]})
    scheme = preset("apple-app-store").replace(expect={"app_apple_id": 1234})
    assert scheme.expect["app_apple_id"].get_secret_value() == "1234"


@pytest.mark.parametrize("name", NEEDS)
def test_a_public_guide_shows_nothing_that_is_expected(name):
    scheme = Sender(name).scheme
    other = scheme.replace(expect=dict.fromkeys(scheme.expect, "other"))
    assert recipe(scheme) == recipe(other)
