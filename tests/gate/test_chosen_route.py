"""`protect` holds for the handler that the router chooses, however a request gets there."""

from dataclasses import replace

import litestar
import pytest
from django.conf.urls.i18n import i18n_patterns
from django.http import HttpResponse
from django.urls import include, path, re_path
from fastapi import APIRouter, FastAPI, Request
from fastapi.routing import APIRoute
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.responses import Response
from starlette.routing import Host, Mount, Route, Router
from starlette.staticfiles import StaticFiles

from signgate import SignatureMiddleware
from tests.support.calls import KEY, Call, chunk, receiving, respond, send_to, signed
from tests.support.frameworks import django_with

pytestmark = pytest.mark.filterwarnings("ignore:The `root_path` parameter")
PREFLIGHT = {"Origin": "https://app.test", "Access-Control-Request-Method": "POST"}


async def view(request, **_):
    return HttpResponse("ran")


def api(*routes, **options):
    app = FastAPI(**options)
    for route in routes:
        methods, _, template = route.partition(" ")
        app.api_route(template, methods=methods.split(","))(lambda: "ran")
    return app


def hidden(app):
    return lambda scope, receive, send: app(scope, receive, send)


def protected(app, *patterns, **options):
    protect = dict.fromkeys(patterns, "stripe")
    return SignatureMiddleware(app, protect=protect, keys=[KEY], store_url="memory://", **options)


async def check(app, expected):
    """What needs a signature must also pass with one."""
    found = {line: (await send_to(app, Call(*line.split()))).status for line in expected}
    assert found == expected
    for line in (line for line in expected if expected[line] == 401):
        call = signed("stripe", *line.split(), line.encode())
        assert (await send_to(app, call)).status not in (400, 401), line


async def test_django_under_a_mount():
    with django_with([path("hook", view), path("blog/hook", view)]) as django:
        app = protected(Starlette(routes=[Mount("/", django)]), "POST /hook")
        await check(app, {"POST /hook": 401, "PUT /hook": 401, "POST /blog/hook": 200})
        app = protected(Starlette(routes=[Mount("/", django)]), "POST /hook", exempt=["GET /hook"])
        await check(app, {"GET /hook": 200, "PUT /hook": 401})
        options = {"scheme": "fluxa", "scheme_routes": {"POST /hook": "stripe"}, "exempt": ["/*"]}
        app = SignatureMiddleware(django, **options)
        assert (await send_to(app, Call("PUT", "/hook"))).status == 401


@pytest.mark.parametrize("pattern", ["POST /pay", "POST /api/pay"])
@pytest.mark.parametrize("under", [lambda app: Mount("/", app), lambda app: Host("api.test", app)])
async def test_an_inner_app_with_a_root_of_its_own(under, pattern):
    inner = api("POST /pay", "POST /other", root_path="/api")
    app = protected(Starlette(routes=[under(inner)]), pattern)
    await check(app, {"POST /pay": 401, "POST /api/pay": 401, "POST /api/other": 200})


async def test_exempt_below_such_a_root_opens_only_its_own_route():
    inner = api("POST /v1/pay", "POST /v1/ping", "POST /v1/ping/", root_path="/api")
    app = protected(Starlette(routes=[Mount("/", inner)]), "/v1/*", exempt=["/v1/ping", "/api/*"])
    await check(app, {"POST /api/v1/pay": 401, "POST /api/v1/ping/": 401, "POST /api/v1/ping": 200})


async def test_each_host_has_its_own_routes():
    hosts = [Host("a.test", api("POST /x/pay")), Host("b.test", api("POST /pay", root_path="/x"))]
    app = protected(Starlette(routes=hosts), "POST /pay")
    calls = [Call("POST", "/x/pay", headers={"Host": host}) for host in ("a.test", "b.test")]
    assert [(await send_to(app, call)).status for call in calls] == [200, 401]


