"""Route patterns: `/health`, `/public/*`, `/orders/{id}/refund`, `GET /docs`."""

import re
from collections.abc import Iterable
from posixpath import normpath

from signgate.errors import ConfigurationError

_PATTERN = re.compile(r"(?:(?P<method>[A-Za-z]+) +)?(?P<path>/[^\s?#]*)")
_PLACEHOLDER = re.compile(r"\{\w+\}")


class Routes:
    """A set of patterns, matched against a method and the path that the router sees.

    `loosely` ignores a trailing slash, and takes HEAD for GET, as routers may.
    """

    def __init__(self, option: str, patterns: Iterable[str], *, loosely: bool = False) -> None:
        expressions = [_expression(option, pattern, loosely) for pattern in patterns]
        self._match = re.compile("|".join(expressions), re.S).fullmatch if expressions else None

    def __bool__(self) -> bool:
        return self._match is not None

    def match(self, method: str, path: str) -> bool:
        return self._match is not None and self._match(f"{method} {path}") is not None


def readings(route: str, stray_root: str | None) -> set[str]:
    """The route, and whatever else a router might take it for."""
    # Starlette's patterns end in `$`, which also matches before a last newline.
    found = {route, route.removesuffix("\n")}
    if stray_root:
        # Litestar cuts at the root path wherever in the path it finds it.
        found.add(route.split(stray_root, 1)[-1])
    # It also drops empty segments. Proxies may resolve dots as well.
    found |= {"/" + "/".join(filter(None, one.split("/"))) for one in found}
    return found | {normpath(one) for one in found if "/." in one}


def _expression(option: str, pattern: str, loosely: bool) -> str:
    match = _PATTERN.fullmatch(pattern.strip())
    path = match["path"] if match else ""
    stem = path[:-1] if path.endswith("/*") else path
    if match is None or set(_PLACEHOLDER.sub("", stem)) & set("*{}"):
        raise ConfigurationError(
            f"{option}: {pattern!r} is not a route. "
            "Write /health, /public/*, /orders/{id}/refund or GET /docs"
        )
    method = match["method"].upper() if match["method"] else "[^ ]+"
    if loosely and method == "GET":
        method = "(?:GET|HEAD)"
    if stem != path:
        # Not `/public/` itself, which some routers take for `/public`.
        ending = ".*" if loosely or stem == "/" else ".+"
    else:
        stem, ending = (stem.rstrip("/"), "/?") if loosely else (stem, "")
    return f"{method} {'[^/]+'.join(map(re.escape, _PLACEHOLDER.split(stem)))}{ending}"
