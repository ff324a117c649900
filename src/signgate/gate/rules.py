"""What each route demands: nothing, a signature if there is one, or a signature.

Routers and proxies disagree on odd requests. Litestar takes `//v1/pay/` for `/v1/pay`, Django takes
`post` for `POST`, and several take HEAD for GET. So the strictest rule among all readings applies,
and readings under different schemes are refused.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

from signgate.asgi.app_routes import AppRoute, starlette_declines
from signgate.asgi.place import Place, Routing
from signgate.errors import ConfigurationError
from signgate.gate.active_schemes import Schemes
from signgate.gate.scheme_set import SchemeSet
from signgate.helpers.frozen import EMPTY
from signgate.helpers.routes import Pattern
from signgate.settings import Settings

_CACHED_PLACES = 4096
_CACHED_LENGTH = 256
_AMBIGUOUS = (
    "This request could be taken for one to a route with another signing scheme or key. "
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


_Matches = list[list[_Entry]]
"""For each way to read a request, the entries that it then matches."""
_Test = Callable[[Pattern, str, str], bool]


class Rules:
    def __init__(
        self, settings: Settings, schemes: SchemeSet, routing: Routing | None = None
    ) -> None:
        self.elsewhere = Rule(
            Demand.NONE if settings.protect else Demand.SIGNATURE,
            schemes.default or (schemes.first,),
        )
        signed = [_Entry(pattern, Demand.SIGNATURE, own) for pattern, own in schemes.routed]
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
        self._verifying = verifying = signed + optional
        self._for_paths = lru_cache(_CACHED_PLACES)(
            lambda paths: [e for e in verifying if any(map(e.pattern.might_match_path, paths))]
        )
        self._entries = signed + optional + exempt
        self._key_required, self._unsigned_uploads = (
            [Pattern(option, route) for route in getattr(settings, option)]
            for option in ("require_idempotency_key", "unsigned_uploads")
        )
        self.protecting = [entry.pattern for entry in verifying] + self._key_required
        self._patterns = self.protecting + self._unsigned_uploads + [e.pattern for e in exempt]
        self._sharing_a_segment = [one for one in self._patterns if one.shares_a_segment]
        self._cached = lru_cache(_CACHED_PLACES)(self._work_out)

    def at(self, place: Place) -> Rule:
        length = len(place.method) + len(place.path) + len(place.root) + len(place.host)
        return self._cached(place) if length < _CACHED_LENGTH else self._work_out(place)

    def of_route(self, route: AppRoute, method: str) -> Rule:
        """For a request with no particular value in any of the route's parameters."""
        path = (route.samples or route.templates)[0]
        return self._decide(Place(method, path), [route._replace(rest=path)])

    def _work_out(self, place: Place) -> Rule:
        if not self.protecting:
            rule = self._decide(place, ())
            if rule.demand is Demand.SIGNATURE and not rule.takes_unsigned_uploads:
                return rule  # No route could make it stricter.
        routes = place.chosen_routes()
        rule = self._decide(place, routes)
        if passed_over := self._passed_over(place, routes):
            return _under_both(rule, self._decide(place, routes, without=passed_over))
        return rule

    def _passed_over(self, place: Place, routes: Sequence[AppRoute]) -> list[Pattern]:
        """Those whose route the router may have declined, to choose one that they do not name."""
        if "\n" in place.path:  # Starlette's mounts and `{name:path}` take no newline.
            declined = self._patterns
        else:
            declined = [
                pattern
                for pattern in self._sharing_a_segment
                if any(starlette_declines(pattern, path) for path in _paths(place, routes))
                and (any(route.is_hidden for route in routes) or pattern in self._holding_a_route)
            ]
        return [one for one in declined if not all(route.lies_in(one) for route in routes)]

    @cached_property
    def _holding_a_route(self) -> list[Pattern]:
        """The rest only pick among a route's values, as `/d/{id}_{sig}` does in `/d/{token}`."""
        routes = self.routing.routes()
        return [p for p in self._sharing_a_segment if any(route.lies_in(p) for route in routes)]

    def _decide(
        self, place: Place, routes: Sequence[AppRoute], without: Sequence[Pattern] = ()
    ) -> Rule:
        """The strictest of what the patterns say of each way to read the place."""
        method = place.method
        readings = [place.names_of(one) for one in place.readings()] if self._patterns else []
        paths = _paths(place, routes)
        entries = [entry for entry in self._entries if entry.pattern not in without]

        def matching(test: _Test, names: Sequence[str]) -> list[_Entry]:
            return [e for e in entries if any(test(e.pattern, method, one) for one in names)]

        def named_in(patterns: list[Pattern], names: Sequence[str]) -> bool:
            return any(pattern.might_match(method, one) for pattern in patterns for one in names)

        matches = [matching(Pattern.matches, place.names_of(place.route))]
        matches += [matching(Pattern.might_match, names) for names in readings]
        if self.elsewhere.demand is Demand.NONE and place.mounted_at:
            whole = f"{place.mounted_at.rstrip('/')}/{place.route.lstrip('/')}"
            matches.append(matching(Pattern.might_match, [whole]))
        if not set(paths) <= set(place.names_of(place.route)):  # An app inside reads it otherwise.
            inner = matching(Pattern.might_match, paths)
            if signed := [entry for entry in inner if entry.schemes]:
                matches = self._each_with(matches, signed + matching(Pattern.matches, paths))
            else:
                matches.append(inner)
        matches = self._with_the_handlers(matches, place, routes, paths)
        if not place.is_plain():
            # An odd path gets no relief from `exempt` or `optional`.
            matches += [[entry for entry in found if entry.schemes] for found in matches]

        rules = [self._judge(found) for found in matches]
        strictest = max(rules, key=lambda rule: rule.demand)
        if strictest.demand < Demand.OPTIONAL:
            return strictest
        schemes = {rule.schemes for rule in rules if rule.demand >= Demand.OPTIONAL}
        objection = _FORGED_ROOT if place.root_may_be_forged else _AMBIGUOUS * (len(schemes) > 1)
        uploads = [one for one in self._unsigned_uploads if one not in without]
        names = paths + [one for route in routes for one in route.samples]
        return Rule(
            Demand.SIGNATURE if objection else strictest.demand,
            strictest.schemes,
            objection,
            any(named_in(self._key_required, one) for one in (*readings, names)),
            bool(readings) and all(named_in(uploads, one) for one in readings),
            _path_params(place, routes, [e for found in matches for e in found if e.schemes]),
        )

    def _with_the_handlers(
        self, matches: _Matches, place: Place, routes: Sequence[AppRoute], paths: list[str]
    ) -> _Matches:
        """Adds the patterns that protect other requests to this one's handler.

        One that the request itself matches has the last word, unless it is a wildcard around them.
        """
        direct = [entry for entry in matches[0] if entry.schemes or place.is_plain()]

        def unless_overruled(entries: Iterable[_Entry]) -> list[_Entry]:
            return [
                e for e in entries if all(d.pattern.is_wildcard_around(e.pattern) for d in direct)
            ]

        named = unless_overruled(e for route in routes for e in self._naming(route, place))
        if named and self._judge(named).demand is Demand.SIGNATURE:
            return self._each_with(matches, named)
        if any(self._judge(found).demand is Demand.SIGNATURE for found in matches):
            return matches
        near = unless_overruled(e for route in routes for e in self._near(route, paths)) + named
        optional = [entry for entry in near if not entry.schemes]
        return matches + [[entry, *optional] for entry in near]

    def _naming(self, route: AppRoute, place: Place) -> list[_Entry]:
        """Those for the whole of a route, by any method that runs its handler."""
        names = tuple(name for one in route.samples for name in place.names_of(one))
        return [entry for entry in self._for_paths(names) if route.takes_method_of(entry.pattern)]

    def _near(self, route: AppRoute, paths: list[str]) -> Iterator[_Entry]:
        """Those that may be meant for its handler, as far as can be told."""
        rests = Place("", route.rest).readings() if route.is_hidden else ()
        for entry in self._verifying:
            pattern = entry.pattern
            if (
                (any(map(pattern.might_match_path, paths)) and route.takes_method_of(pattern))
                or any(pattern.might_hide_in(at, rest) for rest in rests for at in route.mounts)
                or (pattern in self._unsettled and self.leads_into(pattern, route))
            ):
                yield entry

    def leads_into(self, pattern: Pattern, route: AppRoute) -> bool:
        """Whether it names some paths of a route that is no catch-all."""
        if route.is_regex and not pattern.is_prefix and (route.is_hidden or not route.is_catch_all):
            plain = Place(pattern.method or "POST", pattern.example, routing=self.routing)
            return any(one.handler is route.handler for one in plain.chosen_routes())
        return not route.is_catch_all and route.meets(pattern)

    @cached_property
    def _unsettled(self) -> list[Pattern]:
        """Those that name no whole route, like `/hooks/github` where it is `/hooks/{sender}`."""
        routes = self.routing.routes()
        return [one for one in self.signing if not any(route.is_named_by(one) for route in routes)]

    def _each_with(self, matches: _Matches, added: list[_Entry]) -> _Matches:
        return [[e for e in self._entries if e in found or e in added] for found in matches]

    def _judge(self, matched: list[_Entry]) -> Rule:
        """The narrowest pattern decides. Of two that only overlap, the stricter does."""
        if not matched:
            return self.elsewhere
        shadowed = [entry for entry in matched if entry.pattern.is_ordered][1:]
        signed = _narrowest([entry for entry in matched if entry.schemes and entry not in shadowed])
        demand = max(entry.demand for entry in _narrowest(matched))
        return Rule(demand, signed[0].schemes if signed else self.elsewhere.schemes)


def _paths(place: Place, routes: Sequence[AppRoute]) -> list[str]:
    return [name for route in routes for one in route.paths for name in place.names_of(one)]


def _under_both(rule: Rule, without: Rule) -> Rule:
    """The stricter of a request's rule and the one that it has without some patterns."""
    differ = rule.schemes != without.schemes or any(
        rule.path_params.get(name, value) != value for name, value in without.path_params.items()
    )
    is_ambiguous = differ and min(rule.demand, without.demand) >= Demand.OPTIONAL
    if objection := rule.objection or without.objection or _AMBIGUOUS * is_ambiguous:
        return Rule(Demand.SIGNATURE, rule.schemes, objection)
    stricter = max(rule, without, key=lambda one: one.demand)
    return stricter._replace(takes_unsigned_uploads=without.takes_unsigned_uploads)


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
