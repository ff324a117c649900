"""Looks through the middleware that an app is wrapped in."""

from collections.abc import Iterator
from typing import Any

_MAX_DEPTH = 64


def wrapped_layers(app: Any) -> Iterator[Any]:
    """The app, and each that it wraps in turn."""
    for _ in range(_MAX_DEPTH):
        if app is None:
            return
        yield app
        app = getattr(app, "app", None)
