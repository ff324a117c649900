"""What a newcomer runs: the demo, the compose file's commands, and an install."""

import os
import re
import shutil
import signal
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import httpx
import pytest
import yaml

from signgate.signer import Signer
from tests.conftest import MASTER_KEY
from tests.support.servers import ROOT, RedisServer, free_port, wait_until

DEMO = [sys.executable, ROOT / "examples/demo.py"]
VERIFY = """
import asyncio, importlib.resources, sys
import signgate, signgate.signer, signgate.stores.redis.store

async def app(scope, receive, send):
    print(scope["auth"].account_id)

async def receive():
    return {"type": "http.request"}

headers = signgate.signer.Signer("fluxa", key_id=sys.argv[1], secret=sys.argv[2]).sign("POST", "/")
lines = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
scope = {"type": "http", "method": "POST", "path": "/", "headers": lines}
asyncio.run(signgate.SignatureMiddleware(app, scheme="fluxa")(scope, receive, None))
package = importlib.resources.files("signgate")
assert all(package.joinpath(name).is_file() for name in ("py.typed", "console/page.html"))
"""


def output(*command):
    return subprocess.check_output(command, text=True)


@pytest.mark.full
def test_the_demo():
    statuses = re.findall(r"^  (\d+) ", output(*DEMO), re.M)
    assert " ".join(statuses) == "201 401 401 401 201 403 200 401 200 200 401"


@pytest.mark.full
def test_serving_prints_a_call_that_works():
    command = [*DEMO, "--serve", str(free_port())]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            printed = "".join(takewhile(lambda line: "To sign" not in line, process.stdout))
            assert "Corner Bakery" in output("sh", "-c", printed[printed.index("curl ") :])
        finally:
            os.killpg(process.pid, signal.SIGTERM)


@pytest.mark.full
def test_the_compose_files_commands_without_docker(tmp_path, cli):
    text = (ROOT / "docker-compose.yml").read_text()
    text = re.sub(r"\$\{REDIS_PASSWORD[^}]*\}", "password", text)
    text = re.sub(r"\$\{SIGNGATE_MASTER_KEY[^}]*\}", MASTER_KEY, text)
    port = str(free_port())
    services = yaml.safe_load(text.replace("0.0.0.0", "127.0.0.1").replace("8000", port))[
        "services"
    ]
    api = services["api"]
    assert "ports" not in services["redis"]
    with RedisServer(tmp_path, *services["redis"]["command"][1:]) as redis:
        url = api["environment"]["SIGNGATE_STORE_URL"].replace(
            "redis:6379", f"127.0.0.1:{redis.port}"
        )
        env = os.environ | api["environment"] | {"SIGNGATE_STORE_URL": url}
        store = {"store_url": url, "master_key": MASTER_KEY}
        with subprocess.Popen([sys.executable, "-m", *api["command"]], cwd=ROOT, env=env) as server:
            try:
                check = [sys.executable, *api["healthcheck"]["test"][2:]]
                wait_until(lambda: subprocess.run(check, capture_output=True).returncode == 0, 60)
                created = cli("keys", "create", "--scheme=rfc9421", "--account=acc_books", **store)
                key_id, secret = re.findall(r"^(?:id|secret) +(\S+)", created.output, re.M)
                auth = Signer("rfc9421", key_id=key_id, secret=secret).httpx_auth()
                assert httpx.get(f"http://127.0.0.1:{port}/api/v1/me", auth=auth).status_code == 200
                assert {line.split()[0] for line in cli("doctor", **store).stdout.splitlines()} == {
                    "ok"
                }
            finally:
                server.terminate()


@pytest.mark.full
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_verifies_a_request(source, tmp_path):
    shutil.copytree(ROOT / "src", "copy/src")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, "copy")
    output(sys.executable, "-m", "venv", "env")
    if source == "wheel":
        output("env/bin/pip", "wheel", "--no-deps", "./copy")
        (requirement,) = Path().glob("*.whl")
    else:
        git = ["git", "-C", "copy", "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
            output(*git, *step)
        requirement = f"git+{(tmp_path / 'copy').as_uri()}"
    output("env/bin/pip", "install", requirement)
    shutil.rmtree("copy")
    created = output("env/bin/signgate", "keys", "create", "--scheme=fluxa", "--account=acc_1")
    credentials = re.findall(r"^(?:id|secret) +(\S+)", created, re.M)
    assert output("env/bin/python", "-c", VERIFY, *credentials) == "acc_1\n"
