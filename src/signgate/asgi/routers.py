"""Asks the routers of Starlette, FastAPI, Django and Litestar what routes they have, and which
one they will choose for a request. Any other app is one hidden route."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from importlib import import_module
from typing import Any

from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.routing import Host, Match, Mount, Router, WebSocketRoute
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from signgate.asgi.app_routes import AppRoute
from signgate.asgi.layers import (
    django_script_name,
    is_below,
    is_django_handler,
    path_below,
    wrapped_layers,
)
from signgate.helpers.routes import without_backtracking

_DJANGO_PARAMETER = re.compile(r"<(?:(path):)?[^>]+>")
_Table = list[tuple[Callable[[str], object] | None, bool, Any]]
_LONG_PATH = 256


class Routers:
    """In each walk, a `scope` of None asks for every route."""

    def __init__(self, app: object) -> None:
        self._app = app
        self._tables: dict[int, tuple[object, _Table, bool]] = {}

    def routes(self) -> list[AppRoute]:
        return self._walk(self._app, AppRoute(), None)

    def choose(self, scope: Scope) -> list[AppRoute]:
        """None for a 404 or a 405. More than one only where the choice cannot be known."""
        return self._walk(self._app, AppRoute(), {**scope, "path_params": {}})

    def _walk(self, app: object, above: AppRoute, scope: Scope | None) -> list[AppRoute]:
        try:
            for layer in wrapped_layers(app):
                if isinstance(layer, Starlette) and (root := getattr(layer, "root_path", "")):
                    above, scope = self._rooted(above, scope, root, is_top=app is self._app)
                above = above._replace(passed=(*above.passed, (layer, scope)))
                if isinstance(layer, Starlette | Router):
                    router = layer if isinstance(layer, Router) else layer.router
                    return [*self._starlette(router, above, scope)]
                if isinstance(layer, StaticFiles):
                    return [_mounted(layer, above, scope)._replace(methods=("GET", "HEAD"))]
                if hasattr(layer, "asgi_router"):
                    return [*_litestar(layer, above, scope)]
                if is_django_handler(layer) and (scope is None or scope["type"] == "http"):
                    if root := django_script_name():
                        above, scope = self._rooted(above, scope, root, is_top=app is self._app)
                    return [*_django(above, scope)]
        except Exception:  # noqa: S110
            pass  # Routes that fail to load, or a router that has changed its ways.
        return [_hidden(app, above, scope)]

    def _rooted(
        self, above: AppRoute, scope: Scope | None, root: str, *, is_top: bool
    ) -> tuple[AppRoute, Scope | None]:
        """An app puts its own root in place of the mounts', and a pattern may hold either."""
        if not is_top:
            outer = (above.passed[0][1] or {}).get("root_path", "")
            names = [root.removeprefix(outer).rstrip("/")]
            if scope is not None and not is_below(scope["path"], root.rstrip("/")):
                names.append("")
            above = above._replace(
                templates=tuple(dict.fromkeys((*above.templates, *names))),
                mounts=tuple(dict.fromkeys((*above.mounts, *names))),
            )
        return above, scope and {**scope, "root_path": root}

    def _starlette(
        self, router: Router, above: AppRoute, scope: Scope | None
    ) -> Iterator[AppRoute]:
        table, is_usual = self._table(router)
        if not is_usual:
            yield _hidden(router, above, scope)
        path = _route_path(scope)
        for might_match, backtracks, route in table:
            if scope is None:
                yield from self._starlette_route(route, above, None)
            elif might_match is None or might_match(path):
                if backtracks and len(path) > _LONG_PATH:  # Asking it could take seconds.
                    yield from self._starlette_route(route, above, scope)
                    continue
                match, child = route.matches({**scope})
                if match is Match.FULL:
                    taken = child.get("root_path", "")[len(scope.get("root_path", "")) :]
                    above = above._replace(mounts=tuple(one + taken for one in above.mounts))
                    yield from self._starlette_route(route, above, {**scope, **child})
                    return
        if router.default != router.not_found:
            yield from self._walk(router.default, above, scope)

    def _starlette_route(
        self, route: Any, above: AppRoute, scope: Scope | None
    ) -> Iterator[AppRoute]:
        declared = getattr(route, "original_route", route)
        path = getattr(route, "path", None) or ""
        here = above._replace(
            templates=tuple(one + path for one in above.templates),
            passed=(*above.passed, (declared, scope)),
        )
        if isinstance(declared, Mount | Host):
            yield from self._walk(route.app, here, scope)
            return
        handler, methods = getattr(route, "endpoint", route), getattr(route, "methods", None)
        if isinstance(declared, WebSocketRoute):
            methods = ("WEBSOCKET",)
        elif scope and isinstance(handler, type) and issubclass(handler, HTTPEndpoint):
            methods = (scope["method"],)  # It has a handler for each.
        params = scope["path_params"] if scope else {}
        yield here._replace(
            methods=methods or None, handler=handler, rest=_route_path(scope), params=params
        )

    def _table(self, router: Router) -> tuple[_Table, bool]:
        """Its routes, each with a quick test of a path, and whether all match in the usual way."""
        # Newer FastAPI counts the changes to the routers that are included, too.
        version = len(router.routes), getattr(router, "_get_routes_version", int)()
        if self._tables.get(id(router), (None,))[0] != version:
            table: _Table = []
            is_usual = _is_inherited(router, "app")
            for route in flattened(router.routes):
                expression = getattr(route, "path_regex", None)
                quick = expression and without_backtracking(expression)
                is_mount = isinstance(getattr(route, "original_route", route), Mount)
                table.append((quick and quick.match, quick != expression and not is_mount, route))
                is_usual &= _is_inherited(getattr(route, "original_route", route), "matches")
            self._tables[id(router)] = version, table, is_usual
        return self._tables[id(router)][1:]


