"""A response is repeated to the same request, in a form that fits it, and to no other."""

import asyncio
import gzip
import random
from contextvars import ContextVar
from itertools import pairwise

import pytest
from fastapi import FastAPI
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.gzip import GZipMiddleware

from signgate import KeyManager, SignatureMiddleware, preset
from signgate.idempotency.sameness import _hash_parts
from signgate.testing import signing_client
from tests.support.calls import KEY, Guarded, chunk, eventually, receiving, respond

ONCE = {"Idempotency-Key": "order-1"}
TENANTS = preset("fulkruma").replace(signed=[*preset("fulkruma").signed, "header:X-Tenant"])


async def attempt(api, target="/pay", body=b"{}", **headers):
    api.clock.advance(1)
    return await api.call(
        "POST", target, body, ONCE | {n.replace("_", "-"): v for n, v in headers.items()}
    )


@pytest.mark.parametrize(
    ("scheme", "header"),
    [
        ("fwallet", "X_FWallet_Actor_Id"),
        ("fwallet", "X_FWallet_Actor_Type"),
        (TENANTS, "X_Tenant"),
        ("rfc9421", "Host"),
    ],
)
async def test_whoever_else_is_signed_as_acting_gets_a_conflict(scheme, header, store):
    api = Guarded(scheme, authorities=["alice", "bob"], **store)
    answers = [await attempt(api, **{header: name}) for name in ("alice", "bob", "alice")]
    assert answers[1].code.lower() == "idempotency_conflict"
    assert (answers[0].body, answers[2].body, len(api.runs)) == (b"1", b"1", 1)


async def test_a_key_that_has_lost_a_scope_gets_no_record(store):
    api = Guarded(keys=None, **store)
    keys = KeyManager._using(api.app._gate.backend, "test")
    await keys.add([KEY])
    await attempt(api)
    await keys.edit(KEY.id, scopes=["read", "other"])
    refused = await attempt(api)
    assert (refused.status, refused.code) == (403, "insufficient_scope")
    await keys.edit(KEY.id, scopes=["write", "read", "other"])
    assert ((await attempt(api)).body, len(api.runs)) == (b"1", 1)


@pytest.mark.parametrize(
    ("scheme", "status"), [("fluxa", 200), ("fwallet", 200), ("fulkruma", 422)]
)
async def test_a_reordered_query_is_the_same_where_the_scheme_sorts_it(scheme, status):
    api = Guarded(scheme)
    await attempt(api, "/pay?a=1&b=2")
    assert ((await attempt(api, "/pay?b=2&a=1")).status, len(api.runs)) == (status, 1)


@pytest.mark.parametrize("size", [10, 2**21])
async def test_an_upload_with_a_new_boundary_is_the_same(size):
    def upload(boundary, content):
        body = b"--%b\r\nContent-Disposition: form-data; name=f\r\n\r\n%b\r\n--%b--\r\n"
        kind = f'multipart/form-data; Boundary="{boundary}"'
        return attempt(
            api, body=body % (boundary.encode(), content, boundary.encode()), Content_Type=kind
        )

    api = Guarded()
    assert [(await upload(one, b"x" * size)).body for one in ("first", "the-second")] == [
        b"1",
        b"1",
    ]
    assert (await upload("first", b"x" * size + b"y")).code == "idempotency_conflict"


def test_the_hash_of_an_upload_does_not_depend_on_its_chunks():
    rng = random.Random(1)
    for _ in range(300):
        data = bytes(rng.choices(b"--ab", k=30))
        cuts = [0, *sorted(rng.sample(range(30), 8)), 30]
        chunks = [data[start:end] for start, end in pairwise(cuts)]
        assert _hash_parts(chunks, b"--a") == _hash_parts([data], b"--a")


def test_what_was_negotiated_is_made_right_for_the_retry():
    app = FastAPI()
    app.post("/pay")(lambda: "x" * 2000)
    app.add_middleware(GZipMiddleware)
    app.add_middleware(CORSMiddleware, allow_origins=["https://a.test", "https://b.test"])
    app.add_middleware(SignatureMiddleware, scheme="ripllo")
    with signing_client(app, headers=ONCE) as client:
        for accepted, origin, expected in [
            ("gzip", "https://a.test", ("gzip", "https://a.test")),
            ("identity", "https://b.test", (None, "https://b.test")),
            ("br, gzip;q=0.0", "https://c.test", (None, None)),
            ("*;q=0.5", "https://a.test", ("gzip", "https://a.test")),
        ]:
            answer = client.post("/pay", headers={"Accept-Encoding": accepted, "Origin": origin})
            headers = answer.headers
            assert (
                headers.get("content-encoding"),
                headers.get("access-control-allow-origin"),
            ) == expected
            assert answer.json() == "x" * 2000
            assert (headers["content-length"] == "2002") == (expected[0] is None)
        assert headers["idempotent-replayed"] == "true"


async def test_a_coding_that_cannot_be_undone_is_not_sent_to_a_client_that_cannot_read_it():
    headers = [(b"content-encoding", b"exotic")]
    api = Guarded(handler=lambda _, __, send: respond(send, 200, gzip.compress(b"a"), headers))
    await attempt(api, Accept_Encoding="exotic")
    assert "Accept-Encoding" in (await attempt(api)).message
    assert (await attempt(api, Accept_Encoding="exotic")).status == 200


def test_a_mounted_apps_redirect_for_a_slash_is_not_recorded():
    app, shop = FastAPI(), FastAPI()
    shop.post("/orders")(lambda: "made")
    app.mount("/shop", GZipMiddleware(shop))
    app.add_middleware(SignatureMiddleware, scheme="ripllo")
    with signing_client(app, headers=ONCE) as client:
        assert client.post("/shop/orders/").json() == "made"


@pytest.mark.parametrize(("client_left", "outcome"), [(True, 200), (False, 409)])
async def test_a_cancelled_handler_gets_its_lease_if_its_client_has_left(client_left, outcome):
    async def handler(scope, receive, send):
        await asyncio.sleep(0.01 if client_left else 60)
        await may_finish.wait()
        await respond(send, body=b"paid")

    may_finish, api = asyncio.Event(), Guarded(handler=handler)
    receive = receiving(chunk(b"{}"), *[{"type": "http.disconnect"}] * client_left)
    first = asyncio.create_task(api.send(api.sign("POST", "/pay", b"{}", ONCE), receive))
    await eventually(lambda: asyncio.sleep(0, api.runs))
    first.cancel()
    asyncio.get_running_loop().call_later(0.05, may_finish.set)
    await asyncio.wait([first])
    assert (first.cancelled(), (await attempt(api)).status, len(api.runs)) == (True, outcome, 1)


async def test_context_variables_pass_in_and_out_of_a_recorded_handler():
    async def handler(scope, receive, send):
        variable.set(variable.get() + " and back")
        await respond(send)

    (variable := ContextVar("trace")).set("there")
    await attempt(Guarded(handler=handler))
    assert variable.get() == "there and back"
