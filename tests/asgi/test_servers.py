"""Real ASGI servers, frameworks and nginx."""

import asyncio
import hashlib
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import h2.connection
import h2.events
import httpx
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from signgate.signer import Signer
from tests.support.calls import KEY, Call, eventually, over_socket, signed
from tests.support.servers import AppServer, free_port, is_listening, wait_until

SHOP = "tests.support.apps:listed_shop"
OTHERS = ("hypercorn", "granian", "daphne", "gunicorn")
AUTH = Signer("fluxa", key_id=KEY.id, secret=KEY.secret).httpx_auth()


@pytest.fixture(
    scope="module",
    params=["uvicorn", *(pytest.param(one, marks=pytest.mark.full) for one in OTHERS)],
)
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
    if "daphne" in server.command:
        pytest.skip("Daphne calls the app only when it has the whole body")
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


@pytest.mark.full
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


@pytest.mark.full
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


@pytest.mark.full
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


@pytest.mark.full
@pytest.mark.parametrize("kind", ["uvicorn", "hypercorn", "granian", "gunicorn"])
@pytest.mark.parametrize("keeps_alive", [False, True])
def test_an_early_refusal_of_a_large_body_gets_through_nginx(kind, keeps_alive, tmp_path):
    upstream = "client_max_body_size 0; proxy_pass {};"
    if keeps_alive:
        upstream += ' proxy_http_version 1.1; proxy_set_header Connection "";'
        upstream += " proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;"
    with (
        AppServer(tmp_path, SHOP, server=kind, scheme="fluxa", max_body_bytes=2**19) as server,
        nginx(tmp_path, upstream.format(server.url)) as port,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as client,
    ):
        for size in (2**20, 2**23, 2**25):
            answers = [
                client.post("/api/a", content=bytes(size), auth=auth).status_code
                for auth in (None, AUTH) * 8
            ]
            assert answers == [401, 413] * 8


async def test_a_refusal_of_expect_closes_the_connection(server):
    if "daphne" in server.command:
        pytest.skip("Daphne calls the app only when it has the whole body")
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    writer.write(Call("POST", headers={"Expect": "100-continue", "Content-Length": "5"}).raw())
    await reader.readuntil(b" 401")
    head = await reader.readuntil(b"\r\n\r\n")
    writer.close()
    assert b"connection: close" in head.lower()


@pytest.mark.full
async def test_django_reads_no_request_past_its_scheme(tmp_path):
    app = "tests.support.apps:django_hooks"
    with AppServer(tmp_path, app, scheme="fluxa", options=["--http", "h11"]) as server:
        for target in ("/webhooks/stripe", "/api/webhooks/stripe"):
            for method in ("post", "POST"):
                call = signed("fluxa", "POST", target).but(method=method)
                assert (await over_socket(server.port, call)).status in (400, 401)
        assert server.runs() == []
        assert (await over_socket(server.port, signed("stripe", "POST", target))).status == 200


@pytest.mark.full
@pytest.mark.parametrize("prefix", ["", "/api"])
async def test_no_client_chooses_the_root_path_on_daphne(prefix, tmp_path):
    async def status(call, root=None):
        answer = await over_socket(server.port, call.with_header("Daphne-Root-Path", root))
        assert answer.status != 400 or b"path_prefix" in answer.body
        return answer.status

    options = {"options": ["--root-path", prefix], "path_prefix": prefix}
    with AppServer(tmp_path, SHOP, server="daphne", scheme="fluxa", **options) as server:
        moved = signed("fluxa", target=f"{prefix}/accounts/1/users")
        assert await status(moved.but(target="/users"), "/accounts/1") == 400
        assert await status(moved.but(target="/accounts/1/users"), "/accounts/1") == 400
        assert await status(Call(target="/admin/health"), "/admin") == 400
        assert server.runs() == []
        assert await status(moved.but(target="/accounts/1/users")) == 200
        assert await status(Call(target="/health")) == 200


