"""`Key`, and where the middleware gets keys from."""

import asyncio
import dataclasses
import gc
import logging
import os
import sqlite3
import sys
from contextlib import closing

import pytest
from cryptography.fernet import Fernet

from examples import sql_keys
from signgate import ConfigurationError, Key, KeyManager
from signgate.gate.key_lookup import sources
from tests.support.calls import KEY, NOW, Call, Guarded, chunk, receiving, send_to, signed


def test_a_key_is_immutable_and_hides_its_secrets():
    key = Key(
        "id",
        "hunter2",
        metadata={"a": {"b": [1]}},
        previous_secret="hunter1",
        previous_secret_expires_at=1,
    )
    assert "hunter" not in repr(key) + str(key)
    with pytest.raises(dataclasses.FrozenInstanceError):
        key.scopes = ("admin",)
    with pytest.raises(TypeError):
        key.metadata["a"]["c"] = 1
    assert Key("id", "s", scopes="read").scopes == ("read",)


@pytest.mark.parametrize(
    "fields",
    [
        {"secret": ""},
        {"secret": "  "},
        {"secret": None},
        {"secret": "sha256:" + "0" * 64},
        {"id": "a b"},
        {"scopes": [1]},
        {"allowed_ips": ["hunter2"]},
        {"allowed_origins": ["example.com"]},
        {"status": "paused"},
        {"expires_at": "2030-01-01T00:00:00"},
        {"expires_at": float("nan")},
        {"rate_limit": "fast"},
        {"require_signing": True, "mode": "secret"},
        {"account_id": 7},
    ],
)
def test_a_wrong_field_is_named(fields):
    with pytest.raises(ConfigurationError, match=f"^{next(iter(fields))}") as caught:
        Key(**{"id": "id", "secret": "hunter2"} | fields)
    assert "hunter2" not in str(caught.value)


async def test_the_context():
    key = Key("pk_test_1", "s", "acc_1", ["read"], metadata={"plan": "gold"})
    api = Guarded("fwallet", keys=[key])
    headers = {"Idempotency-Key": "i", "X-FWallet-Actor-Type": "user", "X-FWallet-Actor-Id": "u1"}
    answer = await api.call("POST", headers=headers, key=key)
    assert dataclasses.asdict(api.runs[0]) == {
        "key_id": "pk_test_1",
        "account_id": "acc_1",
        "key_account_id": "acc_1",
        "on_behalf_of": None,
        "scopes": ("read",),
        "actor_type": "user",
        "actor_id": "u1",
        "test_mode": True,
        "scheme": "fwallet",
        "signature_verified": True,
        "idempotency_key": "i",
        "request_id": answer.headers["x-request-id"],
        "metadata": {"plan": "gold"},
    }
    with pytest.raises(dataclasses.FrozenInstanceError):
        api.runs[0].account_id = "acc_2"


@pytest.mark.parametrize(
    ("fields", "state"),
    [
        ({"status": "disabled"}, "disabled"),
        ({"status": "revoked"}, "revoked"),
        ({"expires_at": NOW}, "expired"),
    ],
)
async def test_only_a_proven_caller_learns_why_its_key_is_refused(fields, state):
    api = Guarded("ripllo", keys=[dataclasses.replace(KEY, **fields)])
    assert state in (await api.call()).message
    assert (await api.call(key=Key(KEY.id, "wrong"))).code == "BAD_SIGNATURE"
    assert api.runs == []


class Source:
    def __init__(self, key=KEY):
        self.key, self.calls = key, 0

    async def get(self, key_id):
        self.calls += 1
        await asyncio.sleep(0)
        return self.key if key_id.lower() == KEY.id else None


async def test_a_source_is_asked_once_for_a_burst_and_again_soon(monkeypatch):
    now = 0
    monkeypatch.setattr(sources, "monotonic", lambda: now)
    source = Source()
    api = Guarded(keys=source)
    assert {a.status for a in await asyncio.gather(*(api.call() for _ in range(20)))} == {200}
    assert [(await api.call(key=Key("stranger", "s"))).status for _ in range(5)] == [401] * 5
    assert source.calls == 2
    source.key, now = dataclasses.replace(KEY, status="revoked"), 0.9
    assert (await api.call()).status == 401


async def test_a_source_that_ignores_case_opens_no_replay():
    api = Guarded(keys=Source())
    call = api.sign("POST")
    await api.send(call)
    assert (
        await api.send(call.with_header("X-API-Key", KEY.id.upper()))
    ).code == "replayed_request"


@pytest.mark.parametrize("fault", ["raises", "hangs", "returns a dict"])
async def test_a_failing_source_gives_503(fault, caplog):
    class Failing:
        async def get(self, key_id):
            if fault == "raises":
                raise RuntimeError(KEY.secret)
            return await asyncio.Future() if fault == "hangs" else {"secret": KEY.secret}

    answer = await Guarded(keys=Failing(), store_timeout=0.1).call()
    assert (answer.status, answer.headers["retry-after"]) == (503, "1")
    assert "key source" in caplog.text
    assert KEY.secret not in caplog.text


