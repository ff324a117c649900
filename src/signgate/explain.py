"""Says why a signature does not match. It never accepts a request or reveals a signature."""

from collections.abc import Sequence
from contextlib import suppress

from signgate.captures import Capture, read_capture
from signgate.errors import ConfigurationError, KeyNotFoundError, Refusal
from signgate.key_manager import KeyManager
from signgate.keys import Key
from signgate.mistakes import Explanation, diagnose
from signgate.scheme_files import SchemeLike, resolve_scheme
from signgate.schemes.base import BaseScheme
from signgate.schemes.presets import PRESET_NAMES, preset
from signgate.schemes.rfc9421 import Rfc9421
from signgate.settings import named_schemes
from signgate.storage import Storage
from signgate.stores.base import KeyQuery

__all__ = ["Explanation", "explain"]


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
    if best.mistake == "malformed" and not scheme._format.recognizes(capture.request):
        for name in PRESET_NAMES:
            if preset(name)._format.recognizes(capture.request):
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
        credentials = _for_any_authority(scheme, capture)._format.parse(capture.request)
    except Refusal:
        return None
    return credentials.fields["key_id"].decode() or None


async def explain_stored(
    capture: Capture, storage: Storage, only: str | None = None, prefixes: Sequence[str] = ()
) -> Explanation:
    """Explain a request with the stored key that it names, under that key's own scheme."""
    settings, keys = storage.settings, KeyManager._using(storage, "explain")
    configured = [resolve_scheme(only)] if only else named_schemes(settings)
    schemes = configured or [preset(name) for name in PRESET_NAMES]
    prefixes = [*prefixes, settings.path_prefix] if settings.path_prefix else prefixes
    seen = [one for one in schemes if one._format.recognizes(capture.request)] or schemes[:1]
    explanations = []
    for scheme in seen:
        if not scheme._format.has_key_id:
            found = await storage.store.find_keys(KeyQuery(f"scheme:{scheme.name}", "", 32))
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
