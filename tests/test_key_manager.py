import asyncio
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from signgate import ConfigurationError, Key, KeyConflictError, KeyManager, MasterKeyError
from signgate.testing import Clock
from tests.conftest import MASTER_KEY
from tests.support.calls import KEY, NOW, Call, Guarded, eventually

NEW_MASTER_KEY = "22" * 32


@pytest.fixture
async def keys(store):
    async with KeyManager(clock=Clock(NOW), **store) as manager:
        yield manager


async def test_both_secrets_verify_during_the_grace_period(keys, store):
    old = await keys.create(scheme="fluxa")
    api = Guarded(keys=None, **store)
    assert (await api.call(key=old)).status == 200
    new = await keys.rotate(old.id, grace=100)
    assert [(await api.call(key=key)).status for key in (new, old)] == [200, 200]
    api.clock.advance(100)
    assert [(await api.call(key=key)).status for key in (new, old)] == [200, 401]
    assert new.secret not in repr(new)


async def test_bearer_keys_are_stored_as_a_hash_and_rotate(keys, store):
    old = await keys.create(scheme="fwallet", mode="secret")
    new = await keys.rotate(old.id, grace=100)
    assert (await keys.get(old.id)).secret.startswith("sha256:")
    api = Guarded("fwallet", keys=None, **store)
    for expected in ([200, 200], [401, 200]):
        assert [
            (await api.send(Call(headers={"X-API-Key": k.secret}))).status for k in (old, new)
        ] == expected
        api.clock.advance(100)
    with pytest.raises(ConfigurationError, match="require_signing"):
        await keys.edit(old.id, require_signing=True)
    with pytest.raises(KeyConflictError, match="shares its secret"):
        await keys.add([Key("twin", new.secret, mode="secret")])


async def test_concurrent_edits_never_undo_a_revocation(keys, store):
    for _ in range(5):
        issued = await keys.create(scheme="fluxa")
        other = KeyManager(**store)
        edits = [other.edit(issued.id, name=str(n)) for n in range(4)] + [other.disable(issued.id)]
        results = await asyncio.gather(keys.revoke(issued.id), *edits, return_exceptions=True)
        assert all(isinstance(one, Key | KeyConflictError) for one in results)
        assert (await keys.get(issued.id)).status == "revoked"
    with pytest.raises(KeyConflictError, match="revoked"):
        await keys.enable(issued.id)


async def test_last_use_is_written_later(keys, store):
    issued = await keys.create(scheme="fluxa")
    api = Guarded(keys=None, **store)
    await api.call(key=issued)
    assert await eventually(lambda: keys.last_used_at(issued.id)) == NOW


async def test_adding_is_all_or_nothing(keys):
    await keys.add([KEY])
    with pytest.raises(KeyConflictError, match=KEY.id):
        await keys.add([Key("fresh", "s"), Key(KEY.id, "other")])
    assert [(key.id, key.secret) for key in await keys.list()] == [(KEY.id, KEY.secret)]


async def test_a_wrong_master_key_is_named_as_such(keys, store, caplog):
    await keys.add([KEY])
    wrong = store | {"master_key": NEW_MASTER_KEY}
    answer = await Guarded(keys=None, **wrong).call()
    assert (answer.status, answer.code) == (503, "master_key_mismatch")
    assert "wrong master key" in caplog.text
    with pytest.raises(MasterKeyError, match="wrong master key"):
        await KeyManager(**wrong).create(scheme="fluxa")


async def test_resealing_can_be_interrupted(keys, store):
    await keys.add([Key(f"k{n:02}", f"secret{n}") for n in range(30)])
    await keys.revoke("k07")
    before = await keys.list()
    both = KeyManager(**store | {"master_key": [NEW_MASTER_KEY, MASTER_KEY]})
    resealing = asyncio.create_task(both.reseal())
    while both._backend.key_changes < 5:
        await asyncio.sleep(0)
    resealing.cancel()
    assert await both.list() == before
    assert 0 < await both.reseal() < 30
    assert await KeyManager(**store | {"master_key": NEW_MASTER_KEY}).list() == before


async def test_a_record_cannot_be_moved_to_another_id():
    keys = KeyManager(store_url="sqlite:///store.db")
    await keys.add([Key("mine", "s"), Key("theirs", "t")])
    with closing(sqlite3.connect("store.db", isolation_level=None)) as database:
        database.execute("UPDATE keys SET sealed = (SELECT sealed FROM keys WHERE id = 'mine')")
    with pytest.raises(MasterKeyError, match="altered"):
        await keys.get("theirs")


async def test_a_lost_master_key_file_is_named_and_not_replaced():
    await KeyManager().add([KEY])
    Path(".signgate/signgate.db.master-key").unlink()
    with pytest.raises(MasterKeyError, match="master key file"):
        await KeyManager().create(scheme="fluxa")
    assert not Path(".signgate/signgate.db.master-key").exists()


@pytest.mark.parametrize(
    ("scheme", "environment", "prefix"),
    [
        ("fulkruma", "live", "AKIAFULK"),
        ("ripllo", "live", "AKIARPLO"),
        ("plugipay", "live", "ak_live_"),
        ("plugipay", "test", "ak_test_"),
        ("fwallet", "live", "ak_"),
        ("fluxa", "test", "pk_test_"),
    ],
)
def test_ids_have_the_schemes_prefix(cli, scheme, environment, prefix):
    created = json.loads(
        cli("keys", "create", "--scheme", scheme, "--environment", environment, "--json").output
    )
    assert created["id"].startswith(prefix)
    assert created["secret"].startswith("sk_")


