"""Real ASGI servers, frameworks and nginx."""

import asyncio
import hashlib
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import httpx
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from signgate.signer import Signer
from tests.support.calls import KEY, Call, eventually, over_socket, signed
from tests.support.servers import AppServer, free_port, is_listening, wait_until

SHOP = "tests.support.apps:listed_shop"
AUTH = Signer("fluxa", key_id=KEY.id, secret=KEY.secret).httpx_auth()


@pytest.fixture(scope="module", params=["uvicorn", "hypercorn", "granian"])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    with AppServer(
        folder, SHOP, server=request.param, scheme="fluxa", max_body_bytes=2**22
    ) as running:
        wait_until(lambda: httpx.get(f"{running.url}/health", timeout=30).is_success)
        yield running


def test_bodies_paths_and_refusals(server):
    large = bytes(range(256)) * 12_000
    with httpx.Client(base_url=server.url, auth=AUTH) as client:
        answer = client.post("/a%2Fb%20c/caf%C3%A9?z=%7E&a=1", content=large)
        assert answer.json()["data"]["sha256"] == hashlib.sha256(large).hexdigest()
        assert client.send(answer.request, auth=None).json()["error"]["code"] == "replayed_request"
        assert client.get("/refunds").json()["error"]["code"] == "insufficient_scope"
        first, retry = (
            httpx.post(
                f"{server.url}/slow?seconds=0",
                headers=signed(
                    "fluxa",
                    "POST",
                    "/slow?seconds=0",
                    headers={"Idempotency-Key": "k"},
                    clock=lambda age=age: time.time() - age,
                ).headers,
            )
            for age in (0, 9)
        )
        assert (retry.content, retry.headers["idempotent-replayed"]) == (first.content, "true")


async def test_413_comes_before_the_body(server):
    call = signed("fluxa", "POST").with_header("Content-Length", str(2**30))
    assert (await over_socket(server.port, call)).status == 413


async def test_a_disconnect_mid_body_runs_no_handler(server):
    before = len(server.runs())
    _, writer = await asyncio.open_connection("127.0.0.1", server.port)
    writer.write(signed("fluxa", "POST", "/cut", b"ab").with_header("Content-Length", "9").raw())
    await asyncio.sleep(0.1)
    writer.close()
    await asyncio.sleep(0.1)
    assert (await over_socket(server.port, signed("fluxa"))).status == 200
    assert server.runs()[before:] == ["GET"]


async def test_websockets(server):
    url = f"ws://127.0.0.1:{server.port}/socket"
    async with connect(
        url, additional_headers=signed("fluxa", target="/socket").headers, proxy=None
    ) as socket:
        assert await socket.recv() == "acc_1"
    with pytest.raises(InvalidStatus) as denial:
        await connect(url, proxy=None)
    assert denial.value.response.status_code in (401, 403)


async def test_server_sent_events_idle_and_see_the_disconnect(server):
    def processor_time():
        return httpx.get(f"{server.url}/health").json()["cpu"]

    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    writer.write(signed("fluxa", target="/events").raw())
    await reader.readuntil(b"tick")
    before = processor_time()
    for _ in range(20):
        await reader.readuntil(b"tick")
    assert processor_time() - before < 0.5  # A busy loop would take the whole second.
    writer.close()
    assert await eventually(lambda: asyncio.sleep(0, "stream closed" in server.runs()))


def test_http2_on_hypercorn(tmp_path):
    with (
        AppServer(
            tmp_path, SHOP, server="hypercorn", scheme="rfc9421", authorities="api.test"
        ) as server,
        httpx.Client(http1=False, http2=True, timeout=30) as client,
    ):
        call = signed("rfc9421", "POST", "/a%2Fb?x=1", b"ab")
        headers = call.headers | {"Host": "api.test"}
        answer = client.post(server.url + call.target, headers=headers, content=iter([b"a", b"b"]))
        assert (answer.http_version, answer.json()["data"]["sha256"]) == (
            "HTTP/2",
            hashlib.sha256(b"ab").hexdigest(),
        )
        assert (
            client.post(server.url + call.target, headers=headers, content=b"ac").status_code == 401
        )


@pytest.mark.parametrize("framework", ["starlette", "litestar", "django"])
def test_frameworks_and_a_clean_shutdown(framework, tmp_path, redis_server, cli):
    store = {"store_url": redis_server.url, "redis_prefix": framework}
    with AppServer(
        tmp_path, f"tests.support.apps:{framework}", scheme="fluxa", request_log=1, **store
    ) as server:
        assert httpx.post(f"{server.url}/echo", content=b"body").status_code == 401
        assert httpx.post(f"{server.url}/echo", content=b"body", auth=AUTH).json() == [
            "acc_1",
            "body",
        ]
    assert all(line.startswith("INFO") for line in server.log.read_text().splitlines())
    assert cli("logs", **store).output.count("/echo") == 2


@contextmanager
def nginx(folder, upstream):
    port = free_port()
    temporary = "".join(
        f"{kind}_temp_path tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{
            access_log off; {temporary}
            server {{
                listen 127.0.0.1:{port};
                location /api/ {{ {upstream} }}
            }}
        }}""")
    command = [
        shutil.which("nginx") or "/usr/sbin/nginx",
        "-p",
        folder,
        "-c",
        "nginx.conf",
        "-e",
        "stderr",
    ]
    with subprocess.Popen(command) as process:
        try:
            wait_until(lambda: is_listening(port))
            yield port
        finally:
            with suppress(ProcessLookupError):
                process.terminate()


KEEP = "proxy_pass {};"
STRIP = "if ($request_uri ~ ^/api(/.*)$) {{ proxy_pass {}$1; }}"


@pytest.mark.full
@pytest.mark.parametrize(
    ("upstream", "options", "app_root"),
    [
        (KEEP, {}, ""),
        (KEEP, {}, "/api"),
        (STRIP, {"options": ["--root-path", "/api"]}, ""),
        (STRIP, {"server": "hypercorn"}, "/api"),
        (STRIP, {}, "/api"),
        (STRIP, {"path_prefix": "/api"}, ""),
    ],
)
async def test_behind_nginx(upstream, options, app_root, tmp_path, monkeypatch):
    monkeypatch.setenv("SHOP_ROOT_PATH", app_root)
    with (
        AppServer(tmp_path, SHOP, scheme="fluxa", **options) as server,
        nginx(tmp_path, upstream.format(server.url)) as port,
    ):
        target = "/api/a%2Fb%20c?b=%7E&a=1"
        assert (await over_socket(port, signed("fluxa", "POST", target, b"{}"))).status == 200
        assert (
            await over_socket(port, signed("fluxa", target=target[4:]).but(target=target))
        ).status == 401
        assert (await over_socket(port, Call(target="/api/health/../items"))).status == 401
