"""What each route demands: nothing, a signature if there is one, or a signature."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from signgate.asgi.place import Place
from signgate.errors import ConfigurationError
from signgate.gate.active_schemes import Schemes, SchemeSet
from signgate.helpers.routes import Pattern
from signgate.settings import Settings

_CACHED_PLACES = 4096
_CACHED_LENGTH = 256
_AMBIGUOUS = (
    "This request could be taken for one to a route with another signing scheme. "
    "Check its method, and its path for stray slashes, dots and escapes."
)
_FORGED_ROOT = (
    "Daphne lets a client choose the root path, with the header Daphne-Root-Path. Do not send it; "
    "or, if this server has a root path, set signgate's path_prefix to it."
)


class Demand(IntEnum):
    NONE = 0
    """Outside `protect`."""
    EXEMPT = 1
    OPTIONAL = 2
    SIGNATURE = 3


class Rule(NamedTuple):
    demand: Demand
    schemes: Schemes
    objection: str = ""
    """Why no request to this place can be verified."""
    needs_idempotency_key: bool = False
    takes_unsigned_uploads: bool = False


class _Entry(NamedTuple):
    pattern: Pattern
    demand: Demand
    schemes: Schemes = ()


class Rules:
    def __init__(self, settings: Settings, schemes: SchemeSet) -> None:
        self._elsewhere = Rule(
            Demand.NONE if settings.protect else Demand.SIGNATURE,
            schemes.default or (schemes.first,),
        )
        signed = [_Entry(Pattern(*at), Demand.SIGNATURE, own) for at, own in schemes.routed.items()]
        optional = [_Entry(Pattern("optional", one), Demand.OPTIONAL) for one in settings.optional]
        exempt = [_Entry(Pattern("exempt", one), Demand.EXEMPT) for one in settings.exempt]
        for pattern, _, _ in () if schemes.default else optional:
            if not any(pattern.is_within(entry.pattern) for entry in signed):
                raise ConfigurationError(
                    f"optional: {pattern.text} has no scheme. Set scheme, or map it in protect"
                )
        self._entries = signed + optional + exempt
        self._key_required, self._unsigned_uploads = (
            [Pattern(option, route) for route in getattr(settings, option)]
            for option in ("require_idempotency_key", "unsigned_uploads")
        )
        self.protecting = [entry.pattern for entry in signed + optional] + self._key_required
        self._patterns = self.protecting + self._unsigned_uploads + [e.pattern for e in exempt]
        self._cached = lru_cache(_CACHED_PLACES)(self._work_out)

    def at(self, place: Place) -> Rule:
        is_short = len(place.method) + len(place.path) + len(place.root) < _CACHED_LENGTH
        return self._cached(place) if is_short else self._work_out(place)

    def _work_out(self, place: Place) -> Rule:
        """The strictest of what the patterns say of each way to read the place."""
        method = place.method
        readings = [place.names_of(one) for one in place.readings()] if self._patterns else []

        def matching(
            test: Callable[[Pattern, str, str], bool], names: Sequence[str]
        ) -> list[_Entry]:
            return [e for e in self._entries if any(test(e.pattern, method, one) for one in names)]

        def named_in(patterns: list[Pattern]) -> list[bool]:
            return [any(p.might_match(method, n) for p in patterns for n in ns) for ns in readings]

        matches = [matching(Pattern.matches, place.names_of(place.route))]
        matches += [matching(Pattern.might_match, names) for names in readings]
        if self._elsewhere.demand is Demand.NONE:
            if place.mounted_at:
                whole = f"{place.mounted_at.rstrip('/')}/{place.route.lstrip('/')}"
                matches.append(matching(Pattern.might_match, [whole]))
            if place.habits.ignores_method and not any(matches):
                # Django would hand a PUT to the view that `POST /hook` was meant to protect.
                matches = [matching(_by_any_method, names) for names in readings]
        if not place.is_plain():
            # An odd path gets no relief from `exempt` or `optional`.
            matches += [[entry for entry in found if entry.schemes] for found in matches]
        rules = [self._judge(found) if found else self._elsewhere for found in matches]
        strictest = max(rules, key=lambda rule: rule.demand)
        if strictest.demand < Demand.OPTIONAL:
            return strictest
        schemes = {rule.schemes for rule in rules if rule.demand >= Demand.OPTIONAL}
        objection = _FORGED_ROOT if place.root_may_be_forged else _AMBIGUOUS * (len(schemes) > 1)
        return Rule(
            Demand.SIGNATURE if objection else strictest.demand,
            strictest.schemes,
            objection,
            any(named_in(self._key_required)),
            bool(self._unsigned_uploads) and all(named_in(self._unsigned_uploads)),
        )

    def _judge(self, matched: list[_Entry]) -> Rule:
        """The narrowest pattern decides. Of two that only overlap, the stricter does."""
        # Within `scheme_routes`, the first that matches wins.
        shadowed = [entry for entry in matched if entry.pattern.option == "scheme_routes"][1:]
        signed = _narrowest([entry for entry in matched if entry.schemes and entry not in shadowed])
        demand = max(entry.demand for entry in _narrowest(matched))
        return Rule(demand, signed[0].schemes if signed else self._elsewhere.schemes)


def _by_any_method(pattern: Pattern, _method: str, path: str) -> bool:
    return pattern.option != "exempt" and pattern.might_match(pattern.method or "", path)


def _narrowest(entries: list[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if not any(_overrides(other, entry) for other in entries)]


def _overrides(entry: _Entry, other: _Entry) -> bool:
    if not entry.pattern.is_within(other.pattern):
        return False
    # Naming one route in both `protect` and `optional` is how an optional route gets its scheme.
    says_optional = entry.demand is Demand.OPTIONAL and other.demand is Demand.SIGNATURE
    return says_optional or not other.pattern.is_within(entry.pattern)
