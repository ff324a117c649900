"""Route patterns: `/health`, `/public/*`, `/orders/{id}/refund`, `GET /docs`."""

import re

from signgate.errors import ConfigurationError

_PATTERN = re.compile(r"(?:(?P<method>[A-Za-z]+) +)?(?P<path>/[^\s?#]*)")
_PLACEHOLDER = re.compile(r"\{\w+\}")
_FOREIGN_PLACEHOLDER = re.compile(r"[<>]|/:\w")
_ANY_TEXT = r"\((?:\?P<\w+>)?\[\^/\]\+\)"
_BEFORE_ANOTHER = re.compile(rf"{_ANY_TEXT}((?:\\[^\w/]|[^\\/()\[|?*+{{.])*)(?={_ANY_TEXT})")
_PATH_BEFORE_ANOTHER = re.compile(r"\(\?P<\w+>\.\*\).*\(\?P<.*")
_ANY_SEGMENT = "\0"  # No pattern spells this out, so only a placeholder or a star matches it.


class Pattern:
    """Matched against a method and the path that the router sees."""

    def __init__(self, option: str, text: str) -> None:
        match = _PATTERN.fullmatch(text.strip())
        path = match["path"] if match else ""
        stem = path[:-1] if path.endswith("/*") else path
        self.leaves_the_rest_open = option in ("protect", "optional")
        """Whatever such a pattern misses goes unverified, so it is read widely."""
        self.is_ordered = option == "scheme_routes"
        """Among such patterns the first that matches chooses the scheme, and not the narrowest."""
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
        self.is_prefix = stem != path
        self.placeholders = [one[1:-1] for one in _PLACEHOLDER.findall(stem)]
        self.example = _PLACEHOLDER.sub("1", stem)
        self.shares_a_segment = any(one.count("{") > 1 for one in stem.split("/"))
        """As `{name}.{ext}` does. Routers differ on what the second may hold."""
        self._stem = stem
        literals = [one for one in stem.split("/") if one and "{" not in one]
        self._last_literal = literals[-1] if literals else ".."
        self._sample = _PLACEHOLDER.sub(_ANY_SEGMENT, stem) + _ANY_SEGMENT * self.is_prefix
        if self.is_prefix:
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
        return self.might_take(method) and self.might_match_path(path)

    def might_take(self, method: str) -> bool:
        """A router may take HEAD for GET."""
        is_like_get = method == "HEAD" or (method == "WEBSOCKET" and self.leaves_the_rest_open)
        return self.method in (None, method, "GET" if is_like_get else None)

    def might_match_path(self, path: str) -> bool:
        """A router may ignore a trailing slash."""
        if self.option == "protect" and "/../" in path:
            # Static files resolve the dots against a folder, whose name we do not know.
            return self._last_literal in path.split("/") or self._loosely(path) is not None
        return self._loosely(path) is not None

    def below(self, mount: str) -> str:
        """What is left of the pattern's path below a mount. Empty if it does not lead there."""
        segments, depth = self._stem.rstrip("/").split("/"), mount.count("/") + 1
        leads_there = _compile("/".join(segments[:depth]), "").fullmatch(mount)
        return "/".join(["", *segments[depth:]]) if leads_there else ""

    def might_hide_in(self, mount: str, rest: str) -> bool:
        """Whether an unknown router at `mount` might take `rest` for a path that this names.

        Any app in it may take off a root of its own, and let a placeholder run over several
        segments. So it is enough that the pattern's segments come in order.
        """
        rest, position, piece = rest.rstrip("/") + "/", 0, ""
        for segment in self.below(mount).split("/")[1:]:
            for piece in _PLACEHOLDER.split(f"/{segment}/"):
                if (start := rest.find(piece, position)) < 0:
                    return False
                position = start + len(piece)
            position -= 1  # Its last slash is the next one's first.
        return bool(piece) and (self.is_prefix or rest.endswith(piece))

    def values_in(self, path: str) -> dict[str, str]:
        """Of its placeholders. Empty if it does not match."""
        values: list[str] = []
        for ours, theirs in self.segments_of(path):
            values += _values_in_segment(_PLACEHOLDER.split(ours), theirs)
        return dict(zip(self.placeholders, values, strict=True)) if values else {}

    def segments_of(self, path: str) -> list[tuple[str, str]]:
        """Each of its own segments, with the path's. Empty if it does not match."""
        if self._loosely(path) is None:
            return []
        return [*zip(self._stem.split("/"), path.split("/"), strict=False)]

    def is_wildcard_around(self, other: "Pattern") -> bool:
        return self.is_prefix and self._spans(other) and not other._spans(self)

    def is_within(self, other: "Pattern") -> bool:
        """Whether this is as narrow as `other`, or narrower: by path, and then by method."""
        if not other._spans(self):
            return False
        return not self._spans(other) or other.method in (None, self.method)

    def _spans(self, other: "Pattern") -> bool:
        return self.is_prefix >= other.is_prefix and self._loosely(other._sample) is not None


def _compile(stem: str, ending: str) -> re.Pattern[str]:
    expression = "([^/]+)".join(map(re.escape, _PLACEHOLDER.split(stem)))
    return without_backtracking(re.compile(expression + ending, re.S))


def without_backtracking(expression: re.Pattern[str]) -> re.Pattern[str]:
    """One that matches the same paths, in linear time, and captures nothing of use.

    In `{name}.{ext}`, a path that fails would have each of its dots tried as the one between
    them. If any dot will do, the first will, so no other is tried. From a `{name:path}` that has
    another placeholder after it, it matches anything.
    """
    source = _PATH_BEFORE_ANOTHER.sub("", expression.pattern)
    return re.compile(_BEFORE_ANOTHER.sub(r"(?>[^/]+?\1)", source), expression.flags)


def _values_in_segment(literals: list[str], segment: str) -> list[str]:
    """Of one that matches. As a router reads it, the first placeholder takes all that it can."""
    values, end = [], len(segment) - len(literals[-1])
    for position in reversed(range(len(literals) - 1)):
        start = segment.rfind(literals[position], 0, end - 1) if position else 0
        values.append(segment[start + len(literals[position]) : end])
        end = start
    return values[::-1]
