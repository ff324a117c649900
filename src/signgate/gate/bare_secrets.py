"""Makes keys of `secret=` and `public_key=`, for those who have no use for a key's id."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from signgate.errors import ConfigurationError
from signgate.gate.key_lookup import Keys
from signgate.keys.key import Key, public_keys
from signgate.keys.keywords import PublicKeyLike
from signgate.keys.labels import MAX_ENDPOINT_KEYS, too_many_keys
from signgate.keys.secrets import SecretLike, pasted_secret, secret_bytes
from signgate.schemes.base import BaseScheme
from signgate.schemes.loading import check_fit

Secrets = SecretLike | Sequence[SecretLike] | Callable[[], Any]
PublicKeys = PublicKeyLike | Sequence[PublicKeyLike] | Callable[[], Any]


class BareKey(Key):
    """Its id is only the scheme's name, which any other endpoint of that sender has too."""

    __slots__ = ()

    @property
    def record_name(self) -> str:
        """So the secret tells its records from theirs. This is only ever stored hashed again."""
        own = public_keys(self)[0].fingerprint if self.public_key else self.secret
        return f"{self.id} {hashlib.sha256(secret_bytes(own)).hexdigest()}"


class BareSecrets:
    """Whatever key id a request gives, it is checked against these."""

    def __init__(self, scheme: BaseScheme, secret: object, public_key: object) -> None:
        # With no keys there is none to name, and no account to have.
        self.scheme = scheme.replace(key_id_from=None, require_account=False)
        self._field = "secret" if public_key is None else "public_key"
        self.given: Any = secret if public_key is None else public_key
        self.fixed = None if callable(self.given) else self.keys_of(self.given)
        """None if a function gives them."""

    def keys_of(self, given: object) -> Keys:
        items = given if isinstance(given, list | tuple) else [given]
        if not items or any(one is None or one in ("", b"") for one in items):
            raise ConfigurationError(f"{self._field}: is empty. Is its variable set?")
        if len(items) > MAX_ENDPOINT_KEYS:
            raise ConfigurationError(f"{self._field}: {too_many_keys(self.scheme.name)}")
        return tuple(dict.fromkeys(map(self._key, items)))

    def _key(self, given: Any) -> Key:
        value: Any = pasted_secret(given) if self._field == "secret" else given
        key = BareKey(self.scheme.name, scheme=self.scheme.name, **{self._field: value})
        check_fit(key, self.scheme)
        return key


def given_one_way(ways: Mapping[str, object]) -> None:
    if len(given := [name for name, value in ways.items() if value is not None]) > 1:
        raise ConfigurationError(f"{given[0]}: pass it or {given[1]}, not both")
