"""Routes that demand more than the rest cannot be escaped by respelling the path."""

from dataclasses import replace

import pytest
from fastapi import FastAPI

from signgate import SignatureMiddleware
from tests.support.calls import KEY, Guarded, send_to, signed

KEYS = [replace(KEY, scheme="fluxa"), replace(KEY, id="hook", scheme="stripe")]
RESPELT = ["/admin/pay%0A", "/admin/pay/", "//admin/pay", "/admin//pay", "/x/../admin/pay"]


@pytest.mark.parametrize("target", RESPELT)
async def test_a_routes_own_scheme(target):
    api = Guarded(scheme_routes={"/admin/pay": "stripe"}, keys=KEYS)
    assert (await api.call("POST", target)).code == "malformed_request"
    assert (await api.call("POST", target.replace("pay", "other"))).status == 200


@pytest.mark.parametrize("target", RESPELT)
async def test_a_required_idempotency_key(target):
    api = Guarded(require_idempotency_key=["POST /admin/pay"])
    assert (await api.call("POST", target)).code == "idempotency_key_required"


async def test_head_does_not_escape_a_pattern_for_get():
    api = Guarded(scheme_routes={"GET /report": "stripe"}, keys=KEYS)
    assert (await api.call("HEAD", "/report")).status == 400


@pytest.mark.parametrize("pattern", ["/hooks/*", "/hooks/stripe/"])
async def test_a_route_may_end_in_a_slash(pattern):
    api = Guarded(scheme_routes={pattern: "stripe"}, keys=KEYS)
    assert (await api.call("POST", "/hooks/stripe/", scheme="stripe")).status == 200
    assert (await api.call("POST", "/hooks")).status == 200


async def test_a_delivery_cannot_be_steered_by_a_root_path_in_mid_path():
    api = Guarded(scheme_routes={"/hooks/*": "stripe"}, keys=KEYS)
    call = api.sign("POST", "/hooks/api/admin/pay", scheme="stripe")
    assert (await api.send(call, root_path="/api")).code == "malformed_request"


async def test_the_root_path_of_a_wrapped_app_counts():
    app = SignatureMiddleware(
        FastAPI(root_path="/api"), scheme="fluxa", keys=[KEY], require_idempotency_key=["/pay"]
    )
    assert (await send_to(app, signed("fluxa", "POST", "/api/pay"))).status == 400


async def test_an_opt_in_for_unsigned_uploads_is_not_widened():
    api = Guarded("plugipay", unsigned_uploads=["/uploads/*"])
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    for target, status in (("/uploads/a", 200), ("/uploads/../pay", 401)):
        call = api.sign("POST", target, headers=headers).but(body=b"unsigned")
        assert (await api.send(call)).status == status


async def test_an_index_route_needs_a_pattern_of_its_own():
    for patterns, status in ((["/v1/*"], 400), (["/v1/*", "/v1/"], 200)):
        api = Guarded(scheme_routes=dict.fromkeys(patterns, "stripe"), keys=KEYS)
        assert (await api.call("POST", "/v1/", scheme="stripe")).status == status
