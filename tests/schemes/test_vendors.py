"""One suite for every vendor scheme, and then what is peculiar to each."""

import hashlib
import hmac
import json
import random

import pytest
from pyuca import Collator

from signgate import Key, preset
from signgate.schemes.definition.collation import collate
from tests.support.calls import KEY, NOW, VENDORS, Call, Guarded

each_scheme = pytest.mark.parametrize("scheme", VENDORS)

COLUMN = {"fulkruma": 0, "ripllo": 1, "plugipay": 1, "fwallet": 2, "vaults": 3, "fluxa": 3}
CODES = {
    "missing": "missing_auth AUTH_REQUIRED MISSING_REQUEST_SIGNATURE_HEADER missing_auth",
    "unreadable": "invalid_timestamp INVALID_TIMESTAMP STALE_REQUEST_TIMESTAMP bad_timestamp",
    "stale": "invalid_timestamp CLOCK_SKEW STALE_REQUEST_TIMESTAMP stale_request",
    "unknown": "invalid_key INVALID_KEY INVALID_API_KEY invalid_key",
    "revoked": "invalid_key REVOKED_KEY INVALID_API_KEY invalid_key",
    "wrong": "invalid_signature BAD_SIGNATURE INVALID_REQUEST_SIGNATURE bad_signature",
    "replay": "replayed_request REPLAYED_REQUEST REQUEST_NONCE_REPLAYED replayed_request",
    "address": "ip_not_allowed IP_NOT_ALLOWED IP_NOT_ALLOWED ip_not_allowed",
}


def timestamp_header(call):
    return next(name for name in call.headers if name.endswith("Timestamp"))


@each_scheme
async def test_each_refusal_has_the_vendors_code(scheme):
    revoked = Key("revoked", "s", "acc_1", status="revoked")
    fenced = Key("fenced", "s", "acc_1", allowed_ips=["192.0.2.1"])
    api = Guarded(scheme, keys=[KEY, revoked, fenced])
    good = api.sign("POST")
    await api.send(good)
    calls = {
        "missing": Call(),
        "unreadable": good.with_header(timestamp_header(good), "yesterday"),
        "stale": api.sign(clock=lambda: NOW - 1000),
        "unknown": api.sign(key=Key("stranger", "s")),
        "revoked": api.sign(key=revoked),
        "wrong": api.sign(key=Key(KEY.id, "wrong")),
        "replay": good,
        "address": api.sign(key=fenced),
    }
    for reason, call in calls.items():
        answer = await api.send(call)
        assert (answer.status, answer.code) == (401, CODES[reason].split()[COLUMN[scheme]]), reason
        assert scheme in answer.headers["www-authenticate"]
        assert answer.headers["content-type"] == "application/json"
    assert len(api.runs) == 1


@each_scheme
async def test_error_body(scheme):
    answer = await Guarded(scheme).send(Call())
    error = {"error": {"code": answer.code, "message": answer.message}}
    meta = {"requestId": answer.headers["x-request-id"], "timestamp": "2026-09-21T14:13:20.000Z"}
    assert answer.json == (error | {"data": None, "meta": meta} if COLUMN[scheme] < 2 else error)


@each_scheme
@pytest.mark.parametrize("direction", [1, -1])
async def test_window_is_inclusive_in_both_directions(scheme, direction):
    api, window = Guarded(scheme), 30 if scheme == "vaults" else 300
    assert (await api.call(clock=lambda: NOW + direction * window)).status == 200
    late = await api.call(clock=lambda: NOW + direction * (window + 1))
    assert late.status == 401
    assert f"{window + 1} s {'ahead of' if direction > 0 else 'behind'}" in late.message
    assert "2026-09-21T14:13:20Z" in late.message


@each_scheme
async def test_each_signing_header_must_come_once_and_be_sane(scheme):
    api = Guarded(scheme)
    call = api.sign()
    for name, value in call.headers.items():
        bad_calls = [
            (call.with_header(name, None), "missing"),
            (call.with_header(name, " "), "missing"),
            (call.but(extra_lines=[(name, value)]), "more than once"),
            (call.with_header(name, value + "é"), "non-ASCII"),
            (call.with_header(name, value + "\0"), "control"),
            (call.with_header(name, value + "9" * 5000), "too long"),
        ]
        for bad, cause in bad_calls:
            answer = await api.send(bad)
            assert answer.status == 401
            assert name.lower() in answer.message.lower()
            assert cause in answer.message
    assert api.runs == []


