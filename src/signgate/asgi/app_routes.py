"""The routes that an app declares, where its framework shows them."""

import re
import sys
from collections.abc import Collection, Iterable, Iterator
from importlib import import_module
from itertools import zip_longest
from typing import Any, NamedTuple

from signgate.asgi.layers import is_django, wrapped_layers
from signgate.helpers.routes import Pattern

_REST_OF_PATH = re.compile(r"[^/]*(?:\{\w+:path\}|<path:\w+>).*")


class AppRoute(NamedTuple):
    path: str
    """A segment with a brace or an angle bracket is any one segment, and `*` is all the rest."""
    methods: Collection[str] | None
    is_mount: bool = False

    def meets(self, pattern: Pattern) -> bool:
        """Whether some request matches both."""
        if pattern.method and self.methods and pattern.method not in self.methods:
            return False
        if self.path == "/*" and self.methods and "POST" not in self.methods:
            return pattern.path == "/*"  # A site's fallback for pages would hide every typo.
        segments = (path.rstrip("/").split("/") for path in (self.path, pattern.path))
        for ours, theirs in zip_longest(*segments):
            if theirs == "*":
                return True
            if ours == "*":
                # One placeholder covers only one segment of what such a route takes.
                return not (theirs and "{" in theirs and pattern.path.endswith(theirs))
            if None in (ours, theirs):
                return False
            takes_any = "{" in theirs or (re.search("[{<]", ours) and theirs[:1] not in ":<")
            if not (ours == theirs or takes_any):
                return False
        return True


def visible_routes(app: object) -> list[AppRoute]:
    try:
        if is_django(app):
            return [*_django_routes(import_module("django.urls").get_resolver().url_patterns, "/")]
        return [*_starlette_routes(_routes_of(app) or (), "")]
    except Exception:  # Routes of a kind that we do not know, or that fail to load.
        return []


def flattened(routes: Iterable[Any]) -> Iterable[Any]:
    # Newer FastAPI keeps included routers nested, and has a function that flattens them.
    flatten: Any = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    return [*flatten(routes)]


def _routes_of(app: object) -> Any:
    return next((one.routes for one in wrapped_layers(app) if hasattr(one, "routes")), None)


def _starlette_routes(routes: Iterable[Any], prefix: str) -> Iterator[AppRoute]:
    """Litestar's have the same attributes."""
    for route in flattened(routes):
        declared = getattr(route, "original_route", route)
        path = prefix + (getattr(route, "path", None) or getattr(declared, "path", ""))
        if not hasattr(declared, "routes"):
            is_mount = getattr(getattr(declared, "route_handler", None), "is_mount", False)
            path = f"{path.rstrip('/')}/*" if is_mount else _REST_OF_PATH.sub("*", path)
            yield AppRoute(path, getattr(route, "methods", None), is_mount)
        elif inner := declared.routes or _routes_of(declared.app):
            yield from _starlette_routes(inner, path)
        else:
            is_static = type(declared.app).__name__ == "StaticFiles"
            yield AppRoute(f"{path}/*", ("GET", "HEAD") if is_static else None)


def _django_routes(patterns: Iterable[Any], prefix: str) -> Iterator[AppRoute]:
    for one in patterns:
        path = prefix + str(one.pattern)
        if type(one.pattern).__name__ != "RoutePattern":
            literal = re.split(r"[^\w/-]", str(one.pattern).removeprefix("^"))[0]
            yield AppRoute((prefix + literal).rpartition("/")[0] + "/*", None)
        elif hasattr(one, "url_patterns"):
            yield from _django_routes(one.url_patterns, path)
        else:
            yield AppRoute(_REST_OF_PATH.sub("*", path), None)