def test_the_commands(cli, store):
    def run(*arguments):
        return json.loads(cli("keys", *arguments, "--json", **store).output)

    created = run(
        "create",
        "--scheme=ripllo",
        "--account=acc_1",
        "--scope=a",
        "--scope=b",
        "--expires=2031-01-02",
    )
    key_id = created["id"]
    assert (created["scopes"], created["expires_at"]) == (["a", "b"], "2031-01-02T00:00:00Z")
    edited = run(
        "edit", key_id, "--allow-ip=10.0.0.0/8", "--clear=expires", "--rate-limit=5/minute"
    )
    assert (edited["allowed_ips"], edited["expires_at"], edited["scopes"]) == (
        ["10.0.0.0/8"],
        None,
        ["a", "b"],
    )
    assert [run(verb, key_id)["status"] for verb in ("disable", "show", "enable")] == [
        "disabled",
        "disabled",
        "active",
    ]
    rotated = run("rotate", key_id, "--grace=1h")
    assert rotated["secret"] != created["secret"]
    assert run("list", "--account=acc_2") == []
    assert "is revoked" in cli("keys", "revoke", key_id, **store).output
    views = [
        ("keys", "list"),
        ("keys", "list", "--json"),
        ("keys", "show", key_id),
        ("logs", "--changes"),
    ]
    for view in views:
        output = cli(*view, **store).output
        assert key_id in output
        assert "sk_" not in output
    changes = json.loads(cli("logs", "--changes", "--json", **store).output)
    assert [one["action"] for one in changes] == [
        "revoke",
        "rotate",
        "enable",
        "disable",
        "edit",
        "create",
    ]
    assert all(one["by"].startswith("cli:") for one in changes)


@pytest.mark.parametrize(
    ("arguments", "variables", "cause"),
    [
        ("keys create", {}, "pass --scheme"),
        ("keys create --scheme riplo", {}, "Did you mean 'ripllo'"),
        ("keys create --scheme fluxa --mode secret", {}, "no bearer keys"),
        ("keys create --scheme fluxa --allow-ip 1.2.3", {}, "allowed_ips"),
        ("keys create --scheme fluxa --expires soon", {}, "--expires"),
        ("keys create --scheme fluxa --metadata [1]", {}, "metadata"),
        ("keys revoke nobody", {}, "no key with this id"),
        ("keys export missing/folder.json", {}, "No such file"),
        ("keys list", {"store_url": "redis://127.0.0.1:1"}, "master_key"),
        ("keys list", {"master_key": "short"}, "32 random bytes"),
    ],
)
def test_a_mistake_gets_a_message(cli, arguments, variables, cause):
    result = cli(*arguments.split(), **variables)
    assert result.exit_code == 1
    assert cause in result.output


def test_export_and_restore_move_keys_from_sqlite_to_redis(cli, own_redis):
    created = json.loads(cli("keys", "create", "--scheme=fluxa", "--json").output)
    assert cli("keys", "export", "keys.sealed").exit_code == 0
    assert created["secret"] not in Path("keys.sealed").read_text()
    new_key = cli("master-key").output.strip()
    target = {"store_url": own_redis.url, "master_key": new_key}
    assert "wrong master key" in cli("keys", "restore", "keys.sealed", **target).output
    both = target | {
        "master_key": f"{new_key},{Path('.signgate/signgate.db.master-key').read_text()}"
    }
    assert "Restored 1" in cli("keys", "restore", "keys.sealed", **both).output
    key = Key(created["id"], created["secret"])
    assert asyncio.run(Guarded(keys=None, **target).call(key=key)).status == 200

    cli("keys", "revoke", key.id, **target)
    assert "Restored 0" in cli("keys", "restore", "keys.sealed", **both).output
    assert asyncio.run(Guarded(keys=None, **target).call(key=key)).status == 401
    assert (
        "not a complete"
        in cli("keys", "restore", "-", input=Path("keys.sealed").read_text()[:-9]).output
    )


async def test_a_restore_carries_a_revocation_over():
    source, target = (
        KeyManager(store_url=f"sqlite:///{name}.db", master_key="22" * 32) for name in "ab"
    )
    issued = await source.create(scheme="fluxa")
    assert await target.restore(await source.export()) == 1
    await source.revoke(issued.id)
    assert await target.restore(await source.export()) == 0
    assert (await target.get(issued.id)).status == "revoked"


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--expires=2020-01-01", "is in the past"),
        ("--expires=90", "too small"),
        ("--require-actor", "has no actor headers"),
    ],
)
def test_a_key_that_could_never_work_is_not_minted(cli, option, cause):
    assert cause in cli("keys", "create", "--scheme=ripllo", option).output
    assert "would be lost" in cli("keys", "create", "--scheme=ripllo", store_url="memory://").output


def test_lists_on_the_command_line(cli):
    created = json.loads(cli("keys", "create", "--scheme=fluxa", "--scope=a,b", "--json").output)
    assert created["scopes"] == ["a", "b"]
    asyncio.run(KeyManager().edit(created["id"], allowed_accounts=[]))
    shown = dict(
        line.split(maxsplit=1) for line in cli("keys", "show", created["id"]).output.splitlines()
    )
    assert (shown["allowed_ips"], shown["allowed_accounts"]) == ("any", "none")


def test_an_edit_cannot_make_a_key_unusable(cli):
    created = json.loads(cli("keys", "create", "--scheme=ripllo", "--json").output)
    assert "has no actor headers" in cli("keys", "edit", created["id"], "--require-actor").output