async def test_a_parameter_that_takes_several_segments():
    routes = "POST /files/{name:path}/delete", "POST /files/{name:path}/view"
    expected = {
        "POST /files/a/b/delete": 401,
        "POST /files//delete": 401,
        "POST /files/a/b/view": 200,
    }
    await check(protected(api(*routes), "POST /files/{name}/delete"), expected)
    await check(protected(hidden(api(*routes)), "POST /files/{name}/delete"), expected)


@pytest.mark.parametrize(
    ("urls", "pattern", "target"),
    [
        (
            lambda: [path("files/", include([path("<path:n>/delete", view)]))],
            "/files/{n}/delete",
            "/files/a/b/delete",
        ),
        (
            lambda: [re_path(r"^files/(?P<n>.+)/delete$", view)],
            "/files/{n}/delete",
            "/files/a/b/delete",
        ),
        (lambda: [re_path(r"^hook", view)], "/hook", "/hook-and-more"),
        (lambda: [re_path(r"hook/", view)], "/hook", "/any/hook/"),
        (lambda: [re_path(r"^hook(?:/v2)?$", view)], "/hook", "/hook/v2"),
        (lambda: [re_path(r"(?i)^hook$", view)], "/hook", "/HOOK"),
        (lambda: [re_path(r"^(?:hook|old)$", view)], "/hook", "/old"),
        (lambda: [re_path(r"^(?:v1/)?hook$", view)], "/v1/hook", "/hook"),
        (lambda: [re_path(r"^hook/v\d+$", view)], "/hook/v1", "/hook/v2"),
        (lambda: i18n_patterns(path("hook", view)), "/en/hook", "/de/hook"),
    ],
)
async def test_djangos_other_ways_to_a_view(urls, pattern, target):
    locale = ["django.middleware.locale.LocaleMiddleware"]
    with django_with([], MIDDLEWARE=locale), django_with([*urls(), path("page", view)]) as django:
        assert (await send_to(django, Call("POST", target))).body == b"ran"
        await check(
            protected(django, f"POST {pattern}"), {f"POST {target}": 401, "POST /page": 200}
        )


async def test_one_handler_for_several_methods():
    class Endpoint(HTTPEndpoint):
        get = post = lambda self, request: Response()

    @litestar.route("/hook", http_method=["GET", "POST"], status_code=200)
    async def handler() -> None: ...

    for app in (api("GET,POST /hook"), litestar.Litestar([handler], logging_config=None)):
        await check(protected(app, "POST /hook"), {"GET /hook": 401, "PUT /hook": 405})
    for app in (api("GET /hook", "POST /hook"), Starlette(routes=[Route("/hook", Endpoint)])):
        await check(protected(app, "POST /hook"), {"GET /hook": 200, "POST /hook": 401})


async def test_a_pattern_for_one_value_of_a_parameter():
    app = api("POST /hooks/health", "POST /hooks/{sender}")
    expected = {"POST /hooks/stripe": 401, "POST /hooks/Stripe": 401, "POST /hooks/health": 200}
    await check(protected(app, "POST /hooks/stripe"), expected)
    opened = protected(app, "POST /hooks/stripe", exempt=["/hooks/{sender}"])
    await check(opened, expected | {"POST /hooks/Stripe": 200})


async def test_a_sites_other_pages_stay_open(caplog):
    app = api("POST /hook", "GET /v1/orders", "GET /{page}", "GET /{rest:path}")
    await check(protected(app, "/hook", "/v1/orders/*"), {"GET /about": 200, "GET /a/hook": 200})
    app = api("POST /hook")
    app.mount("/", StaticFiles(directory="."))
    await check(protected(app, "POST /hook"), {"GET /hook": 404, "GET /a/hook": 404})
    assert caplog.text == ""


async def test_a_route_that_is_added_late():
    app, router = api(), APIRouter()
    guarded = protected(app, "/files/{name}/delete")
    await check(guarded, {"POST /other": 404})
    router.post("/files/{name:path}/delete")(lambda: None)
    app.include_router(router)
    await check(guarded, {"POST /files/a/b/delete": 401})


