"""Which of a route's several schemes a request is in."""

from contextlib import suppress

from signgate.asgi.body import Limits, ReceivedBody
from signgate.asgi.reading import Arrival
from signgate.errors import Refusal
from signgate.gate.active_schemes import ActiveScheme, Schemes
from signgate.gate.candidates import CandidateFinder


async def choose_scheme(
    schemes: Schemes, request: Arrival, body: ReceivedBody, limits: Limits, keys: CandidateFinder
) -> ActiveScheme:
    """By its headers, and where they look alike, by the scheme that its key is bound to."""
    possible = [one for one in schemes if one.wire.recognizes(request)]
    # Only where no scheme sees a signature, so a bad one never falls back to a bearer key.
    possible = possible or [one for one in schemes if _carries_bearer(one, request)]
    # Those that must read a stranger's body come last.
    for scheme in sorted(possible, key=lambda one: one.parses_body) if possible[1:] else ():
        if scheme.parses_body:
            request.body = await body.read_into_memory(request, limits)
        with suppress(Refusal):
            await keys.find(scheme, scheme.parse(request))
            return scheme
    return (possible or schemes)[0]


def _carries_bearer(scheme: ActiveScheme, request: Arrival) -> bool:
    name = scheme.wire.header_names.get("bearer")
    return name is not None and name.lower().encode() in request.headers
