"""An API key, and the interface of a place that keys come from."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from datetime import datetime
from typing import Any, Literal, Protocol

from signgate.errors import ConfigurationError
from signgate.helpers.concealing import concealing
from signgate.helpers.frozen import FrozenDict, freeze
from signgate.helpers.moments import to_iso, to_seconds
from signgate.helpers.network import normalize_origin, parse_networks
from signgate.helpers.rates import parse_rate
from signgate.keys.asymmetric import PublicKey, RsaPadding
from signgate.keys.key_formats import public_key_text, read_public_key
from signgate.keys.secrets import SecretField, secret_bytes, secret_text

MAX_KEY_ID_LENGTH = 128
_KEY_ID = re.compile(rf"[!-+\--~]{{1,{MAX_KEY_ID_LENGTH}}}")
_TEST_KEY_ID = re.compile(r"[A-Za-z]+_test_")
_SECRET_HASH = re.compile(r"sha256:[0-9a-f]{64}")
_CHOICES = {
    "mode": ("hmac", "secret", "public"),
    "status": ("active", "disabled", "revoked"),
    "environment": ("live", "test"),
}
TIME_FIELDS = ("expires_at", "created_at", "previous_secret_expires_at")


@dataclass(frozen=True, slots=True)
class Key:
    """An API key. Lists become tuples and times become Unix seconds; see docs/keys.md."""

    id: str
    secret: SecretField = field(default="", repr=False)  # type: ignore[assignment]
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
    mode: Literal["hmac", "secret", "public"] = "hmac"
    """A key with a `public_key` becomes "public" by itself."""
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
    """When `previous_secret` or `previous_public_key` stops verifying."""
    public_key: str | bytes | Mapping[str, Any] | None = field(default=None, repr=False)
    """In place of `secret`: PEM, JWK, or the sender's own encoding. It is kept as text."""
    previous_public_key: str | bytes | Mapping[str, Any] | None = field(default=None, repr=False)
    rsa_padding: RsaPadding | None = None
    """Holds an RSA key to one padding. None: whichever the scheme allows."""

    def __post_init__(self) -> None:
        check_key_id("id", self.id)
        for name, value in _normalized(self).items():
            object.__setattr__(self, name, value)
        _check(self)

    @property
    def test_mode(self) -> bool:
        return self.environment == "test"


Key.__init__ = concealing(Key.__init__)  # type: ignore[method-assign]

Credential = str | PublicKey
"""What a signature is checked with: a shared secret, or a public key."""


class KeySource(Protocol):
    """Keys from the user's own storage.

    Bearer keys also need `async get_by_secret_hash(secret_hash) -> Key | None`, and webhook
    schemes `async list_for_scheme(name) -> Sequence[Key]`.
    """

    async def get(self, key_id: str, /) -> Key | None: ...


FIELD_NAMES = tuple(item.name for item in fields(Key))
SECRET_FIELDS = ("secret", "previous_secret")
PUBLIC_KEY_FIELDS = ("public_key", "previous_public_key", "rsa_padding")


def is_key_id(text: str) -> bool:
    return _KEY_ID.fullmatch(text) is not None


def check_key_id(name: str, value: object) -> None:
    if not isinstance(value, str):
        raise _wrong_type(name, "text", value)
    if not is_key_id(value):
        raise ConfigurationError(
            f"{name}: use 1 to {MAX_KEY_ID_LENGTH} ASCII characters, with no space or comma"
        )


def hash_secret(token: bytes) -> str:
    # Tokens are long and random, so a slow hash would add cost and no safety.
    return "sha256:" + hashlib.sha256(token).hexdigest()


def has_passed(moment: object, now: float) -> bool:
    return isinstance(moment, float) and now >= moment


def secrets_at(key: Key, now: float) -> tuple[Any, ...]:
    """The key's `Credential`, and the one before it for as long as its grace period lasts."""
    if key.public_key is not None:
        both = public_keys(key)
        return both[:1] if has_passed(key.previous_secret_expires_at, now) else both
    if key.previous_secret is None or has_passed(key.previous_secret_expires_at, now):
        return (key.secret,)
    return key.secret, key.previous_secret


def public_keys(key: Key) -> tuple[PublicKey, ...]:
    """The current one and any previous one, parsed. Empty for a key with a secret."""
    texts = {"public_key": key.public_key, "previous_public_key": key.previous_public_key}
    return tuple(
        read_public_key(name, text, key.rsa_padding)
        for name, text in texts.items()
        if isinstance(text, str)
    )


def fields_in_use(key: Key) -> dict[str, Any]:
    """The fields to store or export, secrets included.

    A key with a secret has none for public keys, which release 0.1 would refuse to read.
    """
    names = (name for name in FIELD_NAMES if key.mode == "public" or name not in PUBLIC_KEY_FIELDS)
    return {name: getattr(key, name) for name in names}


def secret_hashes(key: Key) -> list[str]:
    """The hashes under which a bearer key is looked up."""
    return [one for one in (key.secret, key.previous_secret) if one and key.mode == "secret"]


def state_at(key: Key, now: float) -> str:
    """The status, with "expired" for an active key whose time is up."""
    return "expired" if key.status == "active" and has_passed(key.expires_at, now) else key.status


