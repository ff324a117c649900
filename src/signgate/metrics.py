"""Metrics through the OpenTelemetry API, when that is installed."""

from functools import cache
from typing import Any, NamedTuple


class Instruments(NamedTuple):
    requests: Any
    store_duration: Any
    log_dropped: Any


@cache
def instruments() -> Instruments | None:
    try:
        from opentelemetry.metrics import get_meter
    except ImportError:
        return None
    meter = get_meter("signgate")
    return Instruments(
        meter.create_counter("signgate.requests", "{request}", "Protected requests by outcome"),
        meter.create_histogram(
            "signgate.store.duration",
            "s",
            "Time per store call, which serves a whole batch",
            explicit_bucket_boundaries_advisory=[0.0002, 0.0005, 0.001, 0.005, 0.02, 0.1, 0.5, 1],
        ),
        meter.create_counter("signgate.log.dropped", "{entry}", "Request log entries not stored"),
    )
