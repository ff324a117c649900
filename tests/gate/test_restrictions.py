"""On-Behalf-Of, key restrictions and rate limits."""

import json
from dataclasses import replace

import pytest
from fastapi import Depends, FastAPI

from signgate import Key, SignatureMiddleware, preset
from signgate.fastapi import Auth, require_signature
from tests.support.calls import KEY, Call, Guarded, chunk, receiving, send_to, signed

FAMILY = {
    "fulkruma": "insufficient_scope",
    "ripllo": "FORBIDDEN_ONBEHALF",
    "plugipay": "FORBIDDEN_ONBEHALF",
}
PARTNER = Key("partner", "s", "acc_partner", ["ripllo:platform:admin"])


@pytest.mark.parametrize("scheme", FAMILY)
async def test_only_the_schemes_admin_scope_acts_for_a_merchant(scheme):
    partner = replace(PARTNER, scopes=[f"{scheme}:platform:admin"])
    lookalike = replace(
        KEY,
        scopes=[
            "*",
            "other:platform:admin",
            f"{scheme}:platform",
            f"{scheme.upper()}:platform:admin",
        ],
    )
    api = Guarded(scheme, keys=[partner, lookalike])
    refused = await api.call(on_behalf_of="acc_9")
    assert (refused.status, refused.code) == (403, FAMILY[scheme])
    await api.call(key=partner, on_behalf_of="acc_9")
    assert [(a.account_id, a.key_account_id, a.on_behalf_of) for a in api.runs] == [
        ("acc_9", "acc_partner", "acc_9")
    ]


@pytest.mark.parametrize("value", ["usr_1", "acc_", "ACC_1", "acc_1,acc_2", "acc_../x", "acc_1 2"])
async def test_only_account_ids(value):
    assert (
        await Guarded("ripllo", keys=[PARTNER]).call(key=PARTNER, on_behalf_of=value)
    ).status == 403


async def test_the_header_must_come_once():
    api = Guarded("ripllo", keys=[PARTNER])
    call = api.sign(key=PARTNER, on_behalf_of="acc_1")
    assert (
        await api.send(call.but(extra_lines=[("X-Ripllo-On-Behalf-Of", "acc_2")]))
    ).status == 401


async def test_the_look_up_and_the_keys_own_list():
    asked = []

    async def resolve(key, requested):
        asked.append((key.id, requested))
        if requested == "acc_broken":
            raise RuntimeError
        return {"acc_1": "workspace_1"}.get(requested)

    partner = replace(PARTNER, allowed_accounts=["acc_1", "acc_gone", "acc_broken"])
    api = Guarded("ripllo", keys=[partner], resolve_account=resolve)
    accounts = ["acc_1", "acc_gone", "acc_broken", "acc_unlisted"]
    assert [(await api.call(key=partner, on_behalf_of=one)).status for one in accounts] == [
        200,
        403,
        503,
        403,
    ]
    assert (await api.call(key=Key(partner.id, "wrong"), on_behalf_of="acc_1")).status == 401
    assert asked == [("partner", one) for one in accounts[:3]]
    assert (api.runs[0].account_id, api.runs[0].on_behalf_of) == ("workspace_1", "acc_1")


async def test_an_empty_list_of_accounts_allows_none():
    api = Guarded("ripllo", keys=[replace(PARTNER, allowed_accounts=[])])
    assert (await api.call(key=PARTNER, on_behalf_of="acc_1")).status == 403


async def test_a_forbidden_header_can_be_ignored():
    api = Guarded("fulkruma", ignore_forbidden_on_behalf_of=True)
    await api.call(on_behalf_of="acc_9")
    assert (api.runs[0].account_id, api.runs[0].on_behalf_of) == ("acc_1", None)


async def test_a_key_with_no_account_must_act_for_one():
    api = Guarded("ripllo", keys=[replace(PARTNER, account_id=None)])
    refused = await api.call(key=PARTNER)
    assert (refused.status, refused.code) == (403, "NO_ACCOUNT")
    assert (await api.call(key=PARTNER, on_behalf_of="acc_9")).status == 200


