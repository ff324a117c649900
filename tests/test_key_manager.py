import asyncio
import sqlite3
import subprocess
import sys
import traceback
from contextlib import closing
from pathlib import Path

import pytest

from signgate import (
    ConfigurationError,
    Key,
    KeyConflictError,
    KeyManager,
    MasterKeyError,
    SigngateError,
)
from signgate.keys.key import FIELD_NAMES, public_keys
from signgate.keys.keywords import KeyChanges, NewKeyFields
from signgate.testing import Clock
from tests.conftest import MASTER_KEY
from tests.support.calls import KEY, NOW, Call, Guarded, eventually
from tests.support.key_pairs import key_pair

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


async def test_a_restore_carries_a_revocation_over():
    source, target = (
        KeyManager(store_url=f"sqlite:///{name}.db", master_key="22" * 32) for name in "ab"
    )
    issued = await source.create(scheme="fluxa")
    assert await target.restore(await source.export()) == 1
    await source.revoke(issued.id)
    assert await target.restore(await source.export()) == 0
    assert (await target.get(issued.id)).status == "revoked"


async def test_a_senders_secret_is_stored_and_rotated(keys, store):
    old = await keys.create(scheme="stripe", secret="whsec_" + "ab" * 32)
    with pytest.raises(ConfigurationError, match="would not know"):
        await keys.rotate(old.id)
    new = await keys.rotate(old.id, secret="whsec_second", grace=100)
    api = Guarded("stripe", keys=None, **store)
    for expected in ([200, 200], [401, 200]):
        answers = [await api.call("POST", body=key.secret.encode(), key=key) for key in (old, new)]
        assert [answer.status for answer in answers] == expected
        api.clock.advance(100)
    assert (await keys.rotate(old.id, generate=True)).secret not in (old.secret, new.secret)


async def test_only_a_webhook_secret_that_was_minted_here_is_minted_again():
    keys = KeyManager(store_url="memory://")
    minted = await keys.create(scheme="standard-webhooks")
    assert (await keys.rotate(minted.id)).secret != minted.secret
    await keys.add([Key("imported", minted.secret, scheme="standard-webhooks")])
    await keys.rotate(minted.id, secret="whsec_" + "A" * 32)
    for key_id in ("imported", minted.id):
        with pytest.raises(ConfigurationError, match="would not know"):
            await keys.rotate(key_id)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"secret": "whsec_c2Vjb25k\n"}, "whitespace"),
        ({"secret": ""}, "not empty"),
        ({"secret": "whsec_!"}, "base64"),
        ({"secret": "whsec_Zmlyc3Q="}, "already"),
        ({"secret": "whsec_c2Vjb25k", "generate": True}, "only one"),
        ({"public_key": "ab" * 32}, "create a new key"),
    ],
)
async def test_an_unusable_new_secret_changes_nothing(given, cause):
    keys = KeyManager(store_url="memory://")
    issued = await keys.create(scheme="standard-webhooks", secret="whsec_Zmlyc3Q=")
    with pytest.raises(ConfigurationError, match=cause):
        await keys.rotate(issued.id, **given)
    assert await keys.get(issued.id) == issued.key


async def test_a_bearer_key_cannot_be_given_anothers_token(keys):
    first, second = [await keys.create(scheme="fwallet", mode="secret") for _ in range(2)]
    with pytest.raises(KeyConflictError, match="shares its secret"):
        await keys.rotate(second.id, secret=first.secret)
    with pytest.raises(KeyConflictError, match="shares its secret"):
        await keys.add([Key(name, "one token", mode="secret") for name in "ab"])


