"""Counts the times that a store was found to have lost writes."""

from functools import cache
from typing import Any


@cache
def _counter() -> Any:
    try:
        from opentelemetry.metrics import get_meter
    except ImportError:
        return None
    return get_meter("signgate").create_counter(
        "signgate.store.losses", "{event}", "Flushes, restarts and failovers that raised the fence"
    )


def count_loss() -> None:
    if counter := _counter():
        counter.add(1)
