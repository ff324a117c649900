"""If a plain request to a handler is verified, no other request reaches that handler unverified."""

import random
from contextlib import ExitStack
from itertools import count

import litestar
import pytest
from django.http import HttpResponse
from django.urls import path
from fastapi import APIRouter, FastAPI, Request
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import Response
from starlette.routing import Host, Mount, Route

from signgate import SignatureMiddleware
from tests.support.calls import KEY, Call, send_to, signed
from tests.support.frameworks import django_with

pytestmark = pytest.mark.filterwarnings("ignore:The `root_path` parameter")

VALUES = {"str": ["a", "B", "a%2Fb"], "int": ["7", "007"], "path": ["a", "a/b", "a/b/c", "", "a//"]}
METHODS = ["POST", "PUT", "GET", "HEAD", "OPTIONS", "post"]
PREFLIGHT = {"Origin": "https://app.test", "Access-Control-Request-Method": "POST"}


class Site:
    """Apps inside apps, each leaf with a route of its own name."""

    def __init__(self, rng, stack):
        self.rng, self.stack, self.numbers = rng, stack, count()
        self.leaves, self.runs, self.roots, self.has_django = [], [], {""}, False
        self.is_all_visible, self.root_at = True, {}
        self.app = self.nest("", rng.randint(0, 3))

    def nest(self, prefix, depth):
        rng = self.rng
        if depth == 0:
            kinds = [self.fastapi, self.starlette, self.litestar] + [self.django] * 2 * (
                not self.has_django
            )
            app = rng.choice(kinds)(prefix)
        else:
            # A mount at the root takes every request, so it comes last.
            mounts = [f"/m{next(self.numbers)}", *rng.choice([[], [""], [""]])]
            routes = [Mount(one, self.nest(prefix + one, rng.randrange(depth))) for one in mounts]
            if not mounts[-1] and rng.random() < 0.4:
                routes[-1] = Host("api.test", routes[-1].app)
            app = rng.choice([Starlette, FastAPI])(routes=routes)
        if rng.random() < 0.2:
            self.is_all_visible = False
            return lambda scope, receive, send: app(scope, receive, send)
        return GZipMiddleware(app) if rng.random() < 0.2 else app

    def leaf(self, prefix, ends_in_a_parameter=False):
        kind, name = self.rng.choice([*VALUES, None]), f"r{next(self.numbers)}"
        ending = "" if ends_in_a_parameter else "/do"
        template = f"/{name}/{{v:{kind}}}{ending}" if kind else f"/{name}"
        self.leaves.append((name, prefix, template, kind))
        return (
            name,
            template,
            self.rng.choice([["POST"], ["POST", "GET"], ["POST", "PUT", "OPTIONS"]]),
        )

    def note(self, name, scope):
        self.runs.append((name, scope.get("auth") is not None))

    def endpoint(self, name):
        async def endpoint(request: Request):
            self.note(name, request.scope)
            return Response()

        return endpoint

    def root(self, prefix):
        root = self.rng.choice(["", f"{prefix}/api", prefix])
        self.roots.add(root.removeprefix(prefix))
        self.root_at[prefix] = root or prefix
        return root

    def fastapi(self, prefix):
        app, router = FastAPI(root_path=self.root(prefix)), APIRouter()
        for name, template, methods in [self.leaf(f"{prefix}/in") for _ in range(2)]:
            router.api_route(template, methods=methods)(self.endpoint(name))
        app.include_router(router, prefix="/in")
        return app

    def starlette(self, prefix):
        leaves = [self.leaf(prefix) for _ in range(2)]
        return Starlette(routes=[Route(t, self.endpoint(n), methods=m) for n, t, m in leaves])

    def litestar(self, prefix):
        name, template, methods = self.leaf(prefix, ends_in_a_parameter=True)

        async def handler(request: litestar.Request) -> None:
            self.note(name, request.scope)

        route = litestar.route(template, http_method=methods, status_code=200)(handler)
        return litestar.Litestar([route], logging_config=None, openapi_config=None)

    def django(self, prefix):
        def url(name, template, _methods):
            async def view(request, **_):
                self.note(name, request.scope)
                return HttpResponse()

            return path(template[1:].replace("{v:", "<").replace("}", ":v>"), view)

        self.has_django = True
        urls = [url(*self.leaf(prefix)) for _ in range(2)]
        return self.stack.enter_context(
            django_with(urls, FORCE_SCRIPT_NAME=self.root(prefix) or None)
        )


def spell(rng, site, prefix, template, kind):
    tail = template.replace(f"{{v:{kind}}}", rng.choice(VALUES.get(kind, [""])))
    above, inner = prefix.removesuffix("/in"), "/in" * prefix.endswith("/in")
    target = above + rng.choice(sorted(site.roots)) + inner + tail
    changes = [
        lambda t: t + rng.choice(["/", "//", "%0A", "/."]),
        lambda t: t.replace("/", rng.choice(["//", "/./", "%2F"]), 1),
        lambda t: t.replace("/r", rng.choice(["//r", "/%72", "/x/../r"])),
        lambda t: above + "/x" + t,
    ]
    return rng.choice(changes)(target) if rng.random() < 0.3 else target


async def hold_the_invariant(seed):
    rng = random.Random(seed)
    with ExitStack() as stack:
        site = Site(rng, stack)
        chosen = rng.sample(site.leaves, max(1, len(site.leaves) // 2))
        patterns = [
            rng.choice(["POST ", "POST ", ""])
            + prefix
            + rng.choice([template.replace(f":{kind}", "")] * 3 + [f"/{name}/*"] * bool(kind))
            for name, prefix, template, kind in chosen
        ]
        options = rng.choice(
            [
                {"protect": dict.fromkeys(patterns, "stripe")},
                {
                    "scheme_routes": dict.fromkeys(patterns, "stripe"),
                    "scheme": "stripe",
                    "exempt": ["/*"],
                },
            ]
        )
        app = SignatureMiddleware(
            site.app,
            keys=[KEY],
            store_url="memory://",
            allow_preflight=site.is_all_visible,
            **options,
        )
        for leaf in site.leaves:
            name, prefix, template, kind = leaf
            above = prefix.removesuffix("/in")
            plain = site.root_at.get(above, above) + prefix[len(above) :]
            plain += template.replace(f"{{v:{kind}}}", "7")
            unsigned = await send_to(app, Call("POST", plain))
            await send_to(app, signed("stripe", "POST", plain, name.encode()))
            assert (unsigned.status == 401) == (leaf in chosen), (seed, plain)
            assert site.runs[-1] == (name, leaf in chosen), (seed, plain)
        protected = {name for name, *_ in chosen}
        for _ in range(40):
            target = spell(rng, site, *rng.choice(site.leaves)[1:])
            call = Call(rng.choice(METHODS), target, rng.choice([b"", b"{}"]), PREFLIGHT)
            await send_to(app, call)
            unverified = {name for name, is_verified in site.runs if not is_verified}
            assert not unverified & protected, (seed, call.method, target, patterns)


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 500), marks=pytest.mark.full)])
async def test_apps_mounts_and_converters(seeds, caplog):
    caplog.set_level("CRITICAL")
    for seed in seeds:
        await hold_the_invariant(seed)
