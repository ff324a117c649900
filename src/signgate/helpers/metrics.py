"""Metrics through the OpenTelemetry API, when that is installed."""

from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

outcomes: defaultdict[tuple[str, str, bool], int] = defaultdict(int)
"""Requests by scheme, outcome and enforcement. Read at each collection, so counting is cheap."""

_LOOSE: dict[str, Any] = {"enforced": False}


class Instruments(NamedTuple):
    store_duration: Any
    log_dropped: Any


@cache
def instruments() -> Instruments | None:
    try:
        from opentelemetry.metrics import Observation, get_meter
    except ImportError:
        return None

    def observe(_options: object) -> list[Observation]:
        return [
            Observation(
                count, {"scheme": scheme, "outcome": outcome} | ({} if enforced else _LOOSE)
            )
            for (scheme, outcome, enforced), count in outcomes.copy().items()
        ]

    meter = get_meter("signgate")
    meter.create_observable_counter(
        "signgate.requests", [observe], "{request}", "Protected requests by outcome"
    )
    return Instruments(
        meter.create_histogram(
            "signgate.store.duration",
            "s",
            "Time per store call, which serves a whole batch",
            explicit_bucket_boundaries_advisory=[0.0002, 0.0005, 0.001, 0.005, 0.02, 0.1, 0.5, 1],
        ),
        meter.create_counter("signgate.log.dropped", "{entry}", "Request log entries not stored"),
    )
