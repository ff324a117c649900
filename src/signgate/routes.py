"""Route patterns: `/health`, `/public/*`, `/orders/{id}/refund`, `GET /docs`."""

import re
from collections.abc import Iterable

from signgate.errors import ConfigurationError

_PATTERN = re.compile(r"(?:(?P<method>[A-Za-z]+) +)?(?P<path>/[^\s?#]*)")
_PLACEHOLDER = re.compile(r"\{\w+\}")


class Routes:
    """A set of patterns, matched against a method and the path that the router sees."""

    def __init__(self, option: str, patterns: Iterable[str]) -> None:
        expressions = [_expression(option, pattern) for pattern in patterns]
        self._match = re.compile("|".join(expressions), re.S).fullmatch if expressions else None

    def match(self, method: str, path: str) -> bool:
        return self._match is not None and self._match(f"{method} {path}") is not None


def _expression(option: str, pattern: str) -> str:
    match = _PATTERN.fullmatch(pattern.strip())
    path = match["path"] if match else ""
    stem = path[:-1] if path.endswith("/*") else path
    if match is None or set(_PLACEHOLDER.sub("", stem)) & set("*{}"):
        raise ConfigurationError(
            f"{option}: {pattern!r} is not a route. "
            "Write /health, /public/*, /orders/{id}/refund or GET /docs"
        )
    method = match["method"].upper() if match["method"] else "[^ ]+"
    body = "[^/]+".join(re.escape(piece) for piece in _PLACEHOLDER.split(stem))
    return f"{method} {body}{'.*' if stem != path else ''}"
