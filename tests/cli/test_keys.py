import asyncio
import base64
import json
from pathlib import Path

import pytest

from signgate import Key, KeyManager
from signgate.keys.key import public_keys
from tests.support.calls import Guarded
from tests.support.key_pairs import key_pair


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
        cli("keys", "create", "--scheme", scheme, "--environment", environment, "--json").stdout
    )
    assert created["id"].startswith(prefix)
    assert created["secret"].startswith("sk_")


def test_the_commands(cli, store):
    def run(*arguments):
        return json.loads(cli("keys", *arguments, "--json", **store).stdout)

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
    changes = json.loads(cli("logs", "--changes", "--json", **store).stdout)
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
        ("keys export missing/folder.json", {"store_url": "sqlite:///made.db"}, "No such file"),
        ("keys list", {"store_url": "redis://127.0.0.1:1"}, "master_key"),
        ("keys list", {"master_key": "short"}, "32 random bytes"),
    ],
)
def test_a_mistake_gets_a_message(cli, arguments, variables, cause):
    Path("made.db").touch()
    result = cli(*arguments.split(), **variables)
    assert result.exit_code == 1
    assert cause in result.output


def test_export_and_restore_move_keys_from_sqlite_to_redis(cli, own_redis):
    created = json.loads(cli("keys", "create", "--scheme=fluxa", "--json").stdout)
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
    created = json.loads(cli("keys", "create", "--scheme=fluxa", "--scope=a,b", "--json").stdout)
    assert created["scopes"] == ["a", "b"]
    asyncio.run(KeyManager().edit(created["id"], allowed_accounts=[]))
    shown = dict(
        line.split(maxsplit=1) for line in cli("keys", "show", created["id"]).stdout.splitlines()
    )
    assert (shown["allowed_ips"], shown["allowed_accounts"]) == ("any", "none")


def test_an_edit_cannot_make_a_key_unusable(cli):
    created = json.loads(cli("keys", "create", "--scheme=ripllo", "--json").stdout)
    assert "has no actor headers" in cli("keys", "edit", created["id"], "--require-actor").output


def stored(key_id):
    return asyncio.run(KeyManager().get(key_id))


@pytest.mark.parametrize(
    ("arguments", "exit_code"),
    [
        ("keys list", 0),
        ("keys show k", 1),
        ("keys edit k --name=n", 1),
        ("keys rotate k", 1),
        ("keys revoke k", 1),
        ("keys reseal", 0),
        ("keys export keys.sealed", 1),
        ("keys import - --dry-run", 0),
        ("logs", 0),
        ("logs --summary", 0),
        ("logs --changes", 0),
        ("idempotency release k i", 1),
        ("explain", 1),
    ],
)
def test_in_the_wrong_folder_nothing_is_created(cli, arguments, exit_code):
    given = "GET / HTTP/1.1\n" if arguments == "explain" else "id,secret\nk,s\n"
    result = cli(*arguments.split(), input=given)
    assert result.exit_code == exit_code
    assert f"is no store at sqlite:///{Path.cwd()}/.signgate/signgate.db" in result.stderr
    assert list(Path().iterdir()) == []


def test_doctor_creates_no_store_either(cli):
    assert "signgate.db (not created yet)" in cli("doctor").stderr
    assert list(Path().iterdir()) == []


def test_a_new_store_is_announced_once_and_a_failure_makes_none(cli):
    assert "Created" not in cli("keys", "create", "--scheme=fluxa", "--allow-ip=1.2").stderr
    assert list(Path().iterdir()) == []
    first, second = (cli("keys", "create", "--scheme=fluxa", "--json") for _ in range(2))
    assert "Created a new store" in first.stderr
    assert second.stderr == f"Store: sqlite:///{Path.cwd()}/.signgate/signgate.db\n"


def test_a_redis_store_is_named_without_its_password(cli):
    url = "redis://:hunter2@127.0.0.1:1/3"
    result = cli("keys", "list", store_url=url, master_key="11" * 32, store_timeout=0.05)
    assert result.stderr.startswith("Store: redis://")
    assert "127.0.0.1:1/3" in result.stderr
    assert "hunter2" not in result.output


