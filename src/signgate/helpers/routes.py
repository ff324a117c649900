"""Route patterns: `/health`, `/public/*`, `/orders/{id}/refund`, `GET /docs`."""

import re

from signgate.errors import ConfigurationError

_PATTERN = re.compile(r"(?:(?P<method>[A-Za-z]+) +)?(?P<path>/[^\s?#]*)")
_PLACEHOLDER = re.compile(r"\{\w+\}")
_ANY_SEGMENT = "\0"  # No pattern spells this out, so only a placeholder or a star matches it.


class Pattern:
    """Matched against a method and the path that the router sees."""

    def __init__(self, option: str, text: str) -> None:
        match = _PATTERN.fullmatch(text.strip())
        path = match["path"] if match else ""
        stem = path[:-1] if path.endswith("/*") else path
        if match is None or set(_PLACEHOLDER.sub("", stem)) & set("*{}"):
            raise ConfigurationError(
                f"{option}: {text!r} is not a route. "
                "Write /health, /public/*, /orders/{id}/refund or GET /docs"
            )
        self.option = option
        self.text = text
        self.method = match["method"] and match["method"].upper()
        self.path = path
        self._is_prefix = stem != path
        self._sample = _PLACEHOLDER.sub(_ANY_SEGMENT, stem) + _ANY_SEGMENT * self._is_prefix
        if self._is_prefix:
            # Not `/public/` itself, which some routers take for `/public`.
            self._exactly = _compile(stem, ".*" if stem == "/" else ".+").fullmatch
            self._loosely = _compile(stem, ".*").fullmatch
        else:
            self._exactly = _compile(stem, "").fullmatch
            self._loosely = _compile(stem.rstrip("/"), "/?").fullmatch

    def matches(self, method: str, path: str) -> bool:
        return self.method in (None, method) and self._exactly(path) is not None

    def might_match(self, method: str, path: str) -> bool:
        """A router may ignore a trailing slash, and take HEAD for GET."""
        takes_method = self.method in (None, method) or (self.method, method) == ("GET", "HEAD")
        return takes_method and self._loosely(path) is not None

    def is_within(self, other: "Pattern") -> bool:
        """Whether this is as narrow as `other`, or narrower: by path, and then by method."""
        if not other._spans(self):
            return False
        return not self._spans(other) or other.method in (None, self.method)

    def _spans(self, other: "Pattern") -> bool:
        return self._is_prefix >= other._is_prefix and self._loosely(other._sample) is not None


def _compile(stem: str, ending: str) -> re.Pattern[str]:
    return re.compile("[^/]+".join(map(re.escape, _PLACEHOLDER.split(stem))) + ending, re.S)
