"""Verifying some routes only: `protect`, `optional`, and which pattern wins."""

from dataclasses import replace
from pathlib import Path

import pytest
from fastapi import APIRouter, FastAPI, Request
from starlette.applications import Starlette
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from signgate import ConfigurationError, Key, Settings, SignatureMiddleware, check_health
from signgate.fastapi import Auth, OptionalAuth, document_security
from tests.support.calls import KEY, Call, Guarded, chunk, receiving, send_to, signed

KEYS = [replace(KEY, scheme="fluxa"), replace(KEY, id="hook", scheme="stripe")]
HOOK = {"POST /webhooks/stripe": "stripe"}


async def status_of(api, line, **scope):
    return (await api.send(Call(*line.split()), **scope)).status


async def test_other_requests_pass_untouched(caplog):
    async def app(*given):
        seen.extend(given)

    seen, scope, receive = [], Call("POST", "/contact", b"x").scope(), receiving(chunk(b"x"))
    before = dict(scope)
    guarded = SignatureMiddleware(app, protect=HOOK, request_log=True)
    caplog.set_level("INFO")
    caplog.clear()
    await guarded(scope, receive, print)
    await guarded.aclose()
    assert seen[0] is scope
    assert seen[1:] == [receive, print]
    assert {name: value for name, value in scope.items() if name != "signgate"} == before
    assert (len(receive.pending), caplog.text, list(Path().iterdir())) == (1, "", [])


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("POST /webhooks/stripe", 401),
        ("post /webhooks/stripe", 401),
        ("POST /webhooks/stripe/", 401),
        ("POST //webhooks//stripe", 401),
        ("POST webhooks/stripe", 401),
        ("POST /webhooks%2Fstripe", 401),
        ("POST /webhooks/stripe%0A", 401),
        ("POST /x/../webhooks/stripe", 401),
        ("GET /v1/", 401),
        ("HEAD /report", 401),
        ("GET /v1/health/../pay", 401),
        ("GET /v1/health", 200),
        ("GET /webhooks/stripe", 401),
        ("GET /webhooks/other", 200),
        ("GET /v1", 401),
        ("GET /v10", 200),
        ("GET /static/../www/private/a", 401),
        ("GET /v1/open/a", 200),
        ("GET /v1/open/a%2Fb", 401),
        ("GET /files/a%2Fb", 200),
        ("GET /files//a/../%5C", 200),
    ],
)
async def test_only_what_might_be_read_as_protected_is_verified(line, status):
    protect = HOOK | {"/v1/*": "fluxa", "GET /report": "fluxa", "/static/private/*": "fluxa"}
    api = Guarded(None, protect=protect, exempt=["/v1/health", "/v1/open/*"], keys=KEYS)
    assert await status_of(api, line) == status


async def test_each_protected_route_takes_its_own_scheme_and_the_narrower_wins():
    api = Guarded(None, protect={"/*": "fluxa", **HOOK}, keys=KEYS)
    for scheme, own, other in (
        ("stripe", "/webhooks/stripe", "/a"),
        ("fluxa", "/a", "/webhooks/stripe"),
    ):
        assert (await api.call("POST", own, scheme=scheme)).status == 200
        assert (await api.call("POST", other, scheme=scheme)).status == 401


async def test_a_list_is_under_the_scheme_and_scheme_routes_are_protected_too():
    api = Guarded(protect=["/v1/*"], scheme_routes=HOOK, keys=KEYS)
    lines = ["GET /v1/a", "POST /webhooks/stripe", "GET /"]
    assert [await status_of(api, line) for line in lines] == [401, 401, 200]
    assert (await api.call(target="/v1/a")).status == 200


async def test_a_page_at_the_stem_can_be_exempt():
    assert (
        await status_of(Guarded(protect=["/partners/*"], exempt=["/partners"]), "GET /partners")
        == 200
    )


async def test_a_websocket_does_not_escape_a_pattern_for_get():
    api = Guarded(protect=["GET /items"])
    await api.send(Call(), type="websocket")
    assert api.runs == []


@pytest.mark.parametrize(
    ("exempt", "routed", "line", "status"),
    [
        ("/*", "POST /webhooks/stripe", "POST /webhooks/stripe", 401),
        ("/*", "POST /webhooks/stripe", "POST /webhooks/stripe/", 401),
        ("/*", "POST /webhooks/stripe", "GET /webhooks/stripe", 401),
        ("GET /webhooks/stripe", "POST /webhooks/stripe", "GET /webhooks/stripe", 200),
        ("/v1/health", "/v1/*", "GET /v1/health", 200),
        ("/v1/health", "POST /v1/*", "POST /v1/health", 200),
        ("GET /hook", "/hook", "GET /hook", 200),
        ("/hook", "POST /hook", "POST /hook", 401),
        ("/hook", "/hook", "POST /hook", 401),
        ("/a/{id}", "/a/new", "GET /a/new", 401),
        ("/a/new", "/a/{id}", "GET /a/new", 200),
        ("/a/b/*", "/a/*", "GET /a/b/c", 200),
        ("/a/{id}/status", "/a/b/*", "GET /a/b/status", 401),
        ("/docs/", "/a", "GET /docs/", 200),
    ],
)
async def test_the_narrower_pattern_wins(exempt, routed, line, status):
    api = Guarded(exempt=[exempt], scheme_routes={routed: "stripe"}, keys=KEYS)
    assert await status_of(api, line) == status


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme_routes": HOOK},
        {"protect": ["/v1/*"]},
        {"scheme": "fluxa", "protect": []},
        {"scheme": "fluxa", "protect": {}},
        {"scheme": "fluxa", "protect": ""},
        {"scheme": "fluxa", "protect": ["/orders/<int:id>"]},
        {"scheme": "fluxa", "protect": ["/orders/:id"]},
        {"protect": HOOK, "optional": ["/me"]},
    ],
)
def test_nothing_is_left_open_by_omission(options):
    with pytest.raises(ConfigurationError, match="protect"):
        SignatureMiddleware(None, **options)


