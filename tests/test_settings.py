import json
import subprocess
import sys
from pathlib import Path

import pytest

from signgate import ConfigurationError, Settings, SignatureMiddleware
from signgate.settings import Options
from tests.conftest import MASTER_KEY
from tests.support.calls import KEY
from tests.support.servers import free_port


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_where_settings_come_from(monkeypatch, encoding):
    lines = [
        "SIGNGATE_WINDOW=10",
        "SIGNGATE_REPLAY=all",
        "SIGNGATE_SECRETS_DIR=secrets",
        "OTHER_APP=1",
    ]
    Path(".env").write_bytes(
        "\r\n".join([*lines, "SIGNGATE_EXEMPT=/health, GET /docs"]).encode(encoding)
    )
    Path("secrets").mkdir()
    Path("secrets/signgate_master_key").write_text(f"{MASTER_KEY}\n{'22' * 32}\n")
    monkeypatch.setenv("SIGNGATE_WINDOW", "20")
    monkeypatch.setenv("SIGNGATE_SCHEME_ROUTES", "/hooks=stripe,/v1/*=vaults|fluxa")
    monkeypatch.setenv("SIGNGATE_PORT", "tcp://set-by-kubernetes")
    settings = Settings(store_url="redis://:hunter2@127.0.0.1")
    assert (settings.window, settings.replay, settings.exempt) == (
        20,
        "all",
        ("/health", "GET /docs"),
    )
    assert settings.scheme_routes == {"/hooks": ("stripe",), "/v1/*": ("vaults", "fluxa")}
    assert len(settings.master_key) == 2
    assert Settings(window=30).window == 30
    assert "hunter2" not in repr(settings)
    assert MASTER_KEY not in repr(settings)


def test_a_keyword_wins_over_a_settings_object():
    app = SignatureMiddleware(
        None, settings=Settings(scheme="fluxa", window=5, replay="all"), window=9
    )
    assert (app._gate.settings.window, app._gate.settings.replay) == (9, "all")


def test_every_setting_is_a_typed_keyword():
    objects = {"settings", "keys", "resolve_account", "clock", "redis_client", "fetch_key"}
    assert set(Options.__annotations__) == set(Settings.model_fields) | objects


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scheme": None}, "scheme: is required. Choices: fulkruma"),
        ({"scheme": "riplo"}, "Did you mean 'ripllo'"),
        ({"scheme": "rfc9421"}, "authorities"),
        ({"exmpt": []}, "'exmpt' is unknown. Did you mean 'exempt'"),
        ({"replay": "never"}, "replay: Input should be 'all', 'writes' or 'off'"),
        ({"window": -1}, "window"),
        ({"window": float("nan")}, "window"),
        ({"rate_limit": "120"}, "rate_limit"),
        ({"exempt": ["health"]}, "exempt"),
        ({"exempt": ["/public*"]}, "exempt"),
        ({"trusted_proxies": ["proxy"]}, "trusted_proxies"),
        ({"path_prefix": "api"}, "path_prefix"),
        ({"master_key": "hunter2"}, "master_key"),
        ({"store_url": "mysql://:hunter2@db"}, "Choices: memory://"),
        ({"store_url": "redis://:hunter2@host:port"}, "host:port"),
        ({"store_url": "redis://:hunter2/x@host"}, "percent-encode"),
        ({"store_url": "redis://:hunter2@host"}, "master_key: is required"),
        ({"store_url": "redis://host?ssl_ca_certs=x"}, "rediss://"),
        ({"store_url": "redis+sentinel://host"}, "name the master"),
        ({"store_url": "sqlite://file.db"}, "sqlite:///"),
        ({"keys": [KEY, KEY.id]}, "keys"),
        ({"keys": {"id": "hunter2"}}, "keys"),
        ({"clock": 5}, "clock"),
    ],
)
def test_a_wrong_option_fails_at_construction_by_name(options, cause):
    with pytest.raises(ConfigurationError, match=cause) as caught:
        SignatureMiddleware(None, **{"scheme": "fluxa"} | options)
    assert "hunter2" not in str(caught.value)


def test_a_misspelt_variable_is_refused(monkeypatch):
    monkeypatch.setenv("SIGNGATE_RATE_LIMT", "1/minute")
    with pytest.raises(ConfigurationError, match="Did you mean 'SIGNGATE_RATE_LIMIT'"):
        Settings()


def test_importing_and_constructing_load_little_and_create_nothing():
    code = "import signgate, sys; signgate.SignatureMiddleware(None, scheme='fwallet'); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"fastapi", "click", "signgate.cli", "pyuca", "redis"}
    assert list(Path().iterdir()) == []


def findings(cli, **variables):
    result = cli("doctor", "--json", **variables)
    found = {one["subject"]: (one["level"], one["message"]) for one in json.loads(result.stdout)}
    assert result.exit_code == any(level == "error" for level, _ in found.values())
    return found


def test_doctor_on_redis(cli, own_redis, monkeypatch):
    store = {"store_url": own_redis.url, "master_key": MASTER_KEY}
    cli("keys", "create", "--scheme=fluxa", **store)
    own_redis.client.config_set("appendonly", "yes")
    assert {level for level, _ in findings(cli, **store).values()} == {"ok"}
    assert (
        "signgate keys reseal"
        in findings(cli, **store | {"master_key": f"{'22' * 32},{MASTER_KEY}"})["master key"][1]
    )

    own_redis.client.config_set("appendonly", "no")
    own_redis.client.config_set("maxmemory-policy", "allkeys-lru")
    monkeypatch.setattr("time.time", lambda: 1_000_000_000)
    found = findings(cli, **store | {"master_key": "22" * 32})
    fixes = {
        "eviction": "noeviction",
        "persistence": "appendonly yes",
        "clock": "NTP",
        "master key": "SIGNGATE_MASTER_KEY",
    }
    for subject, fix in fixes.items():
        assert found[subject][0] != "ok"
        assert fix in found[subject][1]


def test_doctors_advice_on_replicas_follows_the_fault_and_not_its_words(cli, own_redis):
    store = {"store_url": own_redis.url, "master_key": MASTER_KEY, "store_timeout": 0.4}
    assert "Start a replica" in findings(cli, redis_replicas=1, **store)["store"][1]
    absent = findings(cli, store_url="unix:///nowhere/redis_replicas.sock")["store"][1]
    assert ("redis_replicas" in absent, "Check SIGNGATE_STORE_URL" in absent) == (True, True)


def test_doctor_on_cluster_sqlite_and_nothing(cli, cluster):
    assert (
        findings(cli, store_url=f"redis+cluster://127.0.0.1:{cluster[0].port}")["eviction"][0]
        == "ok"
    )
    assert "holds no keys" in findings(cli)["keys"][1]
    cli("keys", "create", "--scheme=fluxa")
    assert {level for level, _ in findings(cli).values()} == {"ok"}
    assert findings(cli, window="soon")["settings"][0] == "error"
    level, message = findings(cli, store_url=f"redis://:hunter2@127.0.0.1:{free_port()}")["store"]
    assert level == "error"
    assert "hunter2" not in message
