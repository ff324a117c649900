"""However a request is spelt, the handler that runs is one whose rule signgate applied."""

import random
from dataclasses import replace
from urllib.parse import unquote

import litestar
import pytest
from django.core.handlers.asgi import ASGIHandler
from django.http import HttpResponse
from django.test import override_settings
from django.urls import path
from fastapi import FastAPI, Request
from litestar.middleware import DefineMiddleware
from litestar.types import Receive, Scope, Send
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from signgate import SignatureMiddleware
from signgate.asgi.reading import Reader
from tests.support.calls import KEY, Call, respond, send_to, signed
from tests.support.frameworks import django_with

KEYS = [replace(KEY, scheme="fluxa"), replace(KEY, id="hook", scheme="stripe")]
ROUTES = {"/hooks/stripe": "stripe", "/v1/pay": "fluxa", "/v1/health": None, "/pages/about": None}
SETUPS = {
    "protect": {
        "protect": {"POST /hooks/stripe": "stripe", "/v1/*": "fluxa"},
        "exempt": ["/v1/health"],
    },
    "exempt": {
        "scheme": "fluxa",
        "scheme_routes": {"POST /hooks/stripe": "stripe"},
        "exempt": ["/v1/health", "/pages/*"],
    },
}
runs = []


def note(route, scope):
    runs.append((route, getattr(scope.get("auth"), "scheme", None)))


def with_starlette(kind):
    def route_for(route):
        async def handler(request: Request):
            note(route, request.scope)
            return Response()

        return Route(route, handler, methods=["POST"])

    return kind(routes=[*map(route_for, ROUTES)])


def with_fastapi():
    app = FastAPI()
    for route in with_starlette(Starlette).routes:
        app.post(route.path)(route.endpoint)
    return app


def with_litestar():
    def handler_for(route):
        async def handler(request: litestar.Request) -> None:
            note(route, request.scope)

        return litestar.post(route, status_code=200)(handler)

    return litestar.Litestar([*map(handler_for, ROUTES)], logging_config=None, openapi_config=None)


def view_for(route):
    async def view(request):
        if request.method == "POST":
            note(route, request.scope)
        return HttpResponse()

    return view


urlpatterns = [path(route[1:], view_for(route)) for route in ROUTES]


@pytest.fixture(autouse=True)
def django_routes():
    with django_with(urlpatterns):
        yield


FRAMEWORKS = {
    "starlette": lambda: with_starlette(Starlette),
    "fastapi": with_fastapi,
    "litestar": with_litestar,
    "django": ASGIHandler,
}


def spell(rng, root):
    target = rng.choice([*ROUTES])
    changes = [
        lambda t: t + rng.choice(["/", "//", "%0A", "/.", "%2F", ";x"]),
        lambda t: t.replace("/", rng.choice(["//", "/./", "%2F", "/x/../"]), rng.randint(1, 2)),
        lambda t: t.removeprefix("/"),
        lambda t: t.replace("s", "%73", 1),
        lambda t: rng.choice(["/pages", "/pages/x", "/v1/health", "/hooks"]) + root + t,
        lambda t: root.rstrip("/") + t,
    ]
    for change in rng.sample(changes, rng.choice([0, 1, 1, 2])):
        target = change(target)
    return rng.choice(["POST", "POST", "post", "Post"]), rng.choice([root, ""]) + target


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize(
    ("framework", "script_name"),
    [*((name, None) for name in FRAMEWORKS), ("django", "/api"), ("django", "/api/")],
)
async def test_no_spelling_reaches_a_handler_under_another_rule(
    framework, script_name, setup, caplog
):
    caplog.set_level("CRITICAL")
    rng = random.Random(f"{framework} {script_name} {setup}")
    runs.clear()
    with override_settings(FORCE_SCRIPT_NAME=script_name):
        inner = FRAMEWORKS[framework]()
        app = SignatureMiddleware(inner, keys=KEYS, store_url="memory://", **SETUPS[setup])
        for number in range(200):
            root = rng.choice(["", "", "/api", "/api/", "/v1", "/"])
            method, target = spell(rng, script_name or root)
            call = Call(method, target, b"%d" % number)
            scope = {"root_path": root, "path": unquote(target)}
            as_read = Reader(inner, None).request(call.scope(**scope)).path.decode()
            scheme = rng.choice([None, "fluxa", "stripe"])
            if scheme and as_read.startswith("/"):
                call = call.but(headers=signed(scheme, "POST", as_read, call.body).headers)
            await send_to(app, call, **scope)
            wrong = [(route, used) for route, used in runs if ROUTES[route] not in (None, used)]
            assert not wrong, (method, target, root)
    assert {route for route, _ in runs} == set(ROUTES)


@pytest.mark.parametrize("pattern", ["POST /hooks/stripe", "POST /api/hooks/stripe"])
@pytest.mark.parametrize("target", ["/hooks/stripe", "/api/hooks/stripe"])
async def test_djangos_script_name_is_a_root_that_a_pattern_may_include(pattern, target):
    with override_settings(FORCE_SCRIPT_NAME="/api"):
        options = {"scheme_routes": {pattern: "stripe"}, "keys": KEYS, "store_url": "memory://"}
        app = SignatureMiddleware(ASGIHandler(), scheme="fluxa", **options)
        statuses = [
            (await send_to(app, signed(one, "POST", target))).status for one in ("fluxa", "stripe")
        ]
    assert statuses == [401, 200]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_misspelt_pattern_is_warned_of_in_each_framework(framework, caplog):
    inner = FRAMEWORKS[framework]()
    caplog.set_level("WARNING", "signgate")
    SignatureMiddleware(inner, protect={"POST /hooks/stripe": "stripe", "/hook/*": "stripe"})
    assert [one.getMessage()[:18] for one in caplog.records] == ["protect: '/hook/*'"]


async def test_django_hands_any_method_to_a_protected_view():
    options = {"protect": {"POST /hooks/stripe": "stripe"}, "exempt": ["GET /hooks/stripe"]}
    app = SignatureMiddleware(ASGIHandler(), **options)
    calls = [Call(method, "/hooks/stripe") for method in ("PUT", "GET")]
    assert [(await send_to(app, call)).status for call in calls] == [401, 200]


@pytest.mark.parametrize("wrapped", [True, False])
async def test_a_litestar_mount(wrapped):
    @litestar.asgi("/partner", is_mount=True, copy_scope=True)
    async def mount(scope: Scope, receive: Receive, send: Send) -> None:
        await respond(send)

    @litestar.get("/partners")
    async def page() -> str:
        return "open"

    options = {"scheme": "fluxa", "protect": ["/partner/*"]}
    inside = [] if wrapped else [DefineMiddleware(SignatureMiddleware, **options)]
    app = litestar.Litestar([mount, page], middleware=inside, logging_config=None)
    app = SignatureMiddleware(app, **options) if wrapped else app
    statuses = {"/partner/orders": 401, "/partnerorders": 401, "/partner": 401, "/partners": 200}
    assert {one: (await send_to(app, Call(target=one))).status for one in statuses} == statuses
