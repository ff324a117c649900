"""Looks through the middleware that an app is wrapped in, for what bears on its routing."""

import sys
from collections.abc import Iterator
from typing import Any

_MAX_DEPTH = 64


def wrapped_layers(app: Any) -> Iterator[Any]:
    """The app, and each that it wraps in turn."""
    for _ in range(_MAX_DEPTH):
        if app is None:
            return
        yield app
        # Starlette's name for it, then Django's and Channels'.
        inner = [getattr(app, name, None) for name in ("app", "application", "inner")]
        inner.append(getattr(app, "application_mapping", {}).get("http"))
        app = next((one for one in inner if one is not None), None)


def declared_root(app: object) -> str:
    """The `root_path` that a FastAPI app puts in the scope, in place of the server's."""
    for layer in wrapped_layers(app):
        if isinstance(root := getattr(layer, "root_path", None), str):
            return root
    return ""


def is_below(path: str, root: str) -> bool:
    return path.startswith(root) and path[len(root) : len(root) + 1] in ("", "/")


def path_below(path: str, root: str) -> str:
    """As Starlette's router computes it."""
    return path[len(root) :] if is_below(path, root) else path


def is_django_handler(layer: object) -> bool:
    return isinstance(
        layer, getattr(sys.modules.get("django.core.handlers.asgi"), "ASGIHandler", ())
    )


def django_script_name() -> str:
    """The prefix that Django takes off a path, in place of `root_path`."""
    settings: Any = getattr(sys.modules.get("django.conf"), "settings", None)
    return (settings.FORCE_SCRIPT_NAME or "") if getattr(settings, "configured", False) else ""


def runs_on_daphne() -> bool:
    reactor = getattr(sys.modules.get("daphne.server"), "reactor", None)
    return bool(getattr(reactor, "running", False))