def describe(key: Key, now: float, last_used_at: float | None = None) -> dict[str, Any]:
    """Everything but the secrets, ready for JSON."""
    shown = {name: one for name, one in fields_in_use(key).items() if name not in SECRET_FIELDS}
    for current in public_keys(key)[:1]:
        shown.update(public_key_type=current.kind, public_key_sha256=current.fingerprint)
    shown.update(status=state_at(key, now), last_used_at=last_used_at)
    for name in (*TIME_FIELDS, "last_used_at"):
        if shown[name] is not None:
            shown[name] = to_iso(shown[name])
    return shown


def _normalized(key: Key) -> dict[str, Any]:
    if not isinstance(key.metadata, Mapping):
        raise _wrong_type("metadata", "a mapping", key.metadata)
    allowed_ips = _strings("allowed_ips", key.allowed_ips)
    parse_networks("allowed_ips", allowed_ips)
    values: dict[str, Any] = {
        **(_secrets(key) if key.public_key is None else _public_keys(key)),
        "scopes": _strings("scopes", key.scopes),
        "allowed_ips": allowed_ips,
        "allowed_origins": tuple(map(_origin, _strings("allowed_origins", key.allowed_origins))),
        "environment": key.environment or ("test" if _TEST_KEY_ID.match(key.id) else "live"),
        "account_id": None if key.account_id == "" else key.account_id,
        "metadata": freeze(key.metadata),
    }
    if key.allowed_accounts is not None:
        values["allowed_accounts"] = _strings("allowed_accounts", key.allowed_accounts)
    for name in TIME_FIELDS:
        if (moment := getattr(key, name)) is not None:
            values[name] = _seconds(name, moment)
    return values


def _secrets(key: Key) -> dict[str, Any]:
    if key.mode == "public":
        raise ConfigurationError('public_key: is required in mode "public"')
    for name in PUBLIC_KEY_FIELDS:
        if getattr(key, name) is not None:
            raise ConfigurationError(f"{name}: is only for a key that has a public_key")
    values = {"secret": _secret("secret", key.secret, key.mode)}
    if key.previous_secret is not None:
        values["previous_secret"] = _secret("previous_secret", key.previous_secret, key.mode)
    return values


def _public_keys(key: Key) -> dict[str, Any]:
    if key.secret or key.previous_secret is not None:
        raise ConfigurationError("public_key: a key has a public key or a secret, never both")
    if key.mode not in ("hmac", "public"):
        raise ConfigurationError('mode: must be "public" for a key with a public_key')
    if key.rsa_padding not in (None, "pss", "v1_5"):
        raise ConfigurationError("rsa_padding: must be one of pss, v1_5")
    values = {"secret": "", "mode": "public"}
    for name in ("public_key", "previous_public_key"):
        if (given := getattr(key, name)) is not None:
            values[name] = public_key_text(name, given)
            read_public_key(name, values[name], key.rsa_padding)
    return values


def _seconds(name: str, moment: object) -> float:
    try:
        return to_seconds(name, moment)
    except ConfigurationError as error:
        if isinstance(moment, str):
            raise
        is_naive = isinstance(moment, datetime) and moment.tzinfo is None
        received = "a naive datetime" if is_naive else type(moment).__name__
        raise ConfigurationError(f"{error} (received {received})") from None


def _wrong_type(name: str, wanted: str, value: object) -> ConfigurationError:
    return ConfigurationError(f"{name}: must be {wanted}, not {type(value).__name__}")


def _check(key: Key) -> None:
    for name, choices in _CHOICES.items():
        if getattr(key, name) not in choices:
            raise ConfigurationError(f"{name}: must be one of {', '.join(choices)}")
    for name in ("account_id", "name", "scheme", "rate_limit"):
        text = getattr(key, name)
        if not isinstance(text, str | None):
            raise _wrong_type(name, "text", text)
        if text is not None and not _is_plain(name, text):
            raise ConfigurationError(f"{name}: must be text with no control characters")
    for name in ("require_actor", "require_signing"):
        if not isinstance(getattr(key, name), bool):
            raise _wrong_type(name, "true or false", getattr(key, name))
    if key.rate_limit is not None:
        parse_rate(key.rate_limit)
    if key.require_signing and key.mode == "secret":
        raise ConfigurationError('require_signing: a key in mode "secret" cannot sign requests')
    for name in ("previous_secret", "previous_public_key"):
        if getattr(key, name) is not None and key.previous_secret_expires_at is None:
            raise ConfigurationError(f"previous_secret_expires_at: required with {name}")


def _is_plain(name: str, text: str) -> bool:
    # A label may hold a no-break space, or the joiner of an emoji, which are not "printable".
    return (
        re.sub("[\xa0\u202f\u3000\u200c\u200d]", "", text) if name == "name" else text
    ).isprintable()


def _secret(name: str, given: object, mode: str) -> str:
    value = secret_text(name, given)
    if not value.strip():
        raise ConfigurationError(f"{name}: must be text, and not empty, as in Key(id, secret)")
    try:
        encoded = secret_bytes(value)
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
        for text in texts:
            if not isinstance(text, str):
                raise _wrong_type(name, "a list of non-empty strings", text)
        raise ConfigurationError(f"{name}: must be a list of non-empty strings")
    raise _wrong_type(name, "a list of non-empty strings", value)


def _origin(text: str) -> str:
    origin = normalize_origin(text)
    if origin is None:
        raise ConfigurationError("allowed_origins: write each like https://app.example.com")
    return origin
