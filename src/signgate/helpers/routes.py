"""Route patterns: `/health`, `/public/*`, `/orders/{id}/refund`, `GET /docs`."""

import re

from signgate.errors import ConfigurationError

_PATTERN = re.compile(r"(?:(?P<method>[A-Za-z]+) +)?(?P<path>/[^\s?#]*)")
_PLACEHOLDER = re.compile(r"\{\w+\}")
_FOREIGN_PLACEHOLDER = re.compile(r"[<>]|/:\w")
_ANY_SEGMENT = "\0"  # No pattern spells this out, so only a placeholder or a star matches it.


class Pattern:
    """Matched against a method and the path that the router sees."""

    def __init__(self, option: str, text: str) -> None:
        match = _PATTERN.fullmatch(text.strip())
        path = match["path"] if match else ""
        stem = path[:-1] if path.endswith("/*") else path
        self.leaves_the_rest_open = option in ("protect", "optional")
        """Whatever such a pattern misses goes unverified, so it is read widely."""
        is_foreign = self.leaves_the_rest_open and _FOREIGN_PLACEHOLDER.search(path)
        if match is None or is_foreign or set(_PLACEHOLDER.sub("", stem)) & set("*{}"):
            raise ConfigurationError(
                f"{option}: {text!r} is not a route. "
                "Write /health, /public/*, /orders/{id}/refund or GET /docs"
            )
        self.option = option
        self.text = text
        self.method = match["method"] and match["method"].upper()
        self.path = path
        self._is_prefix = stem != path
        literals = [one for one in stem.split("/") if one and "{" not in one]
        self._last_literal = literals[-1] if literals else ".."
        self._sample = _PLACEHOLDER.sub(_ANY_SEGMENT, stem) + _ANY_SEGMENT * self._is_prefix
        if self._is_prefix:
            # Not `/public/` itself, which some routers take for `/public`.
            self._exactly = _compile(stem, ".*" if stem == "/" else ".+").fullmatch
            # A router's index, `/v1`, is as good as its `/v1/`.
            bare = (stem[:-1], "(?:/.*)?") if option == "protect" else (stem, ".*")
            self._loosely = _compile(*bare).fullmatch
        else:
            self._exactly = _compile(stem, "").fullmatch
            self._loosely = _compile(stem.rstrip("/"), "/?").fullmatch

    def matches(self, method: str, path: str) -> bool:
        return self.method in (None, method) and self._exactly(path) is not None

    def might_match(self, method: str, path: str) -> bool:
        """A router may ignore a trailing slash, and take HEAD for GET."""
        is_like_get = method == "HEAD" or (method == "WEBSOCKET" and self.leaves_the_rest_open)
        if self.method not in (None, method, "GET" if is_like_get else None):
            return False
        if self.option == "protect" and "/../" in path:
            # Static files resolve the dots against a folder, whose name we do not know.
            return self._last_literal in path.split("/") or self._loosely(path) is not None
        return self._loosely(path) is not None

    def is_within(self, other: "Pattern") -> bool:
        """Whether this is as narrow as `other`, or narrower: by path, and then by method."""
        if not other._spans(self):
            return False
        return not self._spans(other) or other.method in (None, self.method)

    def _spans(self, other: "Pattern") -> bool:
        return self._is_prefix >= other._is_prefix and self._loosely(other._sample) is not None


def _compile(stem: str, ending: str) -> re.Pattern[str]:
    return re.compile("[^/]+".join(map(re.escape, _PLACEHOLDER.split(stem))) + ending, re.S)