async def test_one_audit_record_per_request_names_partner_and_merchant(caplog):
    caplog.set_level("INFO", "signgate.audit")
    api = Guarded("ripllo", keys=[PARTNER])
    await api.call("POST", key=PARTNER, on_behalf_of="acc_9")
    await api.send(Call(target="/a\n\x1b[2J"))
    accepted, refused = caplog.records
    assert (accepted.key_account_id, accepted.account_id, accepted.status) == (
        "acc_partner",
        "acc_9",
        200,
    )
    assert json.loads(accepted.getMessage())["key_id"] == "partner"
    assert refused.error_code == "MALFORMED_REQUEST"
    assert refused.getMessage().isprintable()


@pytest.mark.parametrize(
    ("allowed", "peer", "forwarded", "status"),
    [
        ("192.0.2.7", "192.0.2.7", [], 200),
        ("192.0.2.0/24", "::ffff:192.0.2.7", [], 200),
        ("::ffff:192.0.2.0/120", "192.0.2.7", [], 200),
        ("2001:db8::/32", "2001:db8::1", [], 200),
        ("192.0.2.7", "192.0.2.8", [], 401),
        ("0.0.0.0/0", None, [], 401),
        ("0.0.0.0/0", "testclient", [], 401),
        ("192.0.2.7", "198.51.100.1", ["192.0.2.7"], 401),
        ("192.0.2.7", "10.0.0.1", ["192.0.2.7"], 200),
        ("192.0.2.7", "10.0.0.1", ["192.0.2.7:4431, 10.0.0.2"], 200),
        ("2001:db8::1", "10.0.0.1", ["[2001:db8::1]:443"], 200),
        ("192.0.2.7", "10.0.0.1", ["192.0.2.7, 198.51.100.1"], 401),
        ("192.0.2.7", "10.0.0.1", ["192.0.2.7", "198.51.100.1"], 401),
        ("192.0.2.7", "10.0.0.1", ["192.0.2.7, unknown"], 401),
    ],
)
async def test_ip_allowlists(allowed, peer, forwarded, status):
    api = Guarded(keys=[replace(KEY, allowed_ips=[allowed])], trusted_proxies=["10.0.0.0/8"])
    call = api.sign().but(extra_lines=[("X-Forwarded-For", line) for line in forwarded])
    assert (await api.send(call, client=peer and (peer, 1))).status == status


@pytest.mark.parametrize(
    ("origins", "status"),
    [
        (["https://app.test"], 200),
        (["https://APP.test:443"], 200),
        (["https://app.test.evil.test"], 403),
        (["http://app.test"], 403),
        (["null"], 403),
        ([], 403),
        (["https://evil.test", "https://app.test"], 403),
    ],
)
async def test_allowed_origins(origins, status):
    api = Guarded(keys=[replace(KEY, allowed_origins=["https://app.test/"])])
    call = api.sign().but(extra_lines=[("Origin", origin) for origin in origins])
    assert (await api.send(call)).status == status


async def test_actor_headers_can_be_required():
    api = Guarded("fwallet", keys=[replace(KEY, require_actor=True)])
    half = {"X-FWallet-Actor-Type": "user"}
    assert (await api.call(headers=half)).code == "ACTOR_REQUIRED"
    assert (await api.call(headers=half | {"X-FWallet-Actor-Id": "u1"})).status == 200


async def test_a_server_can_take_one_environment():
    test_key = Key("pk_test_1", "s")
    for environment, statuses in {"live": [200, 401], "test": [401, 200]}.items():
        api = Guarded(keys=[KEY, test_key], environment=environment)
        assert [(await api.call(key=key)).status for key in (KEY, test_key)] == statuses


async def test_vaults_allows_120_a_minute_and_says_when_to_return(store):
    api = Guarded("vaults", **store)
    first = await api.call()
    assert (first.headers["x-ratelimit-limit"], first.headers["x-ratelimit-remaining"]) == (
        "120",
        "119",
    )
    api.clock.advance(20.5)
    assert {(await api.call(target=f"/{number}")).status for number in range(119)} == {200}
    limited = await api.call()
    assert (limited.status, limited.code) == (429, "rate_limited")
    assert (limited.headers["retry-after"], limited.headers["x-ratelimit-remaining"]) == ("40", "0")
    api.clock.advance(39)
    assert (await api.call()).status == 429
    api.clock.advance(1)
    assert (await api.call()).status == 200