@pytest.mark.parametrize(
    "text", ["/v1/*, POST /hook=stripe|github", '{"/v1/*": [], "POST /hook": ["stripe", "github"]}']
)
def test_protect_as_a_variable(text, monkeypatch):
    monkeypatch.setenv("SIGNGATE_PROTECT", text)
    assert Settings().protect == {"/v1/*": (), "POST /hook": ("stripe", "github")}


def site(**options):
    app, partner = FastAPI(), APIRouter(prefix="/v1")

    @app.get("/me")
    async def me(request: Request, auth: OptionalAuth):
        return [auth and auth.key_id, str(request.scope.get("user", "-"))[:11]]

    @app.get("/health")
    async def health(request: Request):
        return (await check_health(request)).detail

    @app.get("/mine")
    @partner.get("/orders/{order_id}")
    async def mine(auth: Auth):
        return auth.key_id

    app.include_router(partner)
    defaults = {"scheme": "ripllo", "keys": [KEY], "store_url": "memory://", "protect": ["/v1/*"]}
    app.add_middleware(SignatureMiddleware, **defaults | options)
    document_security(app)
    return app


async def test_an_optional_route_takes_a_session_or_a_signature_but_no_bad_one():
    app, good = site(optional=["/me", "/mine"]), signed("ripllo", target="/me")
    for call in (Call(target="/me"), Call(target="/me", headers={"Authorization": "Bearer x"})):
        answer = await send_to(app, call, user="ann")
        assert (answer.json, "x-request-id" in answer.headers) == ([None, "ann"], False)
    assert (await send_to(app, good, user="ann")).json == [KEY.id, "AuthContext"]
    forged = signed("ripllo", target="/me", key=Key(KEY.id, "wrong"))
    for bad in (forged, good.with_header("X-Ripllo-Timestamp", None)):
        assert (await send_to(app, bad)).status == 401
    assert (await send_to(app, Call(target="/mine"))).code == "AUTH_REQUIRED"


async def test_optional_within_protect_and_the_reverse():
    api = Guarded(None, protect={"/v1/*": "fluxa", "/v1/me/pay": "fluxa"}, optional=["/v1/me/*"])
    lines = ["GET /v1/me/a", "GET /v1/me/pay", "GET /v1/me/../a", "GET /v1/a"]
    assert [await status_of(api, line) for line in lines] == [200, 401, 401, 401]
    assert await status_of(Guarded(None, protect={"/a": "fluxa"}, optional=["/a"]), "GET /a") == 200


async def test_on_an_open_route_dependencies_say_what_is_wrong_and_health_works():
    app = site()
    for target in ("/me", "/mine"):
        answer = await send_to(app, signed("ripllo", target=target))
        assert (answer.status, b"protect=" in answer.body) == (500, True)
    assert (await send_to(app, Call(target="/health"))).json == "ok"


def test_every_route_stays_in_openapi():
    paths = site(optional=["/me"]).openapi()["paths"]
    assert "security" not in paths["/health"]["get"]
    assert {} in paths["/me"]["get"]["security"]
    assert all(paths["/v1/orders/{order_id}"]["get"]["security"])


@pytest.mark.parametrize(
    ("pattern", "warns"),
    [
        ("/v1/*", False),
        ("GET /v1/orders/{id}", False),
        ("/v1/orders/7/", False),
        ("/legacy/anything", False),
        ("POST /shop/pay", False),
        ("POST /v1/orders/{id}", True),
        ("/v2/*", True),
        ("/static/{name}", True),
        ("/static/*", False),
        ("/v1/order/{id}", True),
        ("POST /shop/pya", True),
        ("POST /static/hook", True),
    ],
)
def test_a_pattern_that_matches_no_route_is_warned_of(pattern, warns, caplog):
    app = site(protect=[pattern])
    app.mount("/legacy", Guarded()._handle)
    app.mount("/static", StaticFiles(directory="."))
    app.mount("/shop", Starlette(routes=[Mount("", routes=[Route("/pay", str, methods=["POST"])])]))
    app.routes[-1].app.routes[0].routes[0].methods = {"POST"}
    app.mount("/", StaticFiles(directory="."))
    app.build_middleware_stack()
    assert (f"{pattern!r} matches none" in caplog.text) == warns


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"scheme": "fluxa"}, "scheme: applies to no route"),
        ({"window": 9}, "window: does not apply"),
    ],
)
def test_a_setting_that_reaches_no_route_is_warned_of(options, warning, caplog):
    SignatureMiddleware(None, protect=HOOK, **options)
    assert warning in caplog.text
