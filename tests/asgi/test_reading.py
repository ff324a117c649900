"""A request is read as its server or adapter meant it."""

import asyncio
import json
from dataclasses import replace
from urllib.parse import unquote

import pytest
from fastapi import FastAPI
from mangum import Mangum

from signgate import SignatureMiddleware
from signgate.logs import writer
from tests.support.calls import KEY, Call, Guarded, signed


@pytest.mark.parametrize(
    ("root", "received", "signed_as"),
    [
        ("/api/", "/api//x", "/api/x"),
        ("/", "//x", "/x"),
        ("/api/", "/api/x", "/api/x"),
        ("/api/", "/x", "/api/x"),
    ],
)
async def test_a_root_path_that_ends_in_a_slash(root, received, signed_as):
    api = Guarded()
    assert (
        await api.send(api.sign(target=signed_as).but(target=received), root_path=root)
    ).status == 200


@pytest.mark.parametrize(
    "form",
    [
        lambda lines: [(name.title(), value) for name, value in lines],
        lambda lines: [[name.upper(), value] for name, value in lines],
        lambda lines: tuple(lines),
        lambda lines: (line for line in lines),
    ],
)
async def test_headers_in_any_form(form):
    api = Guarded()
    call = api.sign("POST", body=b"{}")
    twice = call.but(extra_lines=[("X-Signature", "00")])
    assert (await api.send(twice, headers=form(twice.lines()))).status == 401
    assert (await api.send(call, headers=form(call.lines()))).status == 200


@pytest.mark.parametrize("raw", ["dropped", "decoded"])
@pytest.mark.parametrize(
    "path",
    [
        "/u/ann%40example.test",
        "/u/ann@example.test",
        "/u/a%20%C3%A9",
        "/u/it's%2B",
        "/u/a%3Fb",
        "/u/a%2520b",
        "/u/[1]",
    ],
)
async def test_an_adapter_that_loses_the_clients_escapes(path, raw):
    api = Guarded()
    raw_path = None if raw == "dropped" else unquote(path).encode()
    assert (await api.send(api.sign(target=path), raw_path=raw_path)).status == 200


@pytest.mark.parametrize(
    ("signed_as", "seen"), [("/a", "/a?b"), ("/a%2Fb", "/a/b"), ("/a%40", "/a%40")]
)
async def test_no_spelling_stands_for_another_path(signed_as, seen):
    api = Guarded()
    for raw in (None, seen.encode()):
        assert (await api.send(api.sign(target=signed_as), path=seen, raw_path=raw)).status == 401


async def test_a_raw_path_that_kept_its_escapes_is_believed():
    api = Guarded()
    assert (await api.send(api.sign(target="/a@b").but(target="/a%40b"))).status == 401


def lambda_event(kind, call, query):
    path, _, raw_query = call.target.partition("?")
    headers = {name.decode(): value.decode() for name, value in call.lines()}
    common = {
        "headers": headers,
        "body": call.body.decode(),
        "path": path,
        "httpMethod": call.method,
    }
    if kind == "http api":
        context = {"http": {"method": call.method, "path": path, "sourceIp": "192.0.2.1"}}
        return common | {"version": "2.0", "requestContext": context, "rawQueryString": raw_query}
    common["queryStringParameters"] = query
    if kind == "rest api":
        return common | {"resource": "/", "requestContext": {}}
    return common | {"requestContext": {"elb": {}}}


@pytest.fixture
def lambda_loop():
    asyncio.set_event_loop(loop := asyncio.new_event_loop())
    yield
    loop.run_until_complete(loop.shutdown_asyncgens())
    loop.close()
    asyncio.set_event_loop(None)


def on_mangum(**options):
    app = FastAPI()
    app.post("/users/{name}")(lambda name, q="": [name, q])
    app.add_middleware(SignatureMiddleware, scheme="fluxa", keys=[KEY], **options)
    return Mangum(app)


@pytest.mark.parametrize("kind", ["http api", "rest api", "load balancer"])
def test_mangum(kind, lambda_loop):
    call = signed("fluxa", "POST", "/users/ann%40example.test?z=1&q=a%20b", b"{}")
    event, handler = lambda_event(kind, call, {"q": "a b", "z": "1"}), on_mangum()
    assert json.loads(handler(event, {})["body"]) == ["ann@example.test", "a b"]
    assert handler(event, {})["statusCode"] == 401


def test_mangum_does_not_wait_for_the_request_log(lambda_loop, monkeypatch, cli):
    monkeypatch.setattr(writer, "FLUSH_SECONDS", 3600)
    handler = on_mangum(request_log=True, store_timeout=3600)
    for number in range(2):
        handler(lambda_event("http api", Call("POST", f"/users/{number}"), {}), {})
    assert cli("logs").stdout.count("/users/") == 2


@pytest.mark.parametrize(
    ("trusted", "peer", "forwarded", "status"),
    [
        ("10.0.0.0/8", "192.0.2.7", "192.0.2.7, 198.51.100.1", 401),
        ("10.0.0.0/8", "192.0.2.7", "192.0.2.7:+1, 198.51.100.1", 401),
        ("10.0.0.0/8", "192.0.2.7%" + "x" * 99, "192.0.2.7%" + "x" * 99 + ", 198.51.100.1", 401),
        ("10.0.0.0/8", "198.51.100.1", "198.51.100.1, 192.0.2.7", 401),
        ("10.0.0.0/8", "192.0.2.7", "192.0.2.7, 10.0.0.2", 200),
        ("10.0.0.0/8", "192.0.2.7", "172.16.0.1", 200),
        ("10.0.0.0/8", None, "192.0.2.7", 401),
        ("unix", None, "192.0.2.7", 200),
        ("unix", "", "192.0.2.7", 200),
        ("unix", None, "192.0.2.7, 198.51.100.1", 401),
        ("unix", None, "", 401),
        ("unix", "198.51.100.1", "192.0.2.7", 401),
        ("unix,10.0.0.1", None, "192.0.2.7, 10.0.0.1", 200),
    ],
)
async def test_the_clients_address(trusted, peer, forwarded, status):
    api = Guarded(keys=[replace(KEY, allowed_ips=["192.0.2.7"])], trusted_proxies=trusted)
    call = api.sign().with_header("X-Forwarded-For", forwarded)
    assert (await api.send(call, client=None if peer is None else (peer, 0))).status == status


async def test_only_so_many_forwarded_addresses_are_read():
    api = Guarded(keys=[replace(KEY, allowed_ips=["192.0.2.7"])], trusted_proxies="127.0.0.1")
    for proxies, status in ((31, 200), (33, 401)):
        call = api.sign().with_header("X-Forwarded-For", "192.0.2.7" + ", 127.0.0.1" * proxies)
        assert (await api.send(call)).status == status
