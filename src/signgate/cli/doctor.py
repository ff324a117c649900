"""Checks an installation, and says how to fix what it finds."""

import os
from collections.abc import AsyncIterator

from signgate.errors import ConfigurationError, MasterKeyError, StoreUnavailableError
from signgate.gate.rules import Rules
from signgate.gate.scheme_set import SchemeSet
from signgate.gate.start_up import settings_warnings
from signgate.helpers.network import Proxies
from signgate.key_manager import KeyManager
from signgate.settings import Settings, protected_routes
from signgate.stores.backend import Backend
from signgate.stores.interface import Finding
from signgate.stores.sqlite.master_key_file import master_key_path

_NO_KEYS = Finding(
    "warning",
    "keys",
    "The store holds no keys. Unless the app passes keys= or a secret, check SIGNGATE_STORE_URL.",
)


async def examine(backend: Backend) -> AsyncIterator[Finding]:
    for finding in _review_settings(backend.settings):
        yield finding
    for warning in backend.start_up_warnings():
        yield Finding("warning", "store", warning)
    if problems := backend.start_up_problems():
        for problem in problems:
            yield Finding("error", "store", problem)
        return
    if not backend.exists():
        yield Finding("warning", "store", f"There is none yet at {backend.location}.")
        yield _NO_KEYS
        return
    try:
        await backend.store.probe(backend.now_ms())
        yield Finding("ok", "store", "It answers and takes writes.")
        for finding in await backend.store.inspect(backend.clock()):
            yield finding
        yield await _review_master_key(backend)
    except StoreUnavailableError as error:
        yield Finding("error", "store", f"{str(error).rstrip('.')}. {error.advice}")


def _review_settings(settings: Settings) -> list[Finding]:
    findings = [
        Finding("ok", "settings", "They are valid. Keywords in the app's code are not seen.")
    ]
    schemes = None
    try:
        if settings.scheme or protected_routes(settings):
            Rules(settings, schemes := SchemeSet(settings))
    except ConfigurationError as error:
        findings = [Finding("error", "settings", str(error))]
    is_open = Proxies(settings.trusted_proxies).trusts_everyone
    risks = {
        "Captured requests can be sent again. Unset SIGNGATE_REPLAY.": settings.replay == "off",
        "Every route is exempt. Narrow SIGNGATE_EXEMPT.": "/*" in settings.exempt,
        "Any client can claim any address. Narrow SIGNGATE_TRUSTED_PROXIES.": is_open,
    }
    warnings = [*settings_warnings(settings, schemes), *(risk for risk in risks if risks[risk])]
    return findings + [Finding("warning", "settings", warning) for warning in warnings]


def older_key_advice(settings: Settings) -> str:
    return (
        "No stored key needs the older master key, but recorded responses may. Remove it once the "
        f"newer has been first on every worker for {settings.idempotency_ttl:g} s."
    )


async def _review_master_key(backend: Backend) -> Finding:
    try:
        manager = KeyManager._using(backend, "doctor")
    except ConfigurationError as error:
        return Finding("warning", "master key", str(error))
    total = outdated = 0
    try:
        async for stored in manager._scan("all"):
            backend.sealer().open(stored.id, stored.sealed)
            total += 1
            outdated += not backend.sealer().is_current(stored.sealed)
    except MasterKeyError as error:
        return Finding("error", "master key", str(error))
    if outdated:
        advice = f"{outdated} of {total} keys use an older master key. Run: signgate keys reseal"
        return Finding("warning", "master key", advice)
    if len(backend.settings.master_key) > 1:
        return Finding("ok", "master key", older_key_advice(backend.settings))
    if not total:
        return _NO_KEYS
    path = master_key_path(backend.database) if backend.database else None
    if os.name == "posix" and path and path.exists() and path.stat().st_mode & 0o077:
        return Finding("warning", "master key", f"Other users can read it. Run: chmod 600 {path}")
    return Finding("ok", "master key", f"It opens all {total} stored keys.")
