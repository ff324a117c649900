import asyncio
from dataclasses import replace

import pytest
from fastapi import FastAPI
from starlette.responses import FileResponse, RedirectResponse, StreamingResponse

from signgate import SignatureMiddleware, StoreUnavailableError
from signgate.testing import signing_client
from tests.support.calls import KEY, Answer, Guarded, chunk, eventually, receiving, respond

HEADERS = {"Idempotency-Key": "order-1"}


async def attempt(api, method="POST", target="/pay", body=b"{}", **options):
    """Signed afresh, as a retry is."""
    api.clock.advance(1)
    return await api.call(method, target, body, HEADERS, **options)


def pay(api):
    return api.sign("POST", "/pay", b"{}", HEADERS)


async def test_a_retry_gets_the_first_response_for_a_day(store):
    async def handler(scope, receive, send):
        await respond(send, 201, b"\xff\n%d" % len(api.runs), [(b"location", b"/caf\xe9")])

    api = Guarded(handler=handler, **store)
    first = await attempt(api)
    api.clock.advance(86_390)
    retry = await attempt(api)
    assert (retry.status, retry.body, retry.headers["location"]) == (201, b"\xff\n1", "/café")
    assert retry.headers["idempotent-replayed"] == "true"
    assert "idempotent-replayed" not in first.headers
    assert retry.headers["x-request-id"] != first.headers["x-request-id"]
    api.clock.advance(10)
    assert (await attempt(api)).body == b"\xff\n2"


@pytest.mark.parametrize(
    "change", [{"method": "PUT"}, {"target": "/b"}, {"target": "/pay?a"}, {"body": b"[]"}]
)
@pytest.mark.parametrize(("scheme", "status"), [("ripllo", 422), ("fwallet", 409)])
async def test_another_request_under_the_same_key_is_a_conflict(change, scheme, status):
    api = Guarded(scheme)
    await attempt(api)
    answer = await attempt(api, **change)
    assert (answer.status, answer.code) == (status, "IDEMPOTENCY_CONFLICT")


async def test_no_one_gets_anothers_response(store):
    partner = replace(KEY, id="partner", scopes=["ripllo:platform:admin"])
    api = Guarded("ripllo", keys=[KEY, partner], **store)
    callers = [{}, {"key": partner}, {"key": partner, "on_behalf_of": "acc_2"}]
    for _ in range(2):
        assert [(await attempt(api, **caller)).body for caller in callers] == [b"1", b"2", b"3"]


async def test_required_by_route_and_the_switch():
    api = Guarded(require_idempotency_key=["POST /pay"], idempotency=False)
    missing = await api.call("POST", "/pay")
    assert (missing.status, missing.code) == (400, "idempotency_key_required")
    assert (await api.call("POST", "/other")).status == 200
    assert [(await attempt(api)).body for _ in range(2)] == [b"2", b"3"]


async def test_reads_are_not_recorded():
    api = Guarded()
    assert [(await attempt(api, "GET")).body for _ in range(2)] == [b"1", b"2"]


@pytest.mark.parametrize(
    ("status", "runs"), [(204, 1), (400, 1), (503, 1), (401, 2), (403, 2), (429, 2)]
)
async def test_which_statuses_are_recorded(status, runs, store):
    api = Guarded(handler=lambda scope, receive, send: respond(send, status), **store)
    assert [(await attempt(api)).status for _ in range(2)] == [status, status]
    assert len(api.runs) == runs


@pytest.mark.parametrize(("started", "status"), [(False, 500), (True, 409)])
async def test_an_exception_is_recorded(started, status):
    async def handler(scope, receive, send):
        if started:
            await send({"type": "http.response.start", "status": 200})
        raise ZeroDivisionError

    api = Guarded(handler=handler)
    with pytest.raises(ZeroDivisionError):
        await attempt(api)
    assert (await attempt(api)).status == status
    assert len(api.runs) == 1


async def test_a_running_handler_keeps_its_lease_and_an_interrupted_one_loses_it(store):
    api = Guarded(handler=lambda *_: asyncio.Future(), idempotency_lease=0.3, **store)
    first = asyncio.create_task(attempt(api))
    await eventually(lambda: asyncio.sleep(0, api.runs))

    async def retry_says(code):
        return (
            await api.call("POST", "/pay", b"{}", HEADERS, clock=lambda: next(stamps))
        ).code == code

    stamps = iter(range(int(api.clock()) - 290, int(api.clock())))
    api.clock.advance(5)
    await eventually(lambda: retry_says("idempotency_in_progress"))
    assert (await api.call("POST", "/pay", b"{}", HEADERS)).headers["retry-after"] == "1"
    first.cancel()
    await eventually(lambda: retry_says("idempotency_outcome_unknown"))
    assert len(api.runs) == 1


async def test_a_response_streams_and_is_on_record_before_its_last_byte():
    seen = []

    async def handler(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"a", "more_body": True})
        assert seen == [None, b"a"]
        await send({"type": "http.response.body", "body": b"b"})

    async def client(message):
        seen.append(message.get("body"))
        if message.get("body") == b"b":
            seen.append((await attempt(api)).body)

    api = Guarded(handler=handler)
    await api.app(pay(api).scope(), receiving(chunk(b"{}")), client)
    assert seen == [None, b"a", b"b", b"ab"]


