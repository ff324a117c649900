"""Warnings of a set-up that is valid, but probably not meant: for start-up, and for `doctor`."""

from collections.abc import Iterator, Sequence

from signgate.asgi.app_routes import AppRoute
from signgate.gate.active_schemes import SchemeSet
from signgate.gate.rules import Rules
from signgate.schemes.loading import resolve_scheme
from signgate.settings import Settings, stray_variables


def settings_warnings(settings: Settings, schemes: SchemeSet | None) -> Iterator[str]:
    if not settings.enforce:
        yield (
            "NOTHING IS ENFORCED. With enforce=False, every request reaches the app, signed or "
            "not. signgate only reports what it would have refused."
        )
    yield from stray_variables()
    if schemes is None or schemes.default:
        return
    if any(resolve_scheme(one).name not in schemes.by_name for one in settings.scheme):
        yield "scheme: applies to no route. With protect, only the routes named there are verified."
    if not any(scheme.wire.has_key_id for scheme in schemes.by_name.values()):
        for name in ("window", "replay", "rate_limit"):
            if getattr(settings, name) is not None:
                yield (
                    f"{name}: does not apply to webhooks that are mapped to a route. Set it on the "
                    f'scheme, as in preset("{schemes.first.name}").replace({name}=...).'
                )


def route_warnings(rules: Rules, routes: Sequence[AppRoute]) -> Iterator[str]:
    for pattern in rules.protecting:
        if not any(route.meets(pattern) for route in routes):
            yield (
                f"{pattern.option}: {pattern.text!r} matches none of the app's routes, or only "
                "part of a catch-all. If it is misspelt, the route that it was meant for is not "
                "protected by it."
            )
