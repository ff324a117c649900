"""The store goes back to older key records, and a worker does not."""

import asyncio
import sqlite3
from contextlib import closing
from dataclasses import replace

import psycopg
import pytest
import redis
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from signgate import Key, KeyManager
from signgate.gate.key_lookup import sources
from signgate.logs.request_log import read_changes
from signgate.stores.interface import trail_of
from tests.support.calls import KEY, Call, Guarded, eventually

OTHER = replace(KEY, id="other")


class Site:
    """Workers, an operator, and a store that can be put back."""

    def __init__(self, store):
        self.store = store
        self.keys = KeyManager(**store)

    def worker(self, scheme="fluxa", **options):
        return Guarded(scheme, keys=None, **self.store | options)

    def back_up(self):
        url, pattern = self.store["store_url"], f"{self.store['redis_prefix']}:{{keys}}:*"
        if url.startswith("sqlite"):
            copy = sqlite3.connect(":memory:")
            with closing(sqlite3.connect(url[10:])) as live:
                live.backup(copy)

            def restore():
                with closing(sqlite3.connect(url[10:])) as live:
                    copy.backup(live)
                copy.close()

            return restore
        if url.startswith("postgres"):
            server, schema = url.split("?schema=")

            def for_each_table(statements):
                with psycopg.connect(server, options=f"-csearch_path={schema}") as connection:
                    for name in ("keys", "key_labels", "meta", "log"):
                        connection.execute(statements.format(f"signgate_{name}", f"old_{name}"))

            for_each_table("DROP TABLE IF EXISTS {1}; CREATE TABLE {1} AS TABLE {0}")
            return lambda: for_each_table("DELETE FROM {0}; INSERT INTO {0} TABLE {1}")
        with redis.Redis.from_url(url) as client:
            dumps = {name: client.dump(name) for name in client.keys(pattern)}

        def restore():
            with redis.Redis.from_url(url) as client:
                for name, dump in dumps.items():
                    client.restore(name, 0, dump, replace=True)

        return restore


@pytest.fixture
async def site(store, monkeypatch):
    for name in ("FRESH_SECONDS", "_REFRESH_SECONDS"):
        monkeypatch.setattr(sources, name, -1)
    site = Site(store)
    await site.keys.add([KEY, OTHER])
    yield site
    await site.keys.aclose()


async def status(api, key):
    return (await api.call(key=key)).status


async def test_a_revocation_is_kept_and_written_back(site, caplog):
    api, roll_back = site.worker(), site.back_up()
    await site.keys.revoke(KEY.id)
    assert await status(api, KEY) == 401
    roll_back()
    assert (await site.keys.get(KEY.id)).status == "active"
    answers = await asyncio.gather(*(api.call() for _ in range(20)))
    assert all("revoked" in answer.message for answer in answers)
    assert await status(site.worker(), KEY) == 401
    changes = await read_changes(api.app._gate.backend, {"action": "mend"}, limit=9)
    assert [(one["key_id"], one["fields"]) for one in changes] == [(KEY.id, ["status"])]
    assert caplog.text.count("older record of key") == 1


async def test_a_key_that_nobody_uses_is_mended_too(site):
    api, roll_back = site.worker(), site.back_up()
    await status(api, OTHER)
    await site.keys.revoke(KEY.id)
    await status(api, OTHER)
    roll_back()
    await status(api, OTHER)

    async def is_mended():
        return (await site.keys.get(KEY.id)).status == "revoked"

    await eventually(is_mended)


@pytest.mark.parametrize("grace", [0, 60])
async def test_an_old_secret_is_not_taken_back(site, grace):
    api, roll_back = site.worker(), site.back_up()
    assert await status(api, KEY) == 200
    new = await site.keys.rotate(KEY.id, grace=grace)
    assert await status(api, new) == 200
    roll_back()
    api.clock.now = new.key.previous_secret_expires_at or api.clock.now
    assert [await status(api, key) for key in (KEY, new)] == [401, 200]
    assert await site.keys.get(KEY.id) == new.key


@pytest.mark.parametrize("then", ["nothing", "edit", "rotate"])
async def test_a_worker_that_never_held_the_old_secret_knows_a_rollback_too(site, then):
    roll_back, api = site.back_up(), site.worker()
    await asyncio.sleep(0.002)  # The trail's times are in milliseconds.
    await site.keys.edit(OTHER.id, name="another change")
    new = await site.keys.rotate(KEY.id, grace=0)
    assert await status(api, new) == 200
    roll_back()
    if then == "edit":
        await site.keys.edit(KEY.id, name="renamed")
    elif then == "rotate":
        new = await site.keys.rotate(KEY.id, grace=0)
    assert [await status(api, key) for key in (KEY, new)] == [401, 200]
    assert (await site.keys.get(KEY.id)).secret == new.secret