def flattened(routes: Iterable[Any]) -> Iterable[Any]:
    # Newer FastAPI keeps included routers nested, and has a function that flattens them.
    flatten: Any = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    return [*flatten(routes)]


def _is_inherited(value: object, method: str) -> bool:
    owner = next(kind for kind in type(value).__mro__ if method in vars(kind))
    return owner.__module__ in ("starlette.routing", "fastapi.routing")


def _route_path(scope: Scope | None) -> str:
    return path_below(scope["path"], scope.get("root_path", "")) if scope else ""


def _mounted(app: object, above: AppRoute, scope: Scope | None) -> AppRoute:
    templates = tuple(f"{one}/*" for one in above.templates)
    return above._replace(templates=templates, handler=app, rest=_route_path(scope))


def _hidden(app: object, above: AppRoute, scope: Scope | None) -> AppRoute:
    return _mounted(app, above, scope)._replace(is_hidden=True)


def _litestar(app: Any, above: AppRoute, scope: Scope | None) -> Iterator[AppRoute]:
    chosen, rest, params, template = None, "", {}, ""
    if scope is not None:
        path = scope["path"].split(scope.get("root_path") or "\0", 1)[-1]
        path = import_module("litestar.utils").normalize_path(path)
        try:
            found = app.asgi_router.handle_routing(path=path, method=scope.get("method"))
        except import_module("litestar.exceptions").HTTPException:
            return
        _, chosen, rest, params, template = found
    for route in app.routes:
        for handler in getattr(route, "route_handlers", None) or [route.route_handler]:
            if scope is not None and handler is not chosen:
                continue
            here = above._replace(
                templates=tuple(one + route.path.rstrip("/") for one in above.templates)
            )
            if getattr(handler, "is_mount", False):
                mounts = tuple(one + route.path.rstrip("/") for one in above.mounts)
                yield _hidden(handler, here, None)._replace(
                    mounts=mounts, rest=f"/{rest.strip('/')}"
                )
            elif scope is None or template in (route.path, route.path_format):
                methods = getattr(handler, "http_methods", None)
                yield here._replace(methods=methods, handler=handler.fn, rest=rest, params=params)


def _django(above: AppRoute, scope: Scope | None) -> Iterator[AppRoute]:
    urls = import_module("django.urls")
    if scope is None:
        chains, rest, params = _django_chains(urls.get_resolver().url_patterns), "", {}
    else:
        rest = scope["path"].removeprefix(scope.get("root_path", ""))
        translation = import_module("django.utils.translation")
        language = translation.get_language_from_path(rest)
        try:
            with translation.override(language) if language else nullcontext():
                match = urls.get_resolver().resolve(rest)
        except urls.Resolver404:
            yield _mounted(None, above, scope)  # Its middleware may yet find a view.
            return
        chains, params = [match.tried[-1]], match.kwargs
    for chain in chains:
        templates = [f"{one}/" for one in above.templates]
        for link in chain:
            templates = [one + part for one in templates for part in _django_parts(link.pattern)]
        view = chain[-1].callback
        is_regex = any(_kind(one.pattern) == "RegexPattern" for one in chain)
        route = above._replace(templates=tuple(templates), handler=view, rest=rest, params=params)
        yield (route if templates else _hidden(view, above, scope))._replace(is_regex=is_regex)


def _kind(pattern: object) -> str:
    return type(pattern).__name__


def _django_chains(patterns: Iterable[Any]) -> list[list[Any]]:
    return [
        [one, *below]
        for one in patterns
        for below in (_django_chains(one.url_patterns) if hasattr(one, "url_patterns") else [[]])
    ]


def _django_parts(pattern: Any) -> list[str]:
    """The ways to write one link of a route as a template. None, if it is too free a regex."""
    kind = _kind(pattern)
    if kind == "LocalePrefixPattern":
        return ["{language}/", ""]
    if kind == "RoutePattern":
        return [_DJANGO_PARAMETER.sub(lambda one: "{:path}" if one[1] else "{}", str(pattern))]
    expression = pattern.regex.pattern
    try:
        forms = import_module("django.utils.regex_helper").normalize(expression)
    except (ValueError, NotImplementedError):
        return []
    if forms == [("", [])] and expression.strip("^$\\Z"):
        return []
    takes_any = "{:path}" if re.search(r"\.[*+]", expression) else "{}"
    return [text % dict.fromkeys(names, takes_any) for text, names in forms]