@pytest.mark.full
async def test_uvicorn_with_a_last_slash_in_its_root_that_believes_every_proxy(tmp_path):
    options = ["--root-path", "/api/", "--forwarded-allow-ips", "*"]
    app = "tests.support.apps:shop_for_one_address"
    with AppServer(
        tmp_path, app, scheme="fluxa", options=options, trusted_proxies="127.0.0.1"
    ) as server:
        for forwarded, status in (("192.0.2.7", 200), ("192.0.2.7, 198.51.100.1", 401)):
            call = signed("fluxa", target="/api/x", headers={"X-Forwarded-For": forwarded})
            assert (await over_socket(server.port, call.but(target="/x"))).status == status


@pytest.mark.full
async def test_nginx_on_a_unix_socket(tmp_path):
    app = "tests.support.apps:shop_for_one_address"
    with AppServer(
        tmp_path, app, scheme="fluxa", unix_socket=True, trusted_proxies="unix"
    ) as server:
        # Loopback has one address to come from, so the test names the client in a header.
        upstream = f"proxy_set_header X-Forwarded-For $http_x_from; proxy_pass http://unix:{server.socket_path};"
        with nginx(tmp_path, upstream) as port:
            for address, status in (("192.0.2.7", 200), ("192.0.2.8", 401)):
                call = signed("fluxa", target="/api/x", headers={"X-From": address})
                assert (await over_socket(port, call)).status == status


@pytest.mark.full
async def test_hypercorn_with_raw_headers_and_a_refused_stream_whose_body_comes_late(tmp_path):
    def start(stream, call, end):
        pseudo = {":method": "POST", ":path": call.target, ":scheme": "http", ":authority": "a"}
        client.send_headers(stream, [*pseudo.items(), *call.lines()[1:]], end_stream=end)

    async def status_on(stream):
        writer.write(client.data_to_send())
        while data := await reader.read(65536):
            for event in client.receive_data(data):
                if isinstance(event, h2.events.ResponseReceived) and event.stream_id == stream:
                    return int(dict(event.headers)[b":status"])
        return None

    (tmp_path / "raw.toml").write_text("h11_pass_raw_headers = true")
    options = {"server": "hypercorn", "options": ["--config", "raw.toml"]}
    with AppServer(tmp_path, SHOP, scheme="fluxa", **options) as server:
        assert httpx.get(f"{server.url}/items", auth=AUTH, timeout=30).status_code == 200
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        client = h2.connection.H2Connection()
        client.initiate_connection()
        start(1, signed("fluxa", "POST", "/slow?seconds=1"), True)
        start(3, Call("POST", body=b"late"), False)
        assert await status_on(3) == 401
        await asyncio.sleep(0.2)
        client.send_data(3, b"late", end_stream=True)
        assert await status_on(1) == 200
        writer.close()


@pytest.mark.full
async def test_a_handler_outlives_its_client_on_gunicorn(tmp_path):
    def attempt():
        return signed("fluxa", "POST", "/slow?seconds=5", headers={"Idempotency-Key": "k"})

    async def settled():
        await asyncio.sleep(1)
        answer = await over_socket(server.port, attempt())
        return b"in_progress" not in answer.body and answer

    with AppServer(tmp_path, SHOP, server="gunicorn", scheme="fluxa") as server:
        _, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(attempt().raw())
        await eventually(lambda: asyncio.sleep(0, server.runs()))
        writer.close()
        assert ((await eventually(settled, 30)).status, server.runs()) == (200, ["slow"])


async def test_a_body_that_the_server_loses_to_an_upgrade_is_no_bad_signature(server):
    call = signed("fluxa", "POST", "/upgrading", b"{}").with_header("Upgrade", "h2c")
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    writer.write(call.with_header("Connection", "Upgrade").raw())
    answer = await reader.readuntil(b"}")
    writer.close()
    assert answer.startswith(b"HTTP/1.1 200") or b"Upgrade header" in answer


async def test_another_spelling_of_a_path_passes_only_behind_a_proxy(server):
    call = signed("fluxa", target="/ann%40example.test").but(target="/ann@example.test")
    assert (await over_socket(server.port, call)).code == "bad_signature"
    forwarded = call.with_header("X-Forwarded-For", "192.0.2.1")
    assert (await over_socket(server.port, forwarded)).status == 200
