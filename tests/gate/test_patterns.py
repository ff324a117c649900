"""Route patterns match in linear time, and read a path as a router does."""

import re

import pytest
from django.http import HttpResponse
from django.urls import path as django_path
from fastapi import FastAPI
from hypothesis import given, settings
from hypothesis import strategies as st
from starlette.routing import compile_path

from signgate import Key, SignatureMiddleware
from signgate.asgi.app_routes import starlette_declines
from signgate.helpers.routes import Pattern, without_backtracking
from tests.support.calls import KEY, Call, Guarded, respond, send_to, signed
from tests.support.frameworks import django_with

TEMPLATES = ["/f/{a}.{b}", "/f/{a}{b}", "/f/x{a}.{b}-{c}.x", "/f/{a}..{b}/{c}-x{d}", "/f/{a}/{b}"]


def any_text_in(template):
    return "[^/]+".join(map(re.escape, re.split(r"\{\w\}", template)))


@given(st.sampled_from(TEMPLATES), st.data())
@settings(max_examples=300)
def test_a_pattern_reads_a_path_as_starlette_does(template, data):
    path = re.sub(r"\{\w\}", lambda _: data.draw(st.text("x.-/", max_size=4)), template)
    expression = compile_path(template)[0]
    theirs, pattern = expression.match(path), Pattern("protect", template)
    assert (pattern.matches("GET", path) and not starlette_declines(pattern, path)) == bool(theirs)
    assert pattern.matches("GET", path) == bool(re.fullmatch(any_text_in(template), path))
    assert bool(without_backtracking(expression).match(path)) == bool(theirs)
    assert not theirs or pattern.values_in(path) == theirs.groupdict()


NAMES = ["a.b", "a.b.c", "a.b.", "a..", ".a.b", "ab"]


def files(methods=("POST",)):
    """Which of its handlers takes `a.b.` depends on the version of Starlette."""
    app = FastAPI()
    app.post("/f/{a}.{b}")(lambda: "first")
    app.api_route("/f/{name}", methods=methods)(lambda: "second")
    return app


def behind(app, **options):
    names = "stripe", "github", "plugipay"
    keys = [Key(name, name, scheme=name, account_id="acct") for name in names]
    return SignatureMiddleware(app, **{"keys": keys, "store_url": "memory://"} | options)


def behind_hidden(app, **options):
    return behind(lambda *call: app(*call), **options)


def from_stripe(target):
    return signed("stripe", "POST", target, target.encode(), key=Key("stripe", "stripe"))


async def outcomes(app, make_call):
    answers = {name: await send_to(app, make_call(f"/f/{name}")) for name in NAMES}
    return {name: one.json if one.status == 200 else "refused" for name, one in answers.items()}


async def only_the_first_handler():
    bare = await outcomes(files(), lambda target: Call("POST", target))
    return {name: "first" if handler == "first" else "refused" for name, handler in bare.items()}


@pytest.mark.parametrize("option", ["exempt", "optional"])
@pytest.mark.parametrize("protect", [None, ["/f/*"], ["/f/{name}"], ["PUT /f/{name}"]], ids=str)
async def test_a_path_that_the_router_passes_on_is_not_opened(option, protect):
    options = {option: ["/f/{a}.{b}"]} | ({"protect": protect} if protect else {})
    app = behind(files(["POST", "PUT"]), scheme="stripe", **options)
    found = await outcomes(app, lambda target: Call("POST", target))
    assert found == await only_the_first_handler()


async def test_nor_is_it_opened_in_an_app_whose_routes_cannot_be_seen():
    app = behind_hidden(files(), scheme="stripe", exempt=["/f/{a}.{b}"])
    found = await outcomes(app, lambda target: Call("POST", target))
    assert found == await only_the_first_handler()


async def test_nor_does_it_take_the_first_routes_scheme_to_the_second():
    app = behind(files(), protect={"/f/{a}.{b}": "stripe", "/f/{name}": "github"})
    assert await outcomes(app, from_stripe) == await only_the_first_handler()


async def test_nor_its_unsigned_uploads():
    app = behind(files(), scheme="plugipay", unsigned_uploads=["/f/{a}.{b}"])

    def upload(target):
        call = signed("plugipay", "POST", target, key=Key("plugipay", "plugipay"))
        return call.but(body=b"--x--").with_header("Content-Type", "multipart/form-data")

    assert await outcomes(app, upload) == await only_the_first_handler()


async def test_nor_does_it_reach_a_handler_that_is_protected_for_one_value():
    app = behind(files(), protect={"/f/{a}.{b}": "stripe", "/f/github": "github"})
    assert await outcomes(app, from_stripe) == await only_the_first_handler()


@pytest.mark.parametrize("wrap", [behind, behind_hidden])
async def test_nor_does_one_tenants_key_reach_another(wrap):
    app = FastAPI()
    app.post("/h/{tenant}-{env}")(lambda tenant: tenant)
    app.post("/h/{org}")(lambda org: org)
    acme = Key("acme", "acme", scheme="github")
    protect = {"/h/{tenant}-{env}": "github", "/h/{tenant}": "github"}
    guarded = wrap(app, protect=protect, key_id_from="path:tenant", keys=[acme])
    for target in ("/h/acme-eu", "/h/acme-eu-"):
        is_acmes = (await send_to(app, Call("POST", target))).json == "acme"
        answer = await send_to(guarded, signed("github", "POST", target, target.encode(), key=acme))
        assert answer.status == (200 if is_acmes else 400)