@each_scheme
async def test_unreadable_timestamps(scheme):
    api = Guarded(scheme)
    call = api.sign()
    numbers = ["nan", "inf", "1.79e9", "-1", "+1790000000", "1_790_000_000"]
    for timestamp in (*numbers, "2026-09-21T14:13:20", "2026-13-01T00:00:00Z"):
        answer = await api.send(call.with_header(timestamp_header(call), timestamp))
        assert answer.status == 401, timestamp
        assert "must be" in answer.message, timestamp


@each_scheme
async def test_limits(scheme):
    api = Guarded(scheme)
    for change, status in (
        ({"target": "/items?q=é"}, 400),
        ({"target": "/items?q=a\nb"}, 400),
        ({"target": "/items?q=" + "a" * 17000}, 414),
        ({"extra_lines": [("Idempotency-Key", "k" * 256)]}, 400),
        ({"extra_lines": [("Idempotency-Key", "é")]}, 400),
        ({"extra_lines": [("Idempotency-Key", "a"), ("Idempotency-Key", "b")]}, 401),
    ):
        assert (await api.send(api.sign().but(**change))).status == status, change


@each_scheme
async def test_an_empty_optional_header_is_absent(scheme):
    api = Guarded(scheme)
    call = (
        api.sign("POST")
        .with_header("Idempotency-Key", "")
        .with_header(f"X-{scheme}-On-Behalf-Of", "")
    )
    assert (await api.send(call)).status == 200
    assert api.runs[0].idempotency_key is None


@each_scheme
async def test_a_refusal_reveals_no_secret_and_no_signature(scheme, caplog):
    caplog.set_level("DEBUG")
    api = Guarded(scheme)
    right = api.sign()
    answer = await api.send(api.sign(key=Key(KEY.id, "wrong")))
    signature = next(
        v for n, v in right.headers.items() if n.endswith(("Signature", "Authorization"))
    )
    for text in (answer.body.decode(), str(answer.headers), caplog.text):
        assert KEY.secret not in text
        assert signature[-40:-1] not in text


@pytest.mark.parametrize(
    "template",
    [
        "Ripllo-HMAC-SHA256 signature={},keyId=ak_live_1",
        "ripllo-hmac-sha256   scope=admin ,  keyId=ak_live_1 , signature={}",
        'Ripllo-HMAC-SHA256 keyId="ak_live_1", signature="{}"',
    ],
)
async def test_authorization_parameters_in_any_order(template):
    api = Guarded("ripllo")
    call = api.sign()
    header = template.format(call.headers["Authorization"][-64:])
    assert (await api.send(call.with_header("Authorization", header))).status == 200
    assert api.runs[0].scopes == ("read", "write")


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("Ripllo-HMAC-SHA256 keyId=x, keyId=ak_live_1, signature={}", "more than once"),
        ("Ripllo-HMAC-SHA256 keyId=ak_live_1, signature=00, signature={}", "more than once"),
        ("Fulkruma-HMAC-SHA256 keyId=ak_live_1, signature={}", "must start with"),
        ("Ripllo-HMAC-SHA256 signature={}", "no keyId"),
        ("Ripllo-HMAC-SHA256 keyId=" + "k" * 129 + ", signature={}", "too long"),
        ("Ripllo-HMAC-SHA256 {}", "name=value"),
    ],
)
async def test_malformed_authorization(template, cause):
    api = Guarded("ripllo")
    call = api.sign()
    header = template.format(call.headers["Authorization"][-64:])
    answer = await api.send(call.with_header("Authorization", header))
    assert answer.code == "AUTH_REQUIRED"
    assert cause in answer.message


