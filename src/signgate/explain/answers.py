"""Finds the scheme and the key for a pasted request, and has it diagnosed."""

from collections.abc import Sequence
from contextlib import suppress

from signgate.errors import ConfigurationError, KeyNotFoundError, Refusal
from signgate.explain.captures import Capture, read_capture
from signgate.key_manager import KeyManager
from signgate.keys.key import Key
from signgate.schemes.base import BaseScheme, wire_format
from signgate.schemes.diagnosis import Explanation, diagnose
from signgate.schemes.loading import SchemeLike, resolve_scheme
from signgate.schemes.presets import PRESET_NAMES, preset
from signgate.schemes.rfc9421 import Rfc9421
from signgate.settings import named_schemes
from signgate.stores.backend import Backend
from signgate.stores.interface import KeyQuery


def explain(
    request: str | bytes, *, scheme: SchemeLike, key: Key, prefixes: Sequence[str] = ()
) -> Explanation:
    """Explain a raw HTTP request or a curl command, given the key that it was meant to use.

    `prefixes` are path prefixes that your proxy strips, beyond the usual /api and /v1.
    """
    return explain_capture(read_capture(request), resolve_scheme(scheme), key, prefixes)


def explain_capture(
    capture: Capture, scheme: BaseScheme, key: Key, prefixes: Sequence[str] = ()
) -> Explanation:
    if key.mode != "hmac":
        raise ConfigurationError(f"key {key.id} is a bearer key, which cannot sign")
    scheme = _for_any_authority(scheme, capture)
    explanations = [
        diagnose(scheme, capture.request, body, key.id, key.secret, prefixes)
        for body in capture.bodies
    ]
    best = min(explanations, key=_doubt)
    if best.mistake == "unknown" and key.previous_secret is not None:
        old = diagnose(scheme, capture.request, capture.bodies[0], key.id, key.previous_secret)
        if old.mistake is None:
            message = "The request was signed with the secret from before the key was rotated."
            return Explanation(mistake="previous_secret", message=message, canonical=old.canonical)
    if best.mistake == "malformed" and not wire_format(scheme).recognizes(capture.request):
        for name in PRESET_NAMES:
            if wire_format(preset(name)).recognizes(capture.request):
                message = f"{best.message} The request has the headers of the scheme {name}."
                return Explanation(mistake="other_scheme", message=message)
    return best


def _for_any_authority(scheme: BaseScheme, capture: Capture) -> BaseScheme:
    """With no authorities configured, take the request's own: nothing is being admitted here."""
    if isinstance(scheme, Rfc9421) and not scheme.authorities:
        with suppress(ConfigurationError):
            host = capture.request.headers.get(b"host", b"").decode("latin-1")
            return scheme.replace(authorities=[host])
    return scheme


def claimed_key_id(capture: Capture, scheme: BaseScheme) -> str | None:
    try:
        credentials = wire_format(_for_any_authority(scheme, capture)).parse(capture.request)
    except Refusal:
        return None
    return credentials.fields["key_id"].decode() or None


async def explain_stored(
    capture: Capture, backend: Backend, only: str | None = None, prefixes: Sequence[str] = ()
) -> Explanation:
    """Explain a request with the stored key that it names, under that key's own scheme."""
    settings, keys = backend.settings, KeyManager._using(backend, "explain")
    configured = [resolve_scheme(only)] if only else named_schemes(settings)
    schemes = configured or [preset(name) for name in PRESET_NAMES]
    prefixes = [*prefixes, settings.path_prefix] if settings.path_prefix else prefixes
    seen = [one for one in schemes if wire_format(one).recognizes(capture.request)] or schemes[:1]
    explanations = []
    for scheme in seen:
        if not wire_format(scheme).has_key_id:
            found = await backend.store.find_keys(KeyQuery(f"scheme:{scheme.name}", "", 32))
            candidates = [await keys.get(one.id) for one in found]
        elif key_id := claimed_key_id(capture, scheme):
            candidates = [await keys.get(key_id)]
        else:
            candidates = [Key("none", "bm9uZQ==")]  # Malformed, so the secret plays no part.
        explanations += [
            explain_capture(capture, scheme, key, prefixes)
            for key in candidates
            if key.scheme in (None, scheme.name)
        ]
    if not explanations:
        raise KeyNotFoundError(f"no stored key fits this request as the scheme {seen[0].name}")
    return min(explanations, key=_doubt)


def _doubt(explanation: Explanation) -> int:
    return {None: 0, "unknown": 2, "malformed": 3}.get(explanation.mistake, 1)
