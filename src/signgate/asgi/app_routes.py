"""A route that an app declares, and how a pattern bears on it.

A pattern protects the handler that it names, by whatever method or path that is reached. So
`/hooks/stripe` covers every value of the route `/hooks/{sender}`, and `/files/{name}/delete` covers
`/files/a/b/delete` if the route's parameter is a path.
"""

import re
from collections.abc import Collection, Mapping
from functools import cache
from itertools import count, zip_longest
from typing import Any, NamedTuple

from starlette.routing import compile_path

from signgate.helpers.frozen import EMPTY
from signgate.helpers.routes import Pattern, without_backtracking

_PARAMETER = re.compile(r"\{[^{}]*\}")
_REST_OF_PATH = re.compile(r"[^/]*\{\w*:path\}.*")


class AppRoute(NamedTuple):
    """Or, on the way down to one, what lies above it."""

    templates: tuple[str, ...] = ("",)
    """Like `/files/{name:path}/delete`, with and without the root of an app inside another.
    One that ends in `/*` stands for a mounted app."""
    methods: Collection[str] | None = None
    """Those that run the same handler. None: any."""
    handler: object = None
    is_hidden: bool = False
    """It is an app whose own routes cannot be seen."""
    is_regex: bool = False
    """It is one of Django's, for whose paths a template is at best a sample."""
    passed: tuple[tuple[Any, Any], ...] = ()
    """The layers and routes on the way, each with the scope that a request has there."""

    # Only for the route that one request takes.
    mounts: tuple[str, ...] = ("",)
    """What the mounts have taken off its path."""
    rest: str = ""
    params: Mapping[str, object] = EMPTY

    @property
    def paths(self) -> list[str]:
        """The request's path, as a pattern would write it."""
        return [mount + self.rest for mount in self.mounts]

    @property
    def samples(self) -> list[str]:
        """Paths that only a pattern for the whole route matches."""
        return [_PARAMETER.sub("{}", one) for one in self.templates if not one.endswith("/*")]

    @property
    def is_catch_all(self) -> bool:
        """One handler for paths of any depth, among which a pattern may well choose."""
        return any(_REST_OF_PATH.sub("*", one).endswith("*") for one in self.templates)

    def takes_method_of(self, pattern: Pattern) -> bool:
        return self.methods is None or any(map(pattern.might_take, self.methods))

    def is_named_by(self, pattern: Pattern) -> bool:
        return self.takes_method_of(pattern) and any(map(pattern.might_match_path, self.samples))

    def lies_in(self, pattern: Pattern) -> bool:
        """Whether the pattern's path holds the whole route, or the whole of a mounted app."""
        return any(pattern.might_match_path(_PARAMETER.sub("{}", one)) for one in self.templates)

    def meets(self, pattern: Pattern) -> bool:
        """Whether some request matches both."""
        shapes = (_REST_OF_PATH.sub("*", one) for one in self.templates)
        return self.takes_method_of(pattern) and any(self._overlaps(s, pattern) for s in shapes)

    def _overlaps(self, shape: str, pattern: Pattern) -> bool:
        if shape == "/*" and self.methods and "POST" not in self.methods:
            return pattern.path == "/*"  # A site's fallback for pages would hide every typo.
        segments = (path.rstrip("/").split("/") for path in (shape, pattern.path))
        for ours, theirs in zip_longest(*segments):
            if theirs == "*":
                return True
            if ours == "*":
                is_last = theirs and "{" in theirs and pattern.path.endswith(theirs)
                return self.is_hidden or not is_last
            if None in (ours, theirs):
                return False
            if not (ours == theirs or "{" in theirs or ("{" in ours and theirs[:1] not in ":<")):
                return False
        return True


def starlette_declines(pattern: Pattern, path: str) -> bool:
    """Whether the pattern matches a path that a route of the same spelling would not.

    From 1.11.2, `{name}.{ext}` does not take `a.b.`, which goes on to the routes after it.
    """
    pairs = pattern.segments_of(path)
    return any("{" in ours and not _as_a_route(ours).match(f"/{theirs}") for ours, theirs in pairs)


@cache
def _as_a_route(segment: str) -> re.Pattern[str]:
    numbers = count()  # Starlette is stricter about names than a pattern is.
    template = _PARAMETER.sub(lambda _: f"{{p{next(numbers)}}}", segment)
    return without_backtracking(compile_path(f"/{template}")[0])