async def test_a_short_or_undecodable_signature_is_a_bad_one():
    api = Guarded()
    call = api.sign()
    for signature in (call.headers["X-Signature"][:32], "zz" * 32):
        assert (await api.send(call.with_header("X-Signature", signature))).code == "bad_signature"


async def test_a_bare_question_mark_may_be_signed():
    text = f"{NOW}\nGET\n/items?\n{hashlib.sha256().hexdigest()}"
    signature = hmac.new(KEY.secret.encode(), text.encode(), "sha256").hexdigest()
    call = Call(headers={"X-API-Key": KEY.id, "X-Timestamp": str(NOW), "X-Signature": signature})
    assert (await Guarded("vaults").send(call.but(target="/items?a=1"))).status == 401
    assert (await Guarded("vaults").send(call)).status == 200


async def test_vaults_can_cut_the_query_off():
    api = Guarded(preset("vaults").replace(query="unsigned"))
    assert (await api.send(api.sign(scheme="vaults").but(target="/items?page=2"))).status == 200


async def test_codes_can_be_overridden():
    api = Guarded(preset("fulkruma").replace(codes={"bad_signature": "BAD_SIGNATURE"}))
    assert (await api.call(key=Key(KEY.id, "wrong"))).code == "BAD_SIGNATURE"
    assert (await api.call(clock=lambda: 0)).code == "invalid_timestamp"


async def test_fwallet_checks_the_content_hash_against_the_body():
    api = Guarded("fwallet")
    answer = await api.send(api.sign("POST", body=b"1").but(body=b"2"))
    assert answer.code == "INVALID_REQUEST_CONTENT_HASH"


async def test_fwallet_does_not_let_broken_utf8_pass_for_a_replacement_character():
    api = Guarded("fwallet")
    answer = await api.send(api.sign(target="/items?a=%EF%BF%BD").but(target="/items?a=%FF"))
    assert (answer.status, answer.code) == (400, "MALFORMED_REQUEST")


@pytest.mark.full
def test_the_ascii_collation_agrees_with_the_general_one():
    rng, weigh = random.Random(1), Collator().sort_key
    alphabet = [*map(chr, range(128)), *"aAbB_-" * 20]
    word = lambda: "".join(rng.choices(alphabet, k=rng.randrange(4)))  # noqa: E731
    for _ in range(500):
        pairs = [(word() + "k", word()) for _ in range(6)] + [("k", word()), ("k", word())]
        assert collate(pairs) == sorted(pairs, key=lambda pair: (weigh(pair[0]), weigh(pair[1])))
    assert collate([("z", ""), ("é", "")]) == [("é", ""), ("z", "")]
    assert collate([("é" * 2000, ""), ("a", "")]) is None


async def test_plugipay_uploads_need_an_opt_in_by_route():
    api = Guarded("plugipay", unsigned_uploads=["POST /sessions/{id}/image"])

    def upload(target, kind="multipart/form-data; boundary=x"):
        return api.sign("POST", target).but(body=b"--x--").with_header("Content-Type", kind)

    assert "does not cover the upload" in (await api.send(upload("/payouts"))).message
    assert (await api.send(upload("/sessions/1/image", "application/json"))).status == 401
    assert (await api.send(upload("/sessions/1/image"))).status == 200
    other = Guarded("fulkruma", unsigned_uploads=["/*"])
    call = other.sign("POST").but(body=b"x").with_header("Content-Type", "multipart/form-data")
    assert (await other.send(call)).status == 401


async def test_a_clients_text_stays_text_in_the_error_body():
    api = Guarded(preset("fluxa").replace(codes={"missing_auth": 'say "$message"\n'}))
    assert json.loads((await api.send(Call())).body)["error"]["code"] == 'say "$message"\n'


async def test_a_query_that_is_decoded_has_a_bounded_number_of_parameters():
    api = Guarded("fwallet")
    call = api.sign().but(target="/items?" + "&".join(["a=%20"] * 1001))
    assert "more than 1000 parameters" in (await api.send(call)).message


async def test_a_signature_in_the_wrong_encoding_is_named_as_such():
    api = Guarded()
    assert "not valid hex" in (await api.send(api.sign().with_header("X-Signature", "zz"))).message
