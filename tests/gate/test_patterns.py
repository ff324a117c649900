"""Route patterns match in linear time, and read a path as a router does."""

import re

import pytest
from fastapi import FastAPI
from hypothesis import given, settings
from hypothesis import strategies as st
from starlette.routing import compile_path

from signgate import Key, SignatureMiddleware
from signgate.helpers.routes import Pattern, without_backtracking
from tests.support.calls import KEY, Call, Guarded, send_to, signed

TEMPLATES = ["/f/{a}.{b}", "/f/{a}{b}", "/f/x{a}.{b}-{c}.x", "/f/{a}..{b}/{c}-x{d}", "/f/{a}/{b}"]


@given(st.sampled_from(TEMPLATES), st.data())
@settings(max_examples=300)
def test_a_pattern_reads_a_path_as_starlette_does(template, data):
    path = re.sub(r"\{\w\}", lambda _: data.draw(st.text("x.-/", max_size=4)), template)
    expression = compile_path(template)[0]
    theirs, pattern = expression.match(path), Pattern("protect", template)
    assert pattern.matches("GET", path) == bool(theirs)
    assert bool(without_backtracking(expression).match(path)) == bool(theirs)
    assert not theirs or pattern.values_in(path) == theirs.groupdict()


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