async def test_a_keys_own_limit_wins():
    keys = [
        KEY,
        replace(KEY, id="two", rate_limit="2/hour"),
        replace(KEY, id="free", rate_limit="off"),
    ]
    api = Guarded(keys=keys, rate_limit="1/minute")
    admitted = [[(await api.call(key=key)).status for _ in range(4)].count(200) for key in keys]
    assert admitted == [1, 2, 4]
    assert "x-ratelimit-limit" not in (await api.call(key=keys[2])).headers


async def test_limits_with_different_periods_on_one_store_are_counted_apart(store):
    hourly, brisk = (Guarded(rate_limit=rate, **store) for rate in ("2/hour", "9/second"))
    statuses = []
    for _ in range(4):
        statuses.append((await hourly.call()).status)
        for api in (hourly, brisk):
            api.clock.advance(2)
        assert (await brisk.call()).status == 200
    assert statuses == [200, 200, 429, 429]


async def test_an_address_that_the_server_took_from_the_header_needs_trusted_proxies():
    keys = [replace(KEY, allowed_ips=["192.0.2.7"])]
    for proxies, status in (([], 401), (["127.0.0.1"], 200)):
        api = Guarded(keys=keys, trusted_proxies=proxies)
        call = api.sign(headers={"X-Forwarded-For": "192.0.2.7"})
        assert (await api.send(call, client=("192.0.2.7", 0))).status == status


async def test_the_look_up_may_be_a_plain_function():
    api = Guarded("ripllo", keys=[PARTNER], resolve_account=lambda key, requested: "ws_1")
    await api.call(key=PARTNER, on_behalf_of="acc_9")
    assert api.runs[0].account_id == "ws_1"


async def test_one_actor_header_is_not_enough():
    api = Guarded("fwallet", keys=[replace(KEY, require_actor=True)])
    for name in ("X-FWallet-Actor-Type", "X-FWallet-Actor-Id"):
        assert (await api.call(headers={name: "user"})).status == 400


async def test_a_look_up_that_returns_no_account_id_admits_no_one():
    api = Guarded("ripllo", keys=[PARTNER], resolve_account=lambda key, requested: True)
    assert (await api.call(key=PARTNER, on_behalf_of="acc_9")).status == 503


async def test_actor_headers_that_a_scheme_does_not_sign_stay_out_of_the_context():
    fwallet = preset("fwallet")
    api = Guarded(fwallet.replace(signed=[one for one in fwallet.signed if one != "actor_id"]))
    await api.call(headers={"X-FWallet-Actor-Type": "user", "X-FWallet-Actor-Id": "u1"})
    assert (api.runs[0].actor_type, api.runs[0].actor_id) == ("user", None)


async def test_the_log_and_the_message_say_what_is_behind_missing_auth(caplog):
    caplog.set_level("INFO", "signgate.audit")
    linear, api = Guarded("linear"), Guarded("rfc9421", authorities=["other.test"])
    answers = {
        "Linear-Signature header is missing": await linear.send(Call("POST")),
        "not JSON": await linear.send(Call("POST", "/", b"{", {"Linear-Signature": "00"})),
        "Host header is not an authority": await api.call(),
    }
    records = [one for one in caplog.records if one.name == "signgate.audit"]
    for (cause, answer), record in zip(answers.items(), records, strict=True):
        assert (answer.code, record.reason) == ("missing_auth", "missing_auth")
        assert cause in answer.message
        assert record.detail == answer.message


async def test_a_refusal_from_inside_a_recorded_write_is_reworded_once():
    async def send(message):
        headers.extend(name for name, _ in message.get("headers", ()))

    app, headers = FastAPI(), []
    app.post("/pay", dependencies=[Depends(require_signature)])(lambda: None)
    bearer = Key("b", "token-of-a-bearer-key", mode="secret")
    app.add_middleware(SignatureMiddleware, scheme="fwallet", keys=[bearer], store_url="memory://")
    call = Call("POST", "/pay", b"", {"X-API-Key": "token-of-a-bearer-key", "Idempotency-Key": "1"})
    await app(call.scope(), receiving(chunk(b"")), send)
    assert headers.count(b"www-authenticate") == 1


async def test_an_exemption_further_in_does_not_hide_the_caller():
    app = FastAPI()

    @app.get("/items")
    async def items(auth: Auth):
        return auth.key_id

    options = {"scheme": "fluxa", "keys": [KEY], "store_url": "memory://"}
    both = SignatureMiddleware(SignatureMiddleware(app, exempt=["/items"], **options), **options)
    assert (await send_to(both, signed("fluxa"))).json == KEY.id
