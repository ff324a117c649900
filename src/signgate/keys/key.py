"""An API key, and the interface of a place that keys come from."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from datetime import datetime
from typing import Any, Literal, Protocol

from signgate.errors import ConfigurationError
from signgate.helpers.frozen import FrozenDict, freeze
from signgate.helpers.moments import to_iso, to_seconds
from signgate.helpers.network import normalize_origin, parse_networks
from signgate.helpers.rates import parse_rate

MAX_KEY_ID_LENGTH = 128
_KEY_ID = re.compile(rf"[!-+\--~]{{1,{MAX_KEY_ID_LENGTH}}}")
_TEST_KEY_ID = re.compile(r"[A-Za-z]+_test_")
_SECRET_HASH = re.compile(r"sha256:[0-9a-f]{64}")
_CHOICES = {
    "mode": ("hmac", "secret"),
    "status": ("active", "disabled", "revoked"),
    "environment": ("live", "test"),
}
_TIMES = ("expires_at", "created_at", "previous_secret_expires_at")


@dataclass(frozen=True, slots=True)
class Key:
    """An API key. Lists become tuples and times become Unix seconds; see docs/keys.md."""

    id: str
    secret: str = field(repr=False)
    """For mode "secret" only its hash is kept, as `sha256:<hex>`, which may also be given."""
    account_id: str | None = None
    scopes: Sequence[str] = ()
    allowed_ips: Sequence[str] = ()
    _: KW_ONLY
    allowed_origins: Sequence[str] = ()
    allowed_accounts: Sequence[str] | None = None
    """The On-Behalf-Of values that the key may send. None: any."""
    require_actor: bool = False
    require_signing: bool = False
    mode: Literal["hmac", "secret"] = "hmac"
    environment: Literal["live", "test"] | None = None
    """None: "test" for an id such as `pk_test_...`, else "live"."""
    status: Literal["active", "disabled", "revoked"] = "active"
    expires_at: float | datetime | str | None = None
    rate_limit: str | None = None
    scheme: str | None = None
    name: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=FrozenDict, hash=False)
    created_at: float | datetime | str | None = None
    previous_secret: str | None = field(default=None, repr=False)
    previous_secret_expires_at: float | datetime | str | None = None

    def __post_init__(self) -> None:
        check_key_id("id", self.id)
        for name, value in _normalized(self).items():
            object.__setattr__(self, name, value)
        _check(self)

    @property
    def test_mode(self) -> bool:
        return self.environment == "test"


class KeySource(Protocol):
    """Keys from the user's own storage.

    Bearer keys also need `async get_by_secret_hash(secret_hash) -> Key | None`, and webhook
    schemes `async list_for_scheme(name) -> Sequence[Key]`.
    """

    async def get(self, key_id: str, /) -> Key | None: ...


FIELD_NAMES = tuple(item.name for item in fields(Key))
SECRET_FIELDS = ("secret", "previous_secret")


def check_key_id(name: str, value: object) -> None:
    if not isinstance(value, str) or not _KEY_ID.fullmatch(value):
        raise ConfigurationError(
            f"{name}: use 1 to {MAX_KEY_ID_LENGTH} ASCII characters, with no space or comma"
        )


def hash_secret(token: bytes) -> str:
    # Tokens are long and random, so a slow hash would add cost and no safety.
    return "sha256:" + hashlib.sha256(token).hexdigest()


def has_passed(moment: object, now: float) -> bool:
    return isinstance(moment, float) and now >= moment


def secrets_at(key: Key, now: float) -> tuple[str, ...]:
    """The secret, and the one before it for as long as its grace period lasts."""
    if key.previous_secret is None or has_passed(key.previous_secret_expires_at, now):
        return (key.secret,)
    return key.secret, key.previous_secret


def secret_hashes(key: Key) -> list[str]:
    """The hashes under which a bearer key is looked up."""
    return [one for one in (key.secret, key.previous_secret) if one and key.mode == "secret"]


def state_at(key: Key, now: float) -> str:
    """The status, with "expired" for an active key whose time is up."""
    return "expired" if key.status == "active" and has_passed(key.expires_at, now) else key.status


def describe(key: Key, now: float, last_used_at: float | None = None) -> dict[str, Any]:
    """Everything but the secrets, ready for JSON."""
    shown = {name: getattr(key, name) for name in FIELD_NAMES if name not in SECRET_FIELDS}
    shown.update(status=state_at(key, now), last_used_at=last_used_at)
    for name in (*_TIMES, "last_used_at"):
        if shown[name] is not None:
            shown[name] = to_iso(shown[name])
    return shown


def _normalized(key: Key) -> dict[str, Any]:
    if not isinstance(key.metadata, Mapping):
        raise ConfigurationError("metadata: must be a mapping")
    allowed_ips = _strings("allowed_ips", key.allowed_ips)
    parse_networks("allowed_ips", allowed_ips)
    values: dict[str, Any] = {
        "secret": _secret("secret", key.secret, key.mode),
        "scopes": _strings("scopes", key.scopes),
        "allowed_ips": allowed_ips,
        "allowed_origins": tuple(map(_origin, _strings("allowed_origins", key.allowed_origins))),
        "environment": key.environment or ("test" if _TEST_KEY_ID.match(key.id) else "live"),
        "account_id": None if key.account_id == "" else key.account_id,
        "metadata": freeze(key.metadata),
    }
    if key.previous_secret is not None:
        values["previous_secret"] = _secret("previous_secret", key.previous_secret, key.mode)
    if key.allowed_accounts is not None:
        values["allowed_accounts"] = _strings("allowed_accounts", key.allowed_accounts)
    for name in _TIMES:
        if (moment := getattr(key, name)) is not None:
            values[name] = to_seconds(name, moment)
    return values


def _check(key: Key) -> None:
    for name, choices in _CHOICES.items():
        if getattr(key, name) not in choices:
            raise ConfigurationError(f"{name}: must be one of {', '.join(choices)}")
    for name in ("account_id", "name", "scheme", "rate_limit"):
        text = getattr(key, name)
        if text is not None and not (isinstance(text, str) and _is_plain(name, text)):
            raise ConfigurationError(f"{name}: must be text with no control characters")
    for name in ("require_actor", "require_signing"):
        if not isinstance(getattr(key, name), bool):
            raise ConfigurationError(f"{name}: must be true or false")
    if key.rate_limit is not None:
        parse_rate(key.rate_limit)
    if key.require_signing and key.mode == "secret":
        raise ConfigurationError('require_signing: a key in mode "secret" cannot sign requests')
    if key.previous_secret is not None and key.previous_secret_expires_at is None:
        raise ConfigurationError("previous_secret_expires_at: required with previous_secret")


def _is_plain(name: str, text: str) -> bool:
    # A label may hold a no-break space, or the joiner of an emoji, which are not "printable".
    return (
        re.sub("[\xa0\u202f\u3000\u200c\u200d]", "", text) if name == "name" else text
    ).isprintable()


def _secret(name: str, value: object, mode: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ConfigurationError(f"{name}: must be text, and not empty")
    try:
        encoded = value.encode()
    except UnicodeEncodeError:
        raise ConfigurationError(f"{name}: is not valid Unicode") from None
    is_hash = _SECRET_HASH.fullmatch(value) is not None
    if mode == "hmac" and is_hash:
        # Whoever can read a bearer key's hash could otherwise sign with it.
        raise ConfigurationError(f'{name}: is a bearer key\'s hash, so mode must be "secret"')
    return hash_secret(encoded) if mode == "secret" and not is_hash else value


def _strings(name: str, value: object) -> tuple[str, ...]:
    items = (value,) if isinstance(value, str) else () if value is None else value
    if isinstance(items, Iterable) and not isinstance(items, Mapping):
        texts = tuple(items)
        if all(isinstance(text, str) and text.strip() and text.isprintable() for text in texts):
            return tuple(dict.fromkeys(text.strip() for text in texts))
    raise ConfigurationError(f"{name}: must be a list of non-empty strings")


def _origin(text: str) -> str:
    origin = normalize_origin(text)
    if origin is None:
        raise ConfigurationError("allowed_origins: write each like https://app.example.com")
    return origin