async def test_a_response_too_large_to_keep_is_not_run_again(store):
    api = Guarded(
        handler=lambda _, __, send: respond(send, 201, b"x" * 11), idempotency_max_bytes=10, **store
    )
    assert (await attempt(api)).body == b"x" * 11
    retry = await attempt(api)
    assert (retry.status, retry.code) == (409, "idempotency_response_unavailable")
    assert "answered 201" in retry.message
    assert len(api.runs) == 1


def streaming(count):
    async def pieces():
        for _ in range(count):
            await asyncio.sleep(0.01)
            yield b"x"

    return lambda scope, receive, send: StreamingResponse(pieces())(scope, receive, send)


async def test_a_disconnect_does_not_lose_the_record():
    api = Guarded(handler=streaming(3))
    await api.send(pay(api), receiving(chunk(b"{}"), {"type": "http.disconnect"}))
    assert (await attempt(api)).body == b"xxx"


async def test_nor_does_a_server_that_raises_on_send():
    async def closed(message):
        raise OSError

    api = Guarded(handler=streaming(3))
    await api.app(pay(api).scope(asgi={"spec_version": "2.4"}), receiving(chunk(b"{}")), closed)
    assert (await attempt(api)).body == b"xxx"


async def test_an_endless_stream_still_learns_of_the_disconnect():
    api = Guarded(handler=streaming(10**9), idempotency_lease=0.05)
    await api.send(pay(api), receiving(chunk(b"{}"), {"type": "http.disconnect"}))
    assert "cut short" in (await attempt(api)).message


async def test_and_so_does_a_handler_that_waits_for_it():
    async def handler(scope, receive, send):
        while (await receive())["type"] != "http.disconnect":
            pass
        await respond(send, body=b"gave up")

    api = Guarded(handler=handler, idempotency_lease=0.05)
    async with asyncio.timeout(15):
        await api.send(pay(api), receiving(chunk(b"{}"), {"type": "http.disconnect"}))
    assert (await attempt(api)).body == b"gave up"


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_handlers_redirect_is_recorded_but_not_the_routers(wrapped):
    app, runs = FastAPI(), []

    @app.post("/orders")
    async def order():
        runs.append(None)
        return RedirectResponse("/orders/")

    if wrapped:
        app = SignatureMiddleware(app, scheme="ripllo")
    else:
        app.add_middleware(SignatureMiddleware, scheme="ripllo")
    with signing_client(app, headers=HEADERS, follow_redirects=False) as client:
        statuses = [client.post(path).status_code for path in ("/orders/", "/orders", "/orders")]
    assert (statuses, len(runs)) == ([307] * 3, 1)


async def test_a_claim_that_lands_after_its_request_gave_up_is_given_back(store):
    api = Guarded(**store)
    real = api.app._gate.backend.store
    admit, late = real.admit, []

    async def time_out(admission):
        late.append(admission)
        raise StoreUnavailableError("slow")

    real.admit = time_out
    assert (await attempt(api)).status == 503
    real.admit = admit
    await asyncio.sleep(0.1)
    await admit(late[0])

    async def retry_runs():
        return (await attempt(api)).status == 200

    await eventually(retry_runs)
    assert len(api.runs) == 1


async def test_a_file_response_is_recorded_where_the_server_could_send_it_itself(tmp_path):
    (tmp_path / "receipt").write_bytes(b"paid")
    api = Guarded(handler=FileResponse(tmp_path / "receipt"))
    extensions = {"http.response.pathsend": {}}
    await api.app(pay(api).scope(extensions=extensions), receiving(chunk(b"{}")), Answer().send)
    assert (await attempt(api)).body == b"paid"


@pytest.mark.parametrize(
    ("scheme", "replay", "status"),
    [
        ("ripllo", None, 200),
        ("ripllo", "all", 401),
        ("fluxa", None, 401),
        ("fwallet", "writes", 401),
    ],
)
async def test_a_repeated_signature_is_answered_only_if_it_covers_the_key(
    scheme, replay, status, store
):
    api = Guarded(scheme, replay=replay, rate_limit="2/minute", **store)
    call = pay(api)
    assert [(await api.send(call)).status for _ in range(4)] == [200, status, status, status]
    assert len(api.runs) == 1
    assert (await api.call()).status == 200


async def test_a_repeated_signature_for_another_merchant_is_a_replay(store):
    partner = replace(KEY, scopes=["ripllo:platform:admin"])
    api = Guarded("ripllo", keys=[partner], **store)
    call = pay(api)
    await api.send(call.with_header("X-Ripllo-On-Behalf-Of", "acc_2"))
    assert (
        await api.send(call.with_header("X-Ripllo-On-Behalf-Of", "acc_3"))
    ).code == "REPLAYED_REQUEST"


async def test_it_holds_with_replay_protection_off():
    api = Guarded(replay="off")
    assert [(await attempt(api)).body for _ in range(2)] == [b"1", b"1"]