@pytest.mark.parametrize("store", ["redis"], indirect=True)
async def test_a_key_may_be_added_again_with_another_secret_after_a_flush(own_redis, site):
    site = Site(site.store | {"store_url": own_redis.url})
    await site.keys.add([KEY])
    api, again = site.worker(), replace(KEY, secret="another-secret-for-the-same-id")
    assert await status(api, KEY) == 200
    own_redis.client.flushall()
    await site.keys.add([again])
    assert [await status(api, key) for key in (KEY, again)] == [401, 200]
    await site.keys.aclose()


@pytest.mark.parametrize("store", ["redis"], indirect=True)
async def test_the_same_rollback_twice_is_mended_twice(site):
    api, roll_back = site.worker(), site.back_up()
    await site.keys.revoke(KEY.id)
    await status(api, KEY)
    for _ in range(2):
        roll_back()
        assert await status(api, KEY) == 401
        assert (await site.keys.get(KEY.id)).status == "revoked"


async def test_rotating_after_a_rollback_gives_a_replaced_secret_no_grace(site):
    api, roll_back = site.worker(), site.back_up()
    await status(api, KEY)
    await status(api, await site.keys.rotate(KEY.id, grace=0))
    roll_back()
    newest = await site.keys.rotate(KEY.id, grace=86400)
    assert [await status(api, key) for key in (KEY, newest)] == [401, 200]


@pytest.mark.parametrize("grace", [0, 60])
async def test_an_operator_may_go_back_to_an_old_secret(site, grace):
    api = site.worker()
    await status(api, KEY)
    mistake = await site.keys.rotate(KEY.id, grace=grace)
    assert await status(api, mistake) == 200
    await site.keys.rotate(KEY.id, secret=KEY.secret, grace=0)
    assert [await status(api, key) for key in (KEY, mistake)] == [200, 401]


async def test_the_worker_that_knows_most_has_the_last_word(site):
    early, late, roll_back = site.worker(), site.worker(), site.back_up()
    for api in (early, late):
        await status(api, KEY)
    second = await site.keys.rotate(KEY.id, grace=0)
    for api in (early, late):
        await status(api, second)
    third, stranger = await site.keys.rotate(KEY.id, grace=0), site.worker()
    for api in (late, stranger):
        await status(api, third)
    roll_back()
    assert await status(early, second) == 200
    for api in (late, stranger, early, late):
        assert [await status(api, key) for key in (third, second, KEY)] == [200, 401, 401]


async def test_a_bearer_token_and_a_public_key_are_not_taken_back(site):
    first, second = (
        Ed25519PrivateKey.generate()
        .public_key()
        .public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        for _ in range(2)
    )
    await site.keys.add([Key("b", "token", "acc_1", mode="secret"), Key("p", public_key=first)])
    api, roll_back = site.worker("fwallet"), site.back_up()
    lookup = sources.StoredKeys(api.app._gate.backend)
    await lookup.find("id:p")
    assert (await api.send(Call(headers={"X-API-Key": "token"}))).status == 200
    new = await site.keys.rotate("b", grace=0)
    rotated = (await site.keys.rotate("p", public_key=second, grace=0)).key
    assert (await api.send(Call(headers={"X-API-Key": new.secret}))).status == 200
    await lookup.find("id:p")
    roll_back()
    for token, expected in (("token", 401), (new.secret, 200)):
        assert (await api.send(Call(headers={"X-API-Key": token}))).status == expected
    assert await lookup.find("id:p") == (rotated,)


@pytest.mark.parametrize("store", ["redis"], indirect=True)
async def test_an_old_export_restored_after_a_flush_revives_nothing(own_redis, site):
    site = Site(site.store | {"store_url": own_redis.url})
    await site.keys.add([KEY])
    api, export = site.worker(), await site.keys.export()
    await site.keys.revoke(KEY.id)
    await status(api, KEY)
    own_redis.client.flushall()
    await status(api, KEY)
    await site.keys.restore(export)
    own_redis.client.config_set("maxmemory", 1)  # So the worker cannot mend the store yet.
    assert "revoked" in (await api.call()).message
    assert (await site.keys.get(KEY.id)).status == "active"
    own_redis.client.config_set("maxmemory", 0)
    await status(api, OTHER)
    assert (await site.keys.get(KEY.id)).status == "revoked"
    await site.keys.aclose()


async def test_a_backup_holds_with_new_workers_or_with_the_fence_off(site):
    unfenced, roll_back = site.worker(redis_fence=False), site.back_up()
    await site.keys.revoke(KEY.id)
    assert await status(unfenced, KEY) == 401
    roll_back()
    assert [await status(api, KEY) for api in (unfenced, site.worker())] == [200, 200]


async def test_a_damaged_trail_stops_no_key(site):
    lines = ["not JSON", "[]", "7", '{"key_id": 1, "action": null, "fields": ["status"]}']
    api = site.worker()
    await api.app._gate.backend.store.append_log(trail_of(lines, 0))
    assert await status(api, KEY) == 200
