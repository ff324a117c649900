"""A webhook whose sender cannot sign afresh runs until it succeeds, and then no more."""

import asyncio
from dataclasses import replace

import pytest

from signgate import Key, Scheme, preset
from tests.support.calls import KEY, Guarded, chunk, eventually, receiving, respond

BODY_ONLY = Scheme(
    name="body-only",
    headers={"X-Signature": "{signature}"},
    signed=["body"],
    unsigned=["timestamp", "method", "path"],
    query="unsigned",
)


def answering(*statuses):
    async def handler(scope, receive, send):
        status = waiting.pop(0)
        if status is None:
            raise ZeroDivisionError
        await respond(send, status, b"done")

    waiting = list(statuses)
    return handler


@pytest.mark.parametrize("scheme", ["github", BODY_ONLY], ids=["preset", "definition"])
async def test_it_runs_again_until_it_succeeds(scheme, any_store):
    api = Guarded(scheme, answering(500, 400, 302, None, 202, 200), **any_store)
    call = api.sign("POST", body=b"{}")
    assert [(await api.send(call)).status for _ in range(3)] == [500, 400, 302]
    with pytest.raises(ZeroDivisionError):
        await api.send(call)
    assert "idempotent-replayed" not in (await api.send(call)).headers
    api.clock.advance(86_000)
    copy = await api.send(call.with_header("X-GitHub-Delivery", "other"))
    assert (copy.status, copy.body, copy.headers["idempotent-replayed"]) == (202, b"done", "true")
    assert len(api.runs) == 5
    api.clock.advance(500)
    assert (await api.send(call)).status == 200


async def test_a_copy_waits_while_it_runs_and_takes_over_from_a_dead_worker(store):
    async def handler(scope, receive, send):
        await (asyncio.Future() if len(api.runs) == 1 else respond(send))

    api = Guarded("github", handler, **store)
    call = api.sign("POST", body=b"{}")
    first = asyncio.create_task(api.send(call))
    await eventually(lambda: asyncio.sleep(0, api.runs))
    copy = await api.send(call)
    assert (copy.status, copy.headers["retry-after"], len(api.runs)) == (409, "1", 1)
    api.clock.advance(31)  # The lease was not renewed meanwhile.
    assert ((await api.send(call)).status, len(api.runs)) == (200, 2)
    first.cancel()
    await asyncio.wait([first])
    await api.app.aclose()


async def test_a_response_too_large_to_keep_is_still_a_success():
    api = Guarded("github", answering(201), idempotency_max_bytes=1)
    answers = [await api.call("POST", body=b"{}") for _ in range(2)]
    assert [(one.status, one.body) for one in answers] == [(201, b"done"), (201, b"")]


@pytest.mark.parametrize(("redelivery", "runs"), [(True, 1), (False, 2)])
async def test_a_released_preset_can_opt_in_and_goes_by_the_signed_id(redelivery, runs):
    scheme = preset("standard-webhooks")
    api = Guarded(scheme.replace(redelivery=True) if redelivery else scheme)
    for _ in range(2):
        api.clock.advance(5)
        assert (await api.call("POST", headers={"webhook-id": "msg_1"})).status == 200
    assert len(api.runs) == runs
    await api.call("POST", headers={"webhook-id": "msg_2"})
    assert len(api.runs) == runs + 1


@pytest.mark.parametrize("scheme", ["github", "svix"])
async def test_each_key_has_its_own_deliveries(scheme):
    keys = [KEY, Key("next", "bmV4dA==", "acc_1"), Key("other", "b3RoZXI=", "acc_2")]
    api = Guarded(scheme, keys=keys)
    for key in keys * 2:
        api.clock.advance(1)
        assert (await api.call("POST", headers={"svix-id": "msg_1"}, key=key)).status == 200
    assert [one.key_id for one in api.runs] == [key.id for key in keys]


async def test_a_delivery_signed_with_two_keys_cannot_run_once_under_each(any_store):
    keys = [KEY, Key("next", "bmV4dA==", "acc_1")]
    api = Guarded("svix", answering(500, 200), keys=keys, **any_store)
    old, new = (api.sign("POST", headers={"svix-id": "msg_1"}, key=key) for key in keys)
    statuses = [(await api.send(call)).status for call in (old, new, old, new, old)]
    assert (statuses, len(api.runs)) == ([500, 401, 200, 401, 200], 2)


async def test_the_record_outlasts_the_signature_whatever_the_ttl():
    api = Guarded("slack", idempotency_ttl=1, idempotency_lease=1, idempotency=False)
    call = api.sign("POST")
    await api.send(call)
    api.clock.advance(299)
    assert ((await api.send(call)).status, len(api.runs)) == (200, 1)


async def test_a_limited_delivery_is_not_lost(any_store):
    api = Guarded("github", keys=[replace(KEY, rate_limit="1/minute")], **any_store)
    assert [(await api.call("POST", body=body)).status for body in (b"1", b"2")] == [200, 429]
    api.clock.advance(61)
    assert ((await api.call("POST", body=b"2")).status, len(api.runs)) == (200, 2)


async def test_a_success_is_recorded_though_its_sender_has_left():
    async def handler(scope, receive, send):
        await receive()
        leaving = asyncio.create_task(receive())  # Django stops a view when this ends.
        await asyncio.sleep(0.01)
        assert not leaving.done()
        await respond(send, body=b"done")
        await leaving

    async def closed(message):
        raise OSError

    api = Guarded("github", handler)
    call = api.sign("POST", body=b"{}")
    await api.app(call.scope(), receiving(chunk(call.body), {"type": "http.disconnect"}), closed)
    assert ((await api.send(call)).body, len(api.runs)) == (b"done", 1)


@pytest.mark.parametrize("turns", range(12))
async def test_a_delivery_that_is_cancelled_at_any_moment_can_come_again_at_once(turns):
    async def is_accepted():
        return (await api.send(call)).status == 200

    api = Guarded("github")
    api.app._gate.concurrency._inside = 100  # As under load.
    call = api.sign("POST", body=b"{}")
    first = asyncio.create_task(api.send(call))
    for _ in range(turns):
        await asyncio.sleep(0)
    first.cancel()
    await asyncio.wait([first])
    await eventually(is_accepted, 3)
    assert len(api.runs) == 1