async def test_an_exempt_path_opens_no_other_handler():
    @litestar.asgi("/shop", is_mount=True, copy_scope=True)
    async def mount(
        scope: litestar.types.Scope, receive: litestar.types.Receive, send: litestar.types.Send
    ) -> None:
        await respond(send)

    app = litestar.Litestar([mount], logging_config=None)
    app = SignatureMiddleware(
        app, scheme="stripe", exempt=["/{page}", "/shop/docs/"], keys=[KEY], store_url="memory://"
    )
    await check(app, {"GET /shoporders": 401, "GET /shop/docs/": 200})


class Versioned(APIRoute):
    def matches(self, scope):
        return super().matches({**scope, "path": scope["path"].removeprefix("/v2")})


def versioned():
    app = FastAPI()
    app.router.add_api_route("/pay", lambda: None, methods=["POST"], route_class_override=Versioned)
    return app


@pytest.mark.parametrize("make", [lambda: hidden(api("POST,PUT /pay", root_path="/v2")), versioned])
async def test_routes_that_cannot_be_seen_are_read_strictly_and_that_is_said(make, caplog):
    app = protected(make(), "POST /pay", exempt=["/blog/*"])
    assert "cannot see the routes of the app at /" in caplog.text
    expected = {"PUT /pay": 401, "POST /v2/pay": 401, "POST /payday": 404, "POST /blog/pay": 404}
    await check(app, expected)


def test_what_is_wholly_covered_or_out_of_reach_is_not_warned_of(caplog):
    app = api("POST /hook")
    app.mount("/legacy", hidden(api()))
    protected(app, "POST /hook", "/legacy/*")
    SignatureMiddleware(hidden(app), scheme="fluxa", scheme_routes={"POST /hook": "stripe"})
    assert caplog.text == ""


@pytest.mark.parametrize("patterns", [["/v1/*"], ["POST /v1/pay"], ["/v1/*", "/v2/*"]])
def test_a_second_way_to_a_protected_handler_is_warned_of(patterns, caplog):
    app, router = FastAPI(), APIRouter()
    router.post("/pay")(lambda: None)
    for prefix in ("/v1", "/v2"):
        app.include_router(router, prefix=prefix)
    protected(app, *patterns)
    assert ("/v1/pay is protected there, but runs unverified at POST /v2/pay" in caplog.text) == (
        len(patterns) == 1
    )


def test_and_so_is_a_route_that_a_pattern_covers_in_part(caplog):
    protected(api("POST /{rest:path}"), "POST /hook")
    assert "covers only some paths of the route /{rest:path}" in caplog.text


@pytest.mark.parametrize("has_cors", [True, False])
async def test_a_preflight_runs_no_django_view(has_cors):
    cors = {"MIDDLEWARE": ["corsheaders.middleware.CorsMiddleware"], "CORS_ALLOW_ALL_ORIGINS": True}
    with django_with([path("hook", view)], **cors if has_cors else {}) as django:
        app = protected(django, "POST /hook", allow_preflight=True)
        assert (await send_to(app, Call("OPTIONS", "/hook", b"{}", PREFLIGHT))).status == 401
        answer = await send_to(app, Call("OPTIONS", "/hook", b"", PREFLIGHT))
        assert (answer.status, b"ran" in answer.body) == (200 if has_cors else 403, False)
        assert ("access-control-allow-origin" in answer.headers) == has_cors
        assert (await send_to(app, signed("stripe", "POST", "/hook"))).body == b"ran"


async def test_a_preflight_runs_only_a_handler_of_its_own_and_brings_no_body(caplog):
    app = api("OPTIONS,POST /shared")

    @app.options("/own")
    async def own(request: Request):
        return (await request.body()).decode()

    guarded = protected(app, "/*", allow_preflight=True)
    assert (await send_to(guarded, Call("OPTIONS", "/shared", b"", PREFLIGHT))).status == 401
    unannounced = receiving(chunk(b"event"))
    assert (await send_to(guarded, Call("OPTIONS", "/own", b"", PREFLIGHT), unannounced)).json == ""
    assert caplog.text == ""
    protected(hidden(app), "/*", allow_preflight=True)
    assert "allow_preflight: signgate cannot see" in caplog.text


