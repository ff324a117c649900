"""What the first release stored must open in every later one. Never regenerate the data."""

import shutil
from dataclasses import replace

import hiredis
import pytest

from signgate import Key, KeyManager
from signgate.logs.request_log import read_changes, read_requests
from tests.conftest import MASTER_KEY
from tests.support.calls import NOW, Call, Guarded
from tests.support.servers import ROOT

DATA = ROOT / "tests/data/format-1"
SIGNING = Key(
    "ak_1",
    "sk_é1",
    "acc_1",
    ["read"],
    ["127.0.0.0/8"],
    allowed_accounts=["acc_2"],
    require_signing=True,
    environment="test",
    expires_at="2090-01-01",
    rate_limit="10/minute",
    scheme="fluxa",
    name="Till",
    metadata={"limits": [1, 2.5]},
    created_at=NOW,
    previous_secret="sk_0",
    previous_secret_expires_at=NOW + 60,
)
BEARER = Key("ak_2", "token", mode="secret", scheme="fwallet", created_at=NOW)
KEYS = [SIGNING, BEARER, replace(SIGNING, id="ak_3", status="revoked")]


def payment(api):
    return api.sign("POST", "/pay", b"{}", {"Idempotency-Key": "order-1"}, key=SIGNING)


@pytest.fixture(params=["sqlite", "redis"])
def old_store(request):
    if request.param == "sqlite":
        shutil.copy(DATA / "store.db", "store.db")
        return {"store_url": "sqlite:///store.db", "master_key": MASTER_KEY}
    server, commands = request.getfixturevalue("own_redis"), hiredis.Reader()
    commands.feed((DATA / "redis.aof").read_bytes())
    for command in iter(commands.gets, False):
        server.client.execute_command(*command)
    return {"store_url": server.url, "master_key": MASTER_KEY}


async def test_a_store(old_store):
    async with KeyManager(**old_store) as keys:
        assert await keys.list() == KEYS
        assert await keys.last_used_at(SIGNING.id) == NOW
    api = Guarded(keys=None, **old_store)
    assert (await api.send(payment(api))).code == "replayed_request"
    api.clock.advance(1)
    retry = await api.send(payment(api))
    assert (retry.status, retry.body, retry.headers["location"]) == (201, b"paid", "/pay/1")
    assert (retry.headers["x-ratelimit-remaining"], api.runs) == ("8", [])
    backend = api.app._gate.backend
    (entry,) = (await read_requests(backend, {}, limit=9)).entries
    assert (entry["path"], entry["status"], entry["client_address"]) == ("/pay", 201, "127.0.0.1")
    assert [one["by"] for one in await read_changes(backend, {}, limit=9)] == ["first release"] * 3
    bearer = Guarded("fwallet", keys=None, **old_store)
    assert (await bearer.send(Call(headers={"X-API-Key": "token"}))).status == 200


async def test_an_export():
    keys = KeyManager(store_url="memory://", master_key=MASTER_KEY)
    await keys.restore((DATA / "export.json").read_bytes())
    assert await keys.list() == KEYS