@pytest.mark.parametrize("target", ["/hooks/x%0A", "/hooks/x%0Ay", "/hook/x%0A"])
@pytest.mark.parametrize("is_mounted", [True, False])
async def test_a_newline_takes_no_scheme_to_another_handler(target, is_mounted):
    app = FastAPI()
    if is_mounted:
        app.mount("/hooks", lambda scope, receive, send: respond(send))
    else:
        app.post("/hooks/{rest:path}")(lambda: "stripe's")
    app.post("/hook/x")(lambda: "stripe's")
    app.post("/{org}/{action}")(lambda: "github's")
    guarded = behind(app, protect={"/hooks/*": "stripe", "/hook/x": "stripe", "/o/a": "github"})
    is_githubs = (await send_to(app, Call("POST", target))).body == b'"github\'s"'
    assert (await send_to(guarded, from_stripe(target))).status == (400 if is_githubs else 200)


@pytest.mark.parametrize(
    ("pattern", "target"), [("/f/{a}.{b}", "/f/a.b."), ("/f/a.b", "/f/a.b%0A")]
)
async def test_a_protected_path_stays_protected_when_an_open_route_takes_it(pattern, target):
    app = FastAPI()
    app.post(pattern)(lambda: None)
    app.post("/f/{name}")(lambda: None)
    app = behind(app, protect={"/g": "github", pattern: "stripe"})
    calls = Call("POST", target), from_stripe(target)
    assert [(await send_to(app, call)).status for call in calls] == [401, 200]


async def test_the_second_routes_own_sender_is_let_in():
    app = behind(files(), protect={"/g": "github", "/f/s": "stripe"}, exempt=["/f/{a}.{b}"])
    assert await outcomes(app, from_stripe) == await outcomes(files(), from_stripe)


@pytest.mark.parametrize("route", ["/d/{token}", "/d/{token:path}"])
async def test_a_pattern_that_picks_among_one_routes_values_keeps_them_all(route):
    app = FastAPI()
    app.post(route)(lambda: None)
    app.get("/{page:path}")(lambda: None)
    opened = behind(app, scheme="github", exempt=["/d/{id}_{sig}"])
    assert (await send_to(opened, Call("POST", "/d/42_Zm9v_"))).status == 200
    routed = behind(app, scheme="github", scheme_routes={"/d/{id}_{sig}": "stripe"})
    assert (await send_to(routed, from_stripe("/d/42_Zm9v_"))).status == 200


async def test_a_router_that_takes_such_a_path_keeps_it_exempt():
    async def view(request, **_):
        return HttpResponse()

    with django_with([django_path("f/<a>.<b>", view)]) as django:
        app = behind(django, scheme="stripe", exempt=["/f/{a}.{b}"])
        assert (await send_to(app, Call("GET", "/f/a.b."))).status == 200


@pytest.mark.parametrize("template", ["/f/{a}.{a}", "/f/{1}.{é}", "/f/{a}.{b}/*"])
async def test_a_pattern_need_not_be_a_route_that_starlette_would_take(template):
    target = "/f/a.b/c" if template.endswith("*") else "/f/a.b"
    assert (await Guarded(exempt=[template]).send(Call("GET", target))).status == 200


@pytest.mark.parametrize(
    ("template", "start", "end"),
    [
        ("/f/{a}.{b}", "/f/", "/x"),
        ("/f/{a}.{b}.{c}.gz", "/f/", "/x"),
        ("/f/{a}.{b}-{c}", "/f/a.b-c", ""),
        ("/f/{a:path}.{b}", "/f/", "/x"),
    ],
)
async def test_a_path_of_dots_is_no_trap(template, start, end):
    """It would not end if either our pattern or the app's route were matched by backtracking."""
    app = FastAPI()
    app.get(template)(lambda: None)
    guarded = SignatureMiddleware(
        app,
        scheme="fluxa",
        scheme_routes={template.replace(":path", ""): "fluxa"},
        keys=[KEY],
        store_url="memory://",
    )
    assert (await send_to(guarded, Call("GET", start + "." * 1_000_000 + end))).status == 414


@pytest.mark.parametrize("length", [5, 500])
async def test_such_a_route_is_protected_whatever_the_length_of_its_path(length):
    app = FastAPI()
    app.get("/f/{a:path}.{b}")(lambda: None)
    app.get("/open/{a}.{b}")(lambda: None)
    app.add_middleware(SignatureMiddleware, scheme="fluxa", protect=["/f/{a}.{b}"], keys=[KEY])
    name = "a" * length + ".b"
    calls = (
        Call("GET", f"/f/x/{name}"),
        signed("fluxa", target=f"/f/x/{name}"),
        Call("GET", f"/open/{name}"),
    )
    assert [(await send_to(app, call)).status for call in calls] == [401, 200, 200]


@pytest.mark.parametrize(
    ("routes", "method", "scheme"),
    [
        ({"/h/*": "stripe", "/h/a": "github"}, "POST", "stripe"),
        ({"/h/a": "github", "/h/*": "stripe"}, "POST", "github"),
        ({"POST /h/*": "stripe", "/h/a": "github"}, "POST", "stripe"),
        ({"POST /h/*": "stripe", "/h/a": "github"}, "PUT", "github"),
        ({"/h/a": "stripe", "POST /h/a": "github"}, "POST", "stripe"),
        ({"/{x}/a": "stripe", "/h/{x}": "github"}, "POST", "stripe"),
        ({"/*": "stripe", "/h/*": "github", "/h/a": "github"}, "POST", "stripe"),
    ],
)
async def test_in_scheme_routes_the_first_pattern_chooses(routes, method, scheme):
    keys = [Key(name, name, scheme=name) for name in ("stripe", "github", "fluxa")]
    api = Guarded(scheme_routes=routes, keys=keys)
    for key in keys:
        answer = await api.call(method, "/h/a", scheme=key.scheme, key=key)
        assert (answer.status == 200) == (key.scheme == scheme)