async def schemes_that_pass(inner, line, **options):
    keys = {name: replace(KEY, id=name, scheme=name) for name in ("stripe", "github")}
    app = SignatureMiddleware(inner, keys=keys.values(), store_url="memory://", **options)
    calls = {name: signed(name, *line.split()) for name in keys} | {None: Call(*line.split())}
    return [name for name, call in calls.items() if (await send_to(app, call)).status == 200]


@pytest.mark.parametrize(
    ("route", "line", "protect", "scheme"),
    [
        ("POST,PUT /hook", "PUT /hook", {"/*": "github", "POST /hook": "stripe"}, "stripe"),
        ("POST,PUT /hook", "PUT /hook", {"PUT /hook": "github", "POST /hook": "stripe"}, "github"),
        ("POST /f/{n:path}/x", "POST /f/a/b/x", {"/*": "github", "/f/{n}/x": "stripe"}, "stripe"),
        ("POST /h/{s:path}", "POST /h/gh/a", {"/h/{s}": "stripe", "/h/gh/*": "github"}, "github"),
        ("POST /h/{s}", "POST /h/other", {"/*": "github", "/h/stripe": "stripe"}, "github"),
    ],
)
async def test_a_handler_stays_under_its_own_scheme(route, line, protect, scheme):
    assert await schemes_that_pass(api(route), line, protect=protect) == [scheme]


async def test_and_so_does_a_catch_all_below_an_inner_root():
    app = Starlette(routes=[Mount("/", api("POST /{rest:path}", root_path="/api"))])
    options = {"scheme": "github", "scheme_routes": {"/hooks/*": "stripe"}}
    assert await schemes_that_pass(app, "POST /api/hooks/a", **options) == ["stripe"]


async def test_an_optional_route_stays_optional_for_djangos_other_methods():
    with django_with([path("me", view)]) as django:
        for inner in (django, hidden(django)):
            options = {"protect": {"POST /me": "stripe"}, "optional": ["POST /me"]}
            assert await schemes_that_pass(inner, "GET /me", **options) == [
                "stripe",
                "github",
                None,
            ]
            forged = Call("GET", "/me", headers={"Stripe-Signature": "t=1,v1=00"})
            assert (
                await send_to(protected(inner, "POST /me", optional=["POST /me"]), forged)
            ).status == 401


async def test_what_django_does_not_resolve_is_left_to_its_middleware():
    common = ["django.middleware.common.CommonMiddleware"]
    with django_with([path("docs/api/", view)], MIDDLEWARE=common) as django:
        expected = {"GET /docs/api": 301, "GET /docs/api/a": 404, "PUT /hook": 401}
        await check(protected(django, "/api/*", "POST /hook"), expected)


async def test_a_routers_default_app():
    router = Router(default=api("POST /pay", root_path="/api"))
    await check(protected(router, "POST /pay"), {"POST /api/pay": 401})


async def test_an_odd_path_is_not_opened_by_exempt():
    app = protected(api("POST /f/{name:path}/x"), "/f/{name}/x", exempt=["/f/open/*"])
    await check(app, {"POST /f/open/a/x": 200, "POST /f/open/a//b/x": 401})


async def test_a_required_idempotency_key_holds_for_the_whole_route():
    options = {"keys": [KEY], "store_url": "memory://", "require_idempotency_key": ["/f/{name}/x"]}
    app = SignatureMiddleware(api("POST /f/{name:path}/x"), scheme="fluxa", **options)
    assert (
        await send_to(app, signed("fluxa", "POST", "/f/a/b/x"))
    ).code == "idempotency_key_required"


async def test_long_hosts_do_not_fill_the_cache_of_rules():
    app = protected(Starlette(routes=[Host("a.test", api())]), "POST /pay")
    for host in ("a.test", "a" * 5000):
        assert (await send_to(app, Call("POST", "/pay", headers={"Host": host}))).status == 401
    assert app._gate.rules._cached.cache_info().currsize == 1