async def test_a_public_key_rotates_to_another_public_key_only(keys):
    first, second, third = (key_pair().public for _ in range(3))
    issued = await keys.create(scheme="rfc9421", public_key=first)
    assert (issued.secret, issued.key.mode) == ("", "public")
    for given in ({}, {"secret": "s"}, {"generate": True}, {"public_key": first.encode()}):
        with pytest.raises(ConfigurationError, match="public_key"):
            await keys.rotate(issued.id, **given)
    await keys.rotate(issued.id, public_key=second, grace=100)
    stored = await keys.get(issued.id)
    assert [one.pem for one in public_keys(stored)] == [second, first]
    assert stored.previous_secret_expires_at == NOW + 100
    await keys.rotate(issued.id, public_key=third, grace=0)
    assert [one.pem for one in public_keys(await keys.get(issued.id))] == [third]


def locals_in_our_frames(error):
    frames = []
    while error:
        frames += [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        error = error.__cause__ or error.__context__
    ours = [one for one in frames if one.f_globals["__name__"].startswith("signgate")]
    return repr([frame.f_locals for frame in ours])


async def test_no_frame_of_an_error_holds_a_secret():
    options = {"store_url": "sqlite:///store.db", "master_key": MASTER_KEY}
    keys, private = KeyManager(**options), key_pair().private
    issued = await keys.create(scheme="fluxa")
    await keys.revoke(issued.id)
    await keys.add([Key("plain", "hunter2")])
    wrong = KeyManager(**options | {"master_key": NEW_MASTER_KEY})

    async def construct(**changes):
        KeyManager(**options | changes)

    failing = [
        lambda: construct(store_url="redis://:hunter2@127.0.0.1:1?nonsense=1"),
        lambda: construct(store_url="rediz://:hunter2@127.0.0.1:1"),
        lambda: construct(master_key=[MASTER_KEY, "hunter2"]),
        lambda: construct(store_uri="redis://:hunter2@127.0.0.1:1"),
        lambda: keys.create(scheme="fluxa", allowed_ips=["nonsense"]),
        lambda: keys.create(scheme="standard-webhooks", secret="hunter2!"),
        lambda: keys.create(scheme="rfc9421", public_key=private),
        lambda: keys.add([Key("plain", "hunter2")]),
        lambda: keys.edit("plain", rate_limit="nonsense"),
        lambda: keys.rotate(issued.id),
        lambda: keys.rotate("nobody", secret="hunter2"),
        lambda: wrong.create(scheme="fluxa"),
        lambda: wrong.list(),
        lambda: keys.rotate("plain", secrte="hunter2"),
        lambda: keys.rotate("plain", secret="hunter2", grace="soon"),
    ]
    for fail in failing:
        with pytest.raises((SigngateError, TypeError)) as caught:
            await fail()
        held = locals_in_our_frames(caught.value)
        for secret in ("hunter2", "'sk_", MASTER_KEY, NEW_MASTER_KEY, private.split("\n")[1]):
            assert secret not in held, caught.value


def test_each_field_is_a_typed_keyword_or_is_managed():
    typed = NewKeyFields.__annotations__.keys() | KeyChanges.__annotations__.keys()
    assert typed ^ set(FIELD_NAMES) == {
        *("id", "secret", "status", "created_at"),
        *("previous_secret", "previous_public_key", "previous_secret_expires_at"),
    }


TYPED_PROGRAM = """\
from signgate import KeyManager
async def main(keys: KeyManager) -> None:
    await keys.create(scheme="fluxa", account_id="a", scopes=["read"], mode="secret")
    await keys.edit("k", expires_at=None, allowed_accounts=("a",), scheme="fluxa")
    await keys.create(scheme="fluxa", acount_id="a")
    await keys.edit("k", acount_id="a")
    await keys.edit("k", environment="test")
    await keys.create(scheme="fluxa", account_id=1)
"""


@pytest.mark.full
def test_a_type_checker_sees_a_misspelt_keyword():
    pytest.importorskip("mypy")
    Path("program.py").write_text(TYPED_PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "program.py"]
    lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
    errors = [line for line in lines if ": error:" in line]
    assert [line.split(":")[1] for line in errors] == ["5", "6", "7", "8"], lines
    assert 'did you mean "account_id"' in errors[0]
