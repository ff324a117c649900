"""`enforce=False`: everything reaches the app as it came, and the operator is told."""

import asyncio
import hashlib
import json
from dataclasses import replace

import pytest
from fastapi import FastAPI

from signgate import Key, SignatureMiddleware
from signgate.fastapi import Auth, OptionalAuth
from tests.support.calls import KEY, Call, Guarded, chunk, receiving, respond, send_to, signed
from tests.support.servers import free_port


async def echo(scope, receive, send):
    digest, more = hashlib.sha256(), True
    while more:
        message = await receive()
        digest.update(message.get("body", message["type"].encode()))
        more = message.get("more_body")
    await respond(send, 201, digest.digest(), [(b"x-app", b"1")])


@pytest.fixture
def reasons(caplog):
    caplog.set_level("INFO", "signgate.audit")
    return lambda: [one.reason for one in caplog.records if one.name == "signgate.audit"]


async def test_each_request_reaches_the_app_and_is_reported(store, reasons, caplog, cli):
    api = Guarded(
        handler=echo,
        enforce=False,
        rate_limit="2/minute",
        require_idempotency_key=["/strict"],
        request_log=True,
        **store,
    )
    good = api.sign("POST", body=b"a", headers={"Idempotency-Key": "k"})
    strict = api.sign("POST", "/strict", b"a")
    calls = [
        (good, None, True),
        (good, "replayed_request", False),
        (Call("POST", body=b"a"), "missing_auth", False),
        (good.but(body=b"b"), "bad_signature", False),
        (strict, "idempotency_key_required", True),
        (strict, "idempotency_key_required", False),
        (api.sign("POST", "/b", b"a", {"Idempotency-Key": "k"}), "rate_limited", True),
    ]
    for call, _, has_context in calls:
        answer = await api.send(call)
        assert (answer.status, answer.headers) == (201, {"x-app": "1"})
        assert answer.body == hashlib.sha256(call.body).digest()
        assert (api.runs[-1] is not None) == has_context
    await api.app.aclose()
    assert reasons() == [reason for _, reason, _ in calls]
    warnings = [one.getMessage() for one in caplog.records if one.levelname == "WARNING"]
    assert "NOTHING IS ENFORCED" in warnings[0]
    assert warnings[1].endswith("would have refused: 1 replayed_request")
    assert len(warnings) == 3
    logged = await asyncio.to_thread(cli, "logs", "--json", request_log_days=3000, **store)
    assert {(one["enforced"], one["status"]) for one in json.loads(logged.stdout)} == {(False, 201)}


async def test_a_retry_runs_again():
    api = Guarded("ripllo", enforce=False)
    for _ in range(2):
        api.clock.advance(1)
        await api.call("POST", headers={"Idempotency-Key": "k"})
    assert [one.key_id for one in api.runs] == [KEY.id] * 2


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(("limit", "piece"), [(10, 7), (2**21, 2**19 + 1), (2**20, 2**22)])
async def test_a_body_past_the_limit_arrives_whole(limit, piece, declared, reasons):
    api = Guarded(handler=echo, enforce=False, max_body_bytes=limit)
    pieces = [bytes([number]) * piece for number in range(6)]
    call = api.sign("POST", body=b"".join(pieces))
    call = call if declared else call.with_header("Transfer-Encoding", "chunked")
    answer = await api.send(call, receiving(*[chunk(one, one is not pieces[-1]) for one in pieces]))
    assert (answer.body, reasons()) == (hashlib.sha256(call.body).digest(), ["body_too_large"])


async def test_so_does_a_slow_one_and_one_with_no_room_on_disk(reasons, monkeypatch):
    api = Guarded(handler=echo, enforce=False, body_timeout=0.02)
    slow = receiving(chunk(b"a", True), lambda: asyncio.sleep(5), chunk(b"b"))
    assert (await api.send(api.sign("POST", body=b"ab"), slow)).body == hashlib.sha256(
        b"ab"
    ).digest()
    monkeypatch.setattr("tempfile.tempdir", "no-such-folder")
    call = api.sign("POST", body=bytes(2**21) + b"end")
    answer = await api.send(call, receiving(chunk(bytes(2**21), True), chunk(b"end")))
    assert answer.body == hashlib.sha256(call.body).digest()
    assert reasons() == ["body_timeout", "store_unavailable"]


async def test_the_app_learns_of_a_disconnect_mid_body():
    api = Guarded(handler=echo, enforce=False)
    cut_off = receiving(chunk(b"a", True), {"type": "http.disconnect"})
    answer = await api.send(api.sign("POST", body=b"ab"), cut_off)
    assert answer.body == hashlib.sha256(b"ahttp.disconnect").digest()


@pytest.mark.parametrize("keys", [[KEY], None])
async def test_with_the_store_down(keys, reasons):
    url = f"redis://127.0.0.1:{free_port()}"
    api = Guarded(handler=echo, enforce=False, store_url=url, keys=keys, master_key="11" * 32)
    assert (await api.call("POST", body=b"a")).body == hashlib.sha256(b"a").digest()
    assert (reasons(), api.runs[0] is not None) == (["store_unavailable"], bool(keys))


async def test_auth_still_refuses_anyone_who_is_not_verified():
    app = FastAPI()

    @app.post("/strict")
    async def strict(auth: Auth):
        return auth.key_id

    @app.post("/lenient")
    async def lenient(auth: OptionalAuth):
        return auth and auth.key_id

    keys = [KEY, replace(KEY, id="gone", status="revoked")]
    app = SignatureMiddleware(app, scheme="ripllo", keys=keys, store_url="memory://", enforce=False)
    good = signed("ripllo", "POST", "/strict")
    assert (await send_to(app, good)).json == KEY.id
    refused = {
        "REPLAYED_REQUEST": good,
        "AUTH_REQUIRED": Call("POST", "/strict"),
        "BAD_SIGNATURE": signed("ripllo", "POST", "/strict", key=Key(KEY.id, "wrong")),
        "REVOKED_KEY": signed("ripllo", "POST", "/strict", key=keys[1]),
        "FORBIDDEN_ONBEHALF": signed("ripllo", "POST", "/strict", b"1", on_behalf_of="acc_2"),
    }
    assert [(await send_to(app, call)).code for call in refused.values()] == list(refused)
    assert (await send_to(app, good.but(target="/lenient"))).json is None


async def test_what_the_apps_own_check_has_set_stays():
    api = Guarded(enforce=False)
    await api.send(api.sign(), auth="theirs")
    assert api.runs == ["theirs"]


def test_doctor_says_so(cli):
    assert "NOTHING IS ENFORCED" in cli("doctor", enforce="false").stdout


async def test_a_request_that_goes_stale_while_it_uploads_has_no_context(reasons):
    async def dawdle():
        api.clock.advance(301)

    api = Guarded(enforce=False)
    await api.send(api.sign("POST"), receiving(dawdle, chunk(b"")))
    assert (api.runs, reasons()) == ([None], ["stale_request"])
