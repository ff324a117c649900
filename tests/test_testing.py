"""`signgate.testing`."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest
from fastapi import FastAPI, Request, WebSocket
from starlette.testclient import TestClient

from signgate import ConfigurationError, SignatureMiddleware, preset
from signgate.fastapi import Auth, get_auth
from signgate.schemes.presets import PRESET_NAMES
from signgate.testing import Clock, async_signing_client, make_context, make_key, signing_client
from tests.conftest import MASTER_KEY
from tests.fastapi.scoped import scoped_app


@pytest.mark.parametrize("scheme", PRESET_NAMES)
def test_a_signing_client_needs_none_of_productions_store(scheme, redis_server):
    store = {"store_url": redis_server.url, "master_key": MASTER_KEY, "redis_prefix": f"t-{scheme}"}
    app = scoped_app(scheme=scheme, authorities=["api.test"], **store)
    event = {"notificationItems": [{}]}  # Adyen signs each item of a delivery.
    with signing_client(app, scopes=["write"]) as client:
        assert client.post("/v1/pay/1", json=event).json() == "acc_test"
        assert client.post("/v1/pay/1", auth=None).status_code == 401
    assert redis_server.client.keys(f"t-{scheme}:*") == []
    url, headers, body = client.signer.sign_request(
        "POST",
        f"{client.base_url}/v1/pay/2",
        json.dumps(event).encode(),
        {"Content-Type": "application/json"},
    )
    assert TestClient(app).post(url, headers=headers, content=body).status_code == 401


def test_the_clock_moves_and_partners_act():
    clock, partner = Clock(), make_key(scopes=["write", "ripllo:platform:admin"])
    app = SignatureMiddleware(scoped_app(), scheme="ripllo", rate_limit="1/minute")
    with signing_client(app, key=partner, on_behalf_of="acc_9", clock=clock) as client:
        assert client.post("/v1/pay/1").json() == "acc_9"
        assert client.post("/v1/pay/2").status_code == 429
        clock.advance(60)
        assert client.post("/v1/pay/2").status_code == 200


def test_a_ready_context_for_dependency_overrides():
    app = scoped_app()
    app.dependency_overrides[get_auth] = lambda: make_context(account_id="acc_7", scopes=["write"])
    assert TestClient(app).post("/v1/pay/1").json() == "acc_7"
    app.dependency_overrides[get_auth] = lambda: make_context(scopes="overwrite")
    assert TestClient(app).post("/v1/pay/1").status_code == 403


def test_like_requests_are_no_replays_and_no_master_key_is_needed():
    app = scoped_app(scheme="vaults", store_url="redis://127.0.0.1:1")
    with signing_client(app, scopes=["write"], scheme=preset("vaults")) as client:
        headers = client.signer.sign("POST", "/v1/pay/2")
        copies = [client.post("/v1/pay/2", headers=headers, auth=None) for _ in range(2)]
        assert [copy.status_code for copy in copies] == [200, 401]
        assert [client.post("/v1/pay/1").status_code for _ in range(120)] == [200] * 119 + [429]


def test_a_websocket_handshake_is_signed_for_the_servers_authority():
    app = scoped_app(scheme="rfc9421", authorities=["api.test"])

    @app.websocket("/socket")
    async def socket(websocket: WebSocket):
        await websocket.accept()
        await websocket.send_text(websocket.auth.account_id)

    with signing_client(app) as client, client.websocket_connect("/socket") as connection:
        assert connection.receive_text() == "acc_test"


def test_a_signing_client_finds_the_middleware_of_a_mounted_app():
    outer = FastAPI()
    outer.mount("/api", scoped_app(scheme="fluxa"))
    with signing_client(outer, scopes=["write"]) as client:
        assert client.post("/api/v1/pay/1").json() == "acc_test"


async def test_the_async_client_runs_the_app_on_the_tests_own_loop():
    @asynccontextmanager
    async def lifespan(app):
        yield {"loop": asyncio.get_running_loop()}
        events.append("shutdown")

    events, app = [], FastAPI(lifespan=lifespan)
    app.add_middleware(
        SignatureMiddleware,
        scheme="rfc9421",
        authorities=["api.test"],
        store_url="redis://127.0.0.1:1",
    )

    @app.post("/pay")
    async def pay(request: Request, auth: Auth):
        events.append(request.state.loop)
        return auth.scopes

    async with async_signing_client(app, scopes=["pay"]) as client:
        assert (await client.post("/pay", json={})).json() == ["pay"]
        assert (await client.post("/pay", auth=None)).status_code == 401
    assert events == [asyncio.get_running_loop(), "shutdown"]


async def test_the_async_client_may_repeat_itself_but_not_replay():
    app = FastAPI()
    app.post("/pay")(lambda: "paid")
    async with async_signing_client(
        SignatureMiddleware(app, scheme="fluxa"), clock=Clock()
    ) as client:
        answers = [await client.post("/pay") for _ in range(2)]
        answers.append(await client.send(answers[0].request, auth=None))
    assert [one.status_code for one in answers] == [200, 200, 401]


async def test_the_async_client_names_a_wrong_option():
    app = FastAPI()
    app.add_middleware(SignatureMiddleware, scheme="riplo")
    with pytest.raises(ConfigurationError, match="ripllo"):
        await async_signing_client(app).__aenter__()
