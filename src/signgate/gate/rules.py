"""Which schemes an app accepts, and on which routes."""

from collections.abc import Iterable, Sequence
from typing import Any

from signgate.errors import ConfigurationError, Refusal
from signgate.helpers.routes import Routes
from signgate.schemes.authorities import with_authorities
from signgate.schemes.base import BaseScheme, wire_format
from signgate.schemes.loading import SchemeLike, resolve_scheme
from signgate.schemes.presets import PRESET_NAMES
from signgate.settings import Settings


class SchemeTable:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.by_name: dict[str, BaseScheme] = {}
        self.default = self._resolve("scheme", settings.scheme, routed=False)
        self._routed: list[tuple[Routes, Routes, tuple[BaseScheme, ...]]] = [
            (
                Routes("scheme_routes", [route]),
                Routes("scheme_routes", [route], loosely=True),
                self._resolve(f"scheme_routes: {route}", schemes, routed=True),
            )
            for route, schemes in settings.scheme_routes.items()
        ]
        self.sole_name = self.default[0].name if len(self.by_name) == 1 else None
        """With a single scheme, a key need not say which it belongs to."""

    def for_route(self, method: str, route: str) -> tuple[BaseScheme, ...]:
        for routes, _, schemes in self._routed:
            if routes.match(method, route):
                return schemes
        return self.default

    def check_agreement(
        self, method: str, readings: Iterable[str], chosen: tuple[BaseScheme, ...]
    ) -> None:
        """Or a key of one scheme could reach another's handler by respelling its path."""
        for reading in readings:
            found = (schemes for _, loose, schemes in self._routed if loose.match(method, reading))
            if next(found, self.default) != chosen:
                raise Refusal(
                    "malformed_request",
                    "This request could be taken for one to a route with another signing scheme. "
                    "Check its method, and its path for stray slashes, dots and escapes.",
                )

    def _resolve(
        self, option: str, given: Sequence[SchemeLike], *, routed: bool
    ) -> tuple[BaseScheme, ...]:
        if not given:
            raise ConfigurationError(
                f"{option}: is required. Choices: {', '.join(PRESET_NAMES)}, a .toml file, "
                "or a scheme object"
            )
        schemes = tuple(self._adjust(resolve_scheme(one), routed) for one in given)
        for scheme in schemes:
            if self.by_name.setdefault(scheme.name, scheme) != scheme:
                raise ConfigurationError(
                    f"{option}: two different schemes are named {scheme.name}. Keys are bound to "
                    "a scheme by its name, so give each its own"
                )
        return schemes

    def _adjust(self, scheme: BaseScheme, routed: bool) -> BaseScheme:
        # What is set for an API must not loosen or throttle the webhooks beside it.
        takes_settings = (
            not routed
            or wire_format(scheme).has_key_id
            or any(one.name == scheme.name for one in self.default)
        )
        changes: dict[str, Any] = {
            name: value
            for name in ("window", "replay", "rate_limit")
            if takes_settings and (value := getattr(self._settings, name)) is not None
        }
        return with_authorities(
            scheme.replace(**changes) if changes else scheme, self._settings.authorities
        )