async def test_a_slow_upload_cannot_outwait_a_revocation(store):
    async with KeyManager(**store) as keys:
        await keys.add([KEY])
        api = Guarded(keys=None, **store)

        async def revoke():
            await keys.revoke(KEY.id)
            await asyncio.sleep(1)

        answer = await api.send(
            api.sign("POST", body=b"ab"), receiving(chunk(b"a", True), revoke, chunk(b"b"))
        )
    assert "revoked" in answer.message


async def test_stale_requests_and_known_misses_cost_no_store_call(own_redis, monkeypatch):
    monkeypatch.setattr(sources, "monotonic", lambda: 0)
    api = Guarded(keys=None, store_url=own_redis.url, master_key="11" * 32)
    stranger = api.sign(key=Key("stranger", "s"))
    await api.send(stranger)
    own_redis.stop()
    assert (await api.send(stranger)).code == "invalid_key"
    assert (await api.call(clock=lambda: 0)).code == "stale_request"


async def test_random_key_ids_cannot_fill_the_cache_or_push_out_a_key(monkeypatch):
    monkeypatch.setattr(sources, "MAX_CACHED_MISSES", 10)
    api = Guarded(keys=Source())
    await api.call()
    for number in range(50):
        await api.call(key=Key(f"random{number}", "s"))
    cache = api.app._gate.key_source._cache
    assert (len(cache.hits), len(cache.misses)) == (1, 10)


@pytest.mark.full
@pytest.mark.timeout(900)
async def test_a_million_random_key_ids_leave_memory_flat():
    api = Guarded(keys=None, request_log=True, request_log_entries=1000)
    call = api.sign()

    async def blocks_after(thousands):
        for _ in range(thousands * 4):
            calls = [call.with_header("X-API-Key", os.urandom(16).hex()) for _ in range(250)]
            assert {answer.status for answer in await asyncio.gather(*map(api.send, calls))} == {
                401
            }
        await api.app.aclose()
        gc.collect()
        return sys.getallocatedblocks()

    warm = await blocks_after(50)
    assert await blocks_after(950) - warm < 10_000


@pytest.mark.full
async def test_the_sql_example():
    encryption_key = Fernet.generate_key()
    with closing(sqlite3.connect("app.db", isolation_level=None)) as database:
        database.execute(sql_keys.SCHEMA)
        row = ("pk_test_1", Fernet(encryption_key).encrypt(b"sk_1"), "acc_1", "read")
        database.execute("INSERT INTO api_keys VALUES (?, ?, ?, ?, 0)", row)
        app = sql_keys.create_app("app.db", encryption_key, "api.test")
        call = signed("rfc9421", target="/balance", key=Key("pk_test_1", "sk_1"))
        assert (await send_to(app, call)).json == {"account": "acc_1", "test_mode": True}
        injected = signed("rfc9421", target="/balance", key=Key("'OR'1'='1", "sk_1"))
        assert (await send_to(app, injected)).code == "invalid_key"
        database.execute("UPDATE api_keys SET revoked = 1")
    await asyncio.sleep(1)
    assert (await send_to(app, call)).code == "revoked_key"


BEARER = Key("ak_bearer", "the-token", "acc_1", mode="secret")


async def test_a_bearer_key():
    api = Guarded("fwallet", keys=[BEARER], rate_limit="2/minute")
    actors = {"X-FWallet-Actor-Type": "admin", "X-FWallet-Actor-Id": "root"}
    call = Call("POST", headers={"X-API-Key": "the-token", **actors})
    assert [(await api.send(call)).status for _ in range(3)] == [200, 200, 429]
    auth = api.runs[0]
    assert (auth.key_id, auth.signature_verified) == ("ak_bearer", False)
    assert (auth.actor_type, auth.actor_id) == (None, None)
    assert "the-token" not in BEARER.secret


async def test_the_two_modes_never_stand_in_for_each_other():
    api = Guarded("fwallet", keys=[KEY, BEARER])
    calls = [
        Call(headers={"X-API-Key": token})
        for token in (KEY.secret, KEY.id, BEARER.id, BEARER.secret)
    ]
    calls += [api.sign(key=BEARER), api.sign(key=Key(BEARER.id, "the-token"))]
    assert {(await api.send(call)).code for call in calls} == {"INVALID_API_KEY"}
    assert (
        await Guarded("fluxa", keys=[BEARER]).send(Call(headers={"X-API-Key": "the-token"}))
    ).status == 401


async def test_a_bad_signature_never_falls_back_to_a_bearer_key():
    api = Guarded("fwallet", keys=[KEY, BEARER])
    forged = api.sign(key=Key(KEY.id, "wrong")).with_header("X-API-Key", "the-token")
    for call in (forged, forged.with_header("X-FWallet-Signature", None)):
        assert (await api.send(call)).status == 401


async def test_a_bearer_token_is_never_logged(caplog):
    caplog.set_level(logging.DEBUG)
    api = Guarded("fwallet", keys=[BEARER])
    await api.send(Call(headers={"X-API-Key": "the-token"}))
    await api.call(key=Key("the-token", "sent as the id by mistake"))
    assert len([record for record in caplog.records if record.name == "signgate.audit"]) == 2
    assert "the-token" not in caplog.text
