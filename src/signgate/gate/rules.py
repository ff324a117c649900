"""What each route demands: nothing, a signature if there is one, or a signature."""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

from signgate.asgi.app_routes import AppRoute
from signgate.asgi.place import Place, Routing
from signgate.errors import ConfigurationError
from signgate.gate.active_schemes import Schemes, SchemeSet
from signgate.helpers.frozen import EMPTY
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
    path_params: Mapping[str, object] = EMPTY


class _Entry(NamedTuple):
    pattern: Pattern
    demand: Demand
    schemes: Schemes = ()


_Test = Callable[[Pattern, str, str], bool]


class Rules:
    def __init__(
        self, settings: Settings, schemes: SchemeSet, routing: Routing | None = None
    ) -> None:
        self.elsewhere = Rule(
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
        for entry in signed:
            _check_key_id_places(entry.schemes, entry.pattern)
        if routing and (optional or not settings.protect):
            _check_key_id_places(schemes.default, None)
        self.routing = routing or Routing()
        self.signing = [entry.pattern for entry in signed]
        self._signed = signed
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

    def of_route(self, route: AppRoute, method: str) -> Rule:
        """For a request with no particular value in any of the route's parameters."""
        path = (route.samples or route.templates)[0]
        return self._decide(Place(method, path), [route._replace(rest=path)])

    def _work_out(self, place: Place) -> Rule:
        if not self.protecting and (rule := self._decide(place, ())).demand is Demand.SIGNATURE:
            return rule  # No route could make it stricter.
        return self._decide(place, place.chosen_routes())

    def _decide(self, place: Place, routes: Sequence[AppRoute]) -> Rule:
        """The strictest of what the patterns say of each way to read the place."""
        method = place.method
        readings = [place.names_of(one) for one in place.readings()] if self._patterns else []
        paths = [name for route in routes for one in route.paths for name in place.names_of(one)]
        samples = [
            name for route in routes for one in route.samples for name in place.names_of(one)
        ]

        def matching(test: _Test, names: Sequence[str]) -> list[_Entry]:
            return [e for e in self._entries if any(test(e.pattern, method, one) for one in names)]

        def named_in(patterns: list[Pattern], names: Sequence[str]) -> bool:
            return any(pattern.might_match(method, one) for pattern in patterns for one in names)

        matches = [matching(Pattern.matches, place.names_of(place.route))]
        matches += [matching(Pattern.might_match, names) for names in readings]
        if self.elsewhere.demand is Demand.NONE and place.mounted_at:
            whole = f"{place.mounted_at.rstrip('/')}/{place.route.lstrip('/')}"
            matches.append(matching(Pattern.might_match, [whole]))
        if paths and place.route not in paths:
            matches.append(matching(Pattern.might_match, paths))
        # A pattern that names the chosen route holds however the request has got there.
        is_known = samples or place.route not in paths
        tied = [one for one in matching(Pattern.matches, paths + samples) if one.schemes]
        if tied and is_known:
            tied += matching(Pattern.matches, paths)
            matches = [[e for e in self._entries if e in found or e in tied] for found in matches]
        opening = [entry for entry in matches[0] if not entry.schemes and place.is_plain()]
        if not place.is_plain():
            # An odd path gets no relief from `exempt` or `optional`.
            matches += [[entry for entry in found if entry.schemes] for found in matches]
        if all(self._judge(found).demand < Demand.SIGNATURE for found in matches):
            matches += [[entry] for entry in self._sharing_a_handler(place, routes, opening)]

        rules = [self._judge(found) for found in matches]
        strictest = max(rules, key=lambda rule: rule.demand)
        if strictest.demand < Demand.OPTIONAL:
            return strictest
        schemes = {rule.schemes for rule in rules if rule.demand >= Demand.OPTIONAL}
        objection = _FORGED_ROOT if place.root_may_be_forged else _AMBIGUOUS * (len(schemes) > 1)
        return Rule(
            Demand.SIGNATURE if objection else strictest.demand,
            strictest.schemes,
            objection,
            any(named_in(self._key_required, names) for names in (*readings, paths + samples)),
            bool(readings) and all(named_in(self._unsigned_uploads, one) for one in readings),
            _path_params(place, routes, [e for found in matches for e in found if e.schemes]),
        )

    def _sharing_a_handler(
        self, place: Place, routes: Sequence[AppRoute], opening: Sequence[_Entry]
    ) -> list[_Entry]:
        """Those that protect other requests to this one's handler, unless it is opened by name."""

        def shares(pattern: Pattern, route: AppRoute) -> bool:
            if route.is_one_view:
                plain = place._replace(path=place.root + pattern.example).chosen_routes()
                if any(one.handler is route.handler for one in plain):
                    return True
            if route.is_hidden:
                rests = Place("", route.rest).readings()
                if any(pattern.might_hide_in(at, one) for at in route.mounts for one in rests):
                    return True
            names = [name for one in route.paths + route.samples for name in place.names_of(one)]
            if route.takes_method_of(pattern) and any(map(pattern.might_match_path, names)):
                return True
            return pattern in self.unsettled and not route.is_catch_all and route.meets(pattern)

        return [
            entry
            for entry in self._signed
            if all(one.pattern.is_wildcard_around(entry.pattern) for one in opening)
            and any(shares(entry.pattern, route) for route in routes)
        ]

    @cached_property
    def unsettled(self) -> list[Pattern]:
        """Those that name no whole route, like `/hooks/github` where it is `/hooks/{sender}`."""
        routes = self.routing.routes()
        return [one for one in self.signing if not any(route.is_named_by(one) for route in routes)]

    def _judge(self, matched: list[_Entry]) -> Rule:
        """The narrowest pattern decides. Of two that only overlap, the stricter does."""
        if not matched:
            return self.elsewhere
        # Within `scheme_routes`, the first that matches wins.
        shadowed = [entry for entry in matched if entry.pattern.option == "scheme_routes"][1:]
        signed = _narrowest([entry for entry in matched if entry.schemes and entry not in shadowed])
        demand = max(entry.demand for entry in _narrowest(matched))
        return Rule(demand, signed[0].schemes if signed else self.elsewhere.schemes)


def _check_key_id_places(schemes: Schemes, pattern: Pattern | None) -> None:
    for scheme in schemes:
        place = scheme.key_id_place
        if place and place.kind == "path" and not (pattern and place.name in pattern.placeholders):
            lacks = f", which {pattern.text!r} lacks" if pattern else ""
            raise ConfigurationError(
                f"key_id_from: {scheme.name} finds its key in {{{place.name}}}, so each of its "
                f"routes needs a pattern in protect with that placeholder{lacks}. To set it for "
                f'one scheme alone, use preset(...).replace(key_id_from="{place.text}")'
            )


def _path_params(
    place: Place, routes: Sequence[AppRoute], matched: list[_Entry]
) -> Mapping[str, object]:
    """The router's own, which the handler will read. Else a pattern's, if the path is plain."""
    if not any(scheme.key_id_place for entry in matched for scheme in entry.schemes):
        return EMPTY
    found: dict[str, object] = {}
    for entry in _narrowest(matched) if place.is_plain() else ():
        for path in (place.route, *(one for route in routes for one in route.paths)):
            found |= entry.pattern.values_in(path)
    for route in routes:
        found |= route.params
    return found


def _narrowest(entries: list[_Entry]) -> list[_Entry]:
    return [entry for entry in entries if not any(_overrides(other, entry) for other in entries)]


def _overrides(entry: _Entry, other: _Entry) -> bool:
    if not entry.pattern.is_within(other.pattern):
        return False
    # Naming one route in both `protect` and `optional` is how an optional route gets its scheme.
    says_optional = entry.demand is Demand.OPTIONAL and other.demand is Demand.SIGNATURE
    return says_optional or not other.pattern.is_within(entry.pattern)
