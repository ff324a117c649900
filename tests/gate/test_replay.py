import asyncio
from dataclasses import replace

import pytest

from signgate import Key
from tests.support.calls import KEY, NOW, VENDORS, Guarded, chunk, receiving


@pytest.mark.parametrize("scheme", VENDORS)
async def test_simultaneous_copies_run_once(scheme, store):
    api = Guarded(scheme, **store)
    call = api.sign("POST", body=b"{}")
    answers = await asyncio.gather(*(api.send(call) for _ in range(50)))
    assert sorted(answer.status for answer in answers) == [200] + [401] * 49
    assert len(api.runs) == 1


@pytest.mark.parametrize(
    ("scheme", "replay", "method", "second"),
    [
        ("ripllo", None, "GET", 200),
        ("fluxa", None, "HEAD", 200),
        ("fluxa", None, "OPTIONS", 200),
        ("fluxa", None, "DELETE", 401),
        ("fluxa", "all", "GET", 401),
        ("fluxa", "off", "POST", 200),
        ("vaults", None, "GET", 401),
        ("fwallet", None, "GET", 401),
        ("fwallet", "writes", "GET", 401),
    ],
)
async def test_which_requests_are_single_use(scheme, replay, method, second):
    api = Guarded(scheme, replay=replay)
    call = api.sign(method)
    assert [(await api.send(call)).status for _ in range(2)] == [200, second]


async def test_another_spelling_or_unsigned_header_is_the_same_request():
    api = Guarded()
    call = api.sign("POST")
    await api.send(call)
    shouted = call.with_header("X-Signature", call.headers["X-Signature"].upper())
    assert (await api.send(shouted)).code == "replayed_request"
    assert (await api.send(call.with_header("Idempotency-Key", "new"))).code == "replayed_request"


async def test_a_nonce_is_single_use_per_key_whatever_else_is_signed(monkeypatch):
    monkeypatch.setattr("uuid.uuid4", lambda: "one-nonce")
    other = replace(KEY, id="ak_2")
    api = Guarded("fwallet", keys=[KEY, other])
    assert (await api.call("GET", "/a")).status == 200
    api.clock.advance(5)
    assert (await api.call("GET", "/b")).code == "REQUEST_NONCE_REPLAYED"
    assert (await api.call("GET", "/b", key=other)).status == 200


async def test_a_forged_request_spends_no_nonce_and_no_quota(monkeypatch):
    monkeypatch.setattr("uuid.uuid4", lambda: "one-nonce")
    api = Guarded("fwallet", rate_limit="1/minute")
    assert (await api.call(key=Key(KEY.id, "wrong"))).status == 401
    assert (await api.call()).status == 200


async def test_a_request_from_the_future_stays_spent_to_the_end_of_its_window():
    api = Guarded()
    call = api.sign("POST", clock=lambda: NOW + 300)
    assert (await api.send(call)).status == 200
    api.clock.advance(600)
    assert (await api.send(call)).code == "replayed_request"


async def test_redis_keeps_the_record_past_the_window(own_redis):
    api = Guarded(store_url=own_redis.url)
    await api.call("POST", clock=lambda: NOW + 300)
    longest = max(map(own_redis.client.pttl, own_redis.client.keys("*}:r*")))
    assert 615_000 < longest <= 631_000  # The store rounds a life up to the next second.


async def test_a_slow_upload_cannot_outwait_its_replay_record():
    api = Guarded()
    call = api.sign("POST", body=b"ab")
    await api.send(call)

    async def dawdle():
        api.clock.advance(1000)

    answer = await api.send(call, receiving(chunk(b"a", True), dawdle, chunk(b"b")))
    assert answer.code == "stale_request"
    assert len(api.runs) == 1


async def test_a_request_refused_for_an_unsigned_header_is_spent(store):
    api = Guarded("vaults", require_idempotency_key=["/withdraw"], **store)
    call = api.sign("POST", "/withdraw")
    assert (await api.send(call)).code == "idempotency_key_required"
    assert (await api.send(call.with_header("Idempotency-Key", "b"))).code == "replayed_request"

    partner = replace(KEY, scopes=["ripllo:platform:admin"], allowed_accounts=["acc_2"])
    api = Guarded("ripllo", keys=[partner], **store)
    call = api.sign("POST", headers={"Idempotency-Key": "a"}, on_behalf_of="acc_gone")
    assert [(await api.send(call)).status for _ in range(2)] == [403, 403]
    assert (await api.send(call.with_header("X-Ripllo-On-Behalf-Of", "acc_2"))).status == 401
    assert api.runs == []


async def test_a_refusal_stands_where_there_is_nothing_to_spend():
    api = Guarded("ripllo")
    assert (await api.call(on_behalf_of="acc_2")).status == 403


async def test_a_stall_before_the_store_cannot_outwait_the_replay_record():
    api = Guarded("vaults")
    store = api.app._gate.backend.store
    admit = store.admit

    def stall(admission):
        api.clock.advance(31)
        return admit(admission)

    store.admit = stall
    assert ((await api.call()).code, api.runs) == ("stale_request", [])


async def test_a_read_that_outlasts_its_window_is_stale_too():
    api = Guarded()

    async def wait():
        api.clock.advance(301)

    assert (await api.send(api.sign(), receiving(wait, chunk(b"")))).code == "stale_request"


async def test_a_request_whose_account_look_up_fails_is_spent():
    partner = replace(KEY, scopes=["ripllo:platform:admin"])
    api = Guarded("ripllo", keys=[partner], resolve_account=lambda _, name: {"acc_2": "ws"}[name])
    call = api.sign("POST", on_behalf_of="acc_1")
    assert (await api.send(call)).status == 503
    assert (await api.send(call.with_header("X-Ripllo-On-Behalf-Of", "acc_2"))).status == 401


async def test_a_nonce_stays_used_for_a_window_however_slow_its_clock(monkeypatch):
    monkeypatch.setattr("uuid.uuid4", lambda: "one-nonce")
    api = Guarded("fwallet")
    statuses = []
    for wait in (0, 60, 240, 31):
        api.clock.advance(wait)
        statuses.append((await api.call(clock=lambda: api.clock() - 280)).status)
    assert statuses == [200, 401, 401, 200]
