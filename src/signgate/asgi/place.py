"""Where a request goes: the path that the router sees, and what else it might be taken for."""

import re
from posixpath import normpath
from typing import NamedTuple

from signgate.asgi.routing_habits import RoutingHabits

_USUAL_HABITS = RoutingHabits()
_is_odd = re.compile(r"//|/\.\.?(?:[/;]|\Z)|[\\\x00-\x1f\x7f]").search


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
    habits: RoutingHabits = _USUAL_HABITS
    mounted_at: str = ""
    """What Litestar has taken off the path, before it called the middleware of a mount."""

    @property
    def route(self) -> str:
        """The path below the root, as Starlette's router computes it."""
        return self.path[len(self.root) :] if is_below(self.path, self.root) else self.path

    def names_of(self, route: str) -> tuple[str, ...]:
        return (route, self.root.rstrip("/") + route) if self.habits.own_root else (route,)

    def readings(self) -> set[str]:
        """The route, and whatever else a router might take the path for."""
        # Litestar cuts at the root wherever in the path it finds it.
        roots = self.root, self.habits.other_root
        found = {self.path.split(root, 1)[-1] for root in roots if root}
        found |= {self.route, self.path} if self.root_may_be_forged else {self.route}
        # Starlette's patterns end in `$`, which also matches before a last newline.
        found |= {one.removesuffix("\n") for one in found}
        # Litestar drops empty segments. Proxies may resolve dots as well.
        tidy = {"/" + "/".join(filter(None, one.split("/"))) for one in found}
        found = {one for one in found if one.startswith("/")} | tidy
        found.update(*map(self.habits.mount_readings, tidy))
        return found | {normpath(one) for one in found if "/." in one}

    def is_plain(self) -> bool:
        """Whether every router and proxy reads it alike. Only then can it be exempt."""
        route = self.route
        has_stray_root = self.root not in ("", "/") and route == self.path and self.root in route
        return not (self.is_misspelt or self.root_may_be_forged or has_stray_root or _is_odd(route))


def is_below(path: str, root: str) -> bool:
    return path.startswith(root) and path[len(root) : len(root) + 1] in ("", "/")
