"""What happens when no store is named."""

import os
from pathlib import Path

import pytest

from signgate import Settings, SignatureMiddleware
from tests.fastapi.test_router import app_of, delivery, routed, statuses
from tests.support.calls import KEY, Guarded

IN_MEMORY = "remembers deliveries in memory"


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    if os.geteuid() == 0:
        monkeypatch.chdir("/proc")  # Not even root can write there.
    else:
        tmp_path.chmod(0o500)
    yield
    tmp_path.chmod(0o700)


async def test_webhooks_with_their_keys_in_code_use_memory_and_say_so_once(
    read_only, caplog, monkeypatch
):
    monkeypatch.setenv("AWS_LAMBDA_FUNCTION_NAME", "hooks")
    app = app_of(routed(store_url=None), routed("github", path="/github", store_url=None))
    call = delivery()
    assert await statuses(app, call, call, delivery("github", "/github")) == [200, 401, 200]
    assert [IN_MEMORY in one.getMessage() for one in caplog.records] == [True]
    api = Guarded("stripe", store_url=None, settings=Settings())
    assert (await api.call("POST")).status == 200


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "stripe", "store_url": "sqlite:///.signgate/signgate.db"},
        {"scheme": "stripe", "store_url": None, "keys": None},
        {"scheme": "fluxa", "store_url": None},
    ],
)
async def test_anything_else_fails_closed(options, read_only, caplog):
    assert (await Guarded(**options).call("POST")).status == 503
    assert "read-only" in caplog.text
    assert IN_MEMORY not in caplog.text


async def test_a_folder_that_can_be_written_gets_the_file(caplog):
    router = routed(store_url=None)
    assert list(Path().iterdir()) == []
    assert await statuses(app_of(router), delivery()) == [200]
    await router.aclose()
    assert (Path(".signgate/signgate.db").exists(), caplog.text) == (True, "")


@pytest.mark.parametrize(
    ("variable", "platform"),
    [
        ("AWS_LAMBDA_FUNCTION_NAME", "AWS Lambda"),
        ("KUBERNETES_SERVICE_HOST", "Kubernetes"),
        ("K_SERVICE", "Cloud Run"),
        ("DYNO", "Heroku"),
    ],
)
def test_the_default_is_warned_of_where_files_do_not_last(
    variable, platform, monkeypatch, caplog, cli
):
    monkeypatch.setenv(variable, "1")
    SignatureMiddleware(None, scheme="fluxa", keys=[KEY], store_url="sqlite:///mine.db")
    assert caplog.text == ""
    SignatureMiddleware(None, scheme="fluxa", keys=[KEY])
    assert f"On {platform}" in caplog.text
    assert f"On {platform}" in cli("doctor").stdout
