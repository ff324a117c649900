"""Makes keys of `secret=` and `public_key=`, for those who have no use for a key's id."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from signgate.errors import ConfigurationError
from signgate.gate.key_lookup import Keys
from signgate.keys.key import Key
from signgate.keys.keywords import PublicKeyLike
from signgate.keys.labels import MAX_ENDPOINT_KEYS, too_many_keys
from signgate.keys.secrets import SecretLike, pasted_secret
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.presets import PRESET_NAMES
from signgate.schemes.presets.loading import check_fit

Secrets = SecretLike | Sequence[SecretLike] | Callable[[], Any]
PublicKeys = PublicKeyLike | Sequence[PublicKeyLike] | Callable[[], Any]


class BareKey(Key):
    """Its id is only the scheme's name, which any other endpoint of that sender has too."""

    __slots__ = ()


class BareSecrets:
    """Whatever key id a request gives, it is checked against these."""

    def __init__(self, scheme: BaseScheme, secret: object, public_key: object) -> None:
        # With no keys there is none to name, and no account to have.
        self.scheme = scheme.replace(key_id_from=None, require_account=False)
        self._field = "secret" if public_key is None else "public_key"
        self.given: Any = secret if public_key is None else public_key
        if callable(self.given) and not _takes_no_arguments(self.given):
            raise ConfigurationError(
                f"{self._field}: its function must take no arguments. To look one up for each "
                "tenant, pass keys= and key_id_from="
            )
        self.fixed = None if callable(self.given) else self.keys_of(self.given)
        """None if a function gives them."""

    def keys_of(self, given: object) -> Keys:
        items = given if isinstance(given, list | tuple) else [given]
        if not items or any(
            one is None or (isinstance(one, SecretLike) and not one) for one in items
        ):
            raise ConfigurationError(f"{self._field}: is empty. Is its variable set?")
        if len(items) > MAX_ENDPOINT_KEYS:
            raise ConfigurationError(f"{self._field}: {too_many_keys(self.scheme.name)}")
        return tuple(dict.fromkeys(map(self._key, items)))

    def _key(self, given: Any) -> Key:
        value: Any = pasted_secret(given) if self._field == "secret" else given
        key = BareKey(self.scheme.name, scheme=self.scheme.name, **{self._field: value})
        check_fit(key, self.scheme)
        return key


def check_arguments(scheme: object, secret: object, public_key: object, keys: object) -> None:
    ways = {"secret": secret, "public_key": public_key, "keys": keys}
    if len(given := [name for name, value in ways.items() if value is not None]) > 1:
        raise ConfigurationError(f"{given[0]}: pass it or {given[1]}, not both")
    # Or the error for an unknown scheme would quote the secret.
    if secret in PRESET_NAMES and not (isinstance(scheme, BaseScheme) or scheme in PRESET_NAMES):
        raise ConfigurationError("scheme: must come first, and the secret second")


def _takes_no_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    except ValueError:  # A built-in may not tell.
        pass
    return True
