"""Where a request goes: the path that the router sees, and what else it might be taken for."""

import re
from functools import cached_property
from posixpath import normpath
from typing import NamedTuple

from starlette.routing import Host

from signgate.asgi.app_routes import AppRoute
from signgate.asgi.layers import django_script_name, is_django_handler, path_below, wrapped_layers
from signgate.asgi.routers import Routers

_is_odd = re.compile(r"//|/\.\.?(?:[/;]|\Z)|[\\\x00-\x1f\x7f]").search


class Routing:
    """What can be learnt of how one app routes."""

    def __init__(self, app: object = None) -> None:
        self.routers = None if app is None else Routers(app)
        script_name = "" if app is None else django_script_name()
        is_django = any(map(is_django_handler, wrapped_layers(app)))
        self.own_root = script_name if is_django else ""
        """Taken off the path in place of the server's root. A pattern may be written with it."""
        self.other_root = "" if is_django else script_name
        """What a Django app that is hidden somewhere inside might take off."""

    def routes(self) -> list[AppRoute]:
        return self.routers.routes() if self.routers else []

    @cached_property
    def reads_host(self) -> bool:
        return any(isinstance(one, Host) for route in self.routes() for one, _ in route.passed)


class Place(NamedTuple):
    """Everything that decides which handler runs, and so which rule applies."""

    method: str
    """In upper case, as Django reads it. `WEBSOCKET` for a handshake."""
    path: str
    root: str = ""
    """The prefix that the router takes off the path."""
    is_misspelt: bool = False
    """The method came in another case, or the path with an escaped slash."""
    root_may_be_forged: bool = False
    routing: Routing = Routing()
    mounted_at: str = ""
    """What Litestar has taken off the path, before it called the middleware of a mount."""
    host: bytes = b""
    """Empty unless the app routes by it."""

    def chosen_routes(self) -> list[AppRoute]:
        """As the app's own routers choose."""
        scope = {
            "type": "websocket" if self.method == "WEBSOCKET" else "http",
            "path": self.path,
            "root_path": self.root,
            "headers": [(b"host", self.host)],
        } | ({} if self.method == "WEBSOCKET" else {"method": self.method})
        return self.routing.routers.choose(scope) if self.routing.routers else []

    @property
    def route(self) -> str:
        return path_below(self.path, self.root)

    def names_of(self, route: str) -> tuple[str, ...]:
        return (route, self.root.rstrip("/") + route) if self.routing.own_root else (route,)

    def readings(self) -> set[str]:
        """The route, and whatever else a router might take the path for."""
        # Litestar cuts at the root wherever in the path it finds it.
        roots = self.root, self.routing.other_root
        found = {self.path.split(root, 1)[-1] for root in roots if root}
        found |= {self.route, self.path} if self.root_may_be_forged else {self.route}
        # Before 1.11.2, Starlette's patterns end in `$`, which also matches before a last newline.
        found |= {one.removesuffix("\n") for one in found}
        # Litestar drops empty segments. Proxies may resolve dots as well.
        tidy = {"/" + "/".join(filter(None, one.split("/"))) for one in found}
        found = {one for one in found if one.startswith("/")} | tidy
        return found | {normpath(one) for one in found if "/." in one}

    def is_plain(self) -> bool:
        """Whether every router and proxy reads it alike. Only then can it be exempt."""
        route = self.route
        has_stray_root = self.root not in ("", "/") and route == self.path and self.root in route
        return not (self.is_misspelt or self.root_may_be_forged or has_stray_root or _is_odd(route))