@pytest.mark.parametrize(
    "piped", [b"whsec_new", b"whsec_new\n", "whsec_new\r\n".encode("utf-16")], ids=len
)
def test_a_senders_secret_comes_from_stdin_and_is_not_shown(cli, piped):
    created = cli("keys", "create", "--scheme=stripe", "--ask-secret", "--json", input="whsec_old")
    key_id = json.loads(created.stdout)["id"]
    rotated = cli("keys", "rotate", key_id, input=piped)
    assert (stored(key_id).secret, stored(key_id).previous_secret) == ("whsec_new", "whsec_old")
    assert "whsec_" not in created.output + rotated.output


@pytest.mark.parametrize(
    ("piped", "cause"),
    [
        ("", "would not know a secret made here"),
        ("whsec_a\nwhsec_b\n", "invisible"),
        ("whsec_a \n", "whitespace"),
        ("whsec_••••1f\n", "masked"),
    ],
)
def test_a_webhook_key_is_not_rotated_without_the_senders_secret(cli, piped, cause):
    created = json.loads(cli("keys", "create", "--scheme=stripe", "--json").stdout)
    result = cli("keys", "rotate", created["id"], input=piped)
    assert (result.exit_code, stored(created["id"]).secret) == (1, created["secret"])
    assert cause in result.stderr
    generated = json.loads(cli("keys", "rotate", created["id"], "--generate", "--json").stdout)
    assert stored(created["id"]).secret == generated["secret"] != created["secret"]


def test_a_script_may_still_rotate_what_was_minted_for_its_own_sender(cli):
    created = json.loads(cli("keys", "create", "--scheme=standard-webhooks", "--json").stdout)
    rotated = json.loads(cli("keys", "rotate", created["id"], "--json").stdout)
    assert stored(created["id"]).secret == rotated["secret"] != created["secret"]


def test_an_api_key_reads_stdin_only_when_asked(cli):
    key_id = json.loads(cli("keys", "create", "--scheme=fluxa", "--json").stdout)["id"]
    cli("keys", "rotate", key_id, input="the next id of a loop\n")
    assert stored(key_id).secret.startswith("sk_")
    assert "is empty" in cli("keys", "rotate", key_id, "--ask-secret").stderr
    cli("keys", "rotate", key_id, "--ask-secret", input="theirs\n")
    assert stored(key_id).secret == "theirs"


@pytest.mark.parametrize("form", ["pem", "utf-16", "der", "stdin", "itself"])
def test_a_public_key_is_read_as_people_have_it(cli, form):
    pair = key_pair()
    der = base64.b64decode(pair.public.split("\n")[1])
    content = {"utf-16": pair.public.encode("utf-16"), "der": der}.get(form, pair.public.encode())
    Path("partner.pub").write_bytes(content)
    given = {"stdin": "-", "itself": der[-32:].hex()}.get(form, "partner.pub")
    result = cli(
        "keys", "create", "--scheme=rfc9421", "--public-key", given, "--json", input=content
    )
    created = json.loads(result.stdout)
    assert "secret" not in created
    assert public_keys(stored(created["id"]))[0].pem == pair.public


def test_the_life_of_a_public_key(cli):
    first, second = key_pair(), key_pair()
    create = ("keys", "create", "--scheme=rfc9421", "--json", "--public-key")
    refused = cli(*create, "-", input=first.private)
    assert "is a private key" in refused.stderr
    assert first.private.split("\n")[1] not in refused.output
    assert "no such file" in cli(*create, "missing.pem").stderr
    created = json.loads(cli(*create, "-", input=first.public).stdout)
    assert "public (" in cli("keys", "list").stdout
    assert created["public_key_sha256"] in cli("keys", "show", created["id"]).stdout
    assert "--public-key" in cli("keys", "rotate", created["id"]).stderr
    assert (
        cli("keys", "rotate", created["id"], "--public-key=-", input=second.public).exit_code == 0
    )
    assert [one.pem for one in public_keys(stored(created["id"]))] == [second.public, first.public]
