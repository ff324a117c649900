"""Mistakes show at once, and name their cause."""

import asyncio
import subprocess
import threading
import traceback
from dataclasses import replace
from datetime import datetime

import pytest
from fastapi import FastAPI
from starlette.testclient import TestClient

from signgate import ConfigurationError, Key, Settings, SignatureMiddleware
from tests.support.calls import KEY, Guarded, receiving
from tests.support.servers import AppServer

HOOKS = "standard-webhooks"


def misspelt():
    app = FastAPI()
    app.add_middleware(SignatureMiddleware, scheme="riplo")
    return app


async def test_a_wrong_option_fails_the_start_up():
    sent = asyncio.Queue()
    with pytest.raises(ConfigurationError):
        await misspelt()({"type": "lifespan"}, receiving({"type": "lifespan.startup"}), sent.put)
    failure = sent.get_nowait()
    assert failure["type"] == "lifespan.startup.failed"
    assert "Did you mean 'ripllo'" in failure["message"]
    with pytest.raises(ConfigurationError):
        SignatureMiddleware(None, scheme="riplo")


def test_and_every_request_where_there_is_no_lifespan():
    with pytest.raises(ConfigurationError, match="ripllo"):
        TestClient(misspelt()).get("/docs")


@pytest.mark.full
@pytest.mark.parametrize("server", ["uvicorn", "hypercorn", "granian", "gunicorn"])
def test_the_server_exits_with_our_message(server, tmp_path):
    running = AppServer(tmp_path, f"{__name__}:misspelt", server=server)
    done = subprocess.run(
        running.command, env=running.env, capture_output=True, text=True, timeout=60
    )
    printed = done.stdout + done.stderr
    assert "Did you mean 'ripllo'" in printed
    if server == "uvicorn":
        assert (done.returncode, printed.count("riplo"), "Traceback" in printed) == (3, 1, False)


@pytest.mark.parametrize("failure", [RuntimeError("no database"), ValueError("bad setting")])
async def test_the_server_sees_an_app_that_fails_before_its_lifespan(failure):
    async def app(scope, receive, send):
        raise failure

    with pytest.raises(type(failure)):
        await SignatureMiddleware(app, scheme="fluxa")({"type": "lifespan"}, None, None)


@pytest.mark.parametrize("secret", ["whsec_not base64", "whsec_c2VjcmV0\n", "whsec_c2VjcmV0\r\n"])
def test_an_unusable_secret_is_named_by_its_key(secret, caplog):
    with pytest.raises(ConfigurationError, match=r"no usable key\. key bad: secret") as caught:
        Guarded(HOOKS, keys=[Key("bad", secret)])
    Guarded(HOOKS, keys=[Key("bad", secret), KEY])
    assert "key bad: secret" in caplog.text
    assert secret[6:].strip() not in caplog.text + str(caught.value)


def test_a_scheme_with_no_key_is_warned_of(caplog):
    Guarded(keys=[replace(KEY, scheme="flux")])
    assert "no key is bound to the scheme fluxa" in caplog.text


def test_a_variable_that_is_not_ours(monkeypatch, caplog, cli):
    monkeypatch.setenv("SIGNGATE_REDIS_URL", "redis://:hunter2@127.0.0.1")
    monkeypatch.setenv("SIGNGATE_PORT_80_TCP", "set by Kubernetes")
    Guarded()
    for text in (caplog.text, cli("doctor").stdout):
        assert "'SIGNGATE_REDIS_URL'" in text
        assert "Did you mean SIGNGATE_STORE_URL" in text
        assert "hunter2" not in text
        assert "PORT" not in text


def test_a_folder_that_takes_no_store(caplog, cli):
    url = "sqlite:////proc/version/signgate.db"  # Not even root can write there.
    Guarded(store_url=url)
    doctor = cli("doctor", store_url=url)
    assert "/proc/version" in caplog.text
    assert (doctor.exit_code, "/proc/version" in doctor.stdout) == (1, True)


async def test_the_log_has_the_cause_that_the_client_is_not_told(caplog):
    api = Guarded(keys=[replace(KEY, scheme="vaults")])
    answers = [await api.call() for _ in range(3)]
    assert caplog.text.count("bound to the scheme vaults, but was used under fluxa") == 1
    answers.append(await Guarded("rfc9421", authorities=["api.example.com"]).call())
    assert "api.test" in caplog.records[-1].getMessage()
    assert "api.example.com" in caplog.records[-1].getMessage()
    assert not any(b"vaults" in one.body or b"example.com" in one.body for one in answers)


async def test_strangers_cannot_flood_the_log_with_causes(caplog):
    api = Guarded("rfc9421", authorities=["api.example.com"])
    for number in range(100):
        await api.send(api.sign().with_header("Host", f"h{number}"))
    assert 1 < len(caplog.records) <= 20


@pytest.mark.parametrize("kind", ["plain", "makes a coroutine", "makes a future"])
async def test_a_key_source_of_plain_functions(kind):
    class Source:
        def get(self, key_id):
            threads.append(threading.current_thread())
            if kind == "makes a future":
                return asyncio.get_running_loop().run_in_executor(None, lambda: KEY)
            return KEY if kind == "plain" else asyncio.sleep(0, KEY)

    threads = []
    assert (await Guarded(keys=Source()).call()).status == 200
    assert threads[0] is not threading.current_thread()


@pytest.mark.parametrize(
    ("field", "value"), [("account_id", 7), ("expires_at", datetime(2090, 1, 1))]
)
async def test_a_sources_mistake_names_the_key_the_field_and_the_type(field, value, caplog):
    class Source:
        async def get(self, key_id):
            return Key(key_id, "secret", **{field: value})

    assert (await Guarded(keys=Source()).call()).status == 503
    assert all(word in caplog.text for word in (KEY.id, field, type(value).__name__))


@pytest.mark.parametrize("build", [lambda **o: SignatureMiddleware(None, **o), Settings])
@pytest.mark.parametrize(
    "options",
    [
        {"store_url": "redis://:hunter2@127.0.0.1?nope=1", "window": "soon"},
        {"store_url": "redis://:hunter2@127.0.0.1", "nope": 1},
        {"master_key": "hunter2"},
    ],
)
def test_no_frame_of_ours_holds_a_secret(build, options):
    for given in (options, {name: v for name, v in options.items() if name != "window"}):
        try:
            build(scheme="fluxa", **given)
        except ConfigurationError as caught:
            error = caught
        assert error.__context__ is None
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        inner = [one for one in frames if one.f_globals["__name__"] != __name__]
        assert "hunter2" not in repr([one.f_locals for one in inner])
