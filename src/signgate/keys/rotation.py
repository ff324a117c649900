"""What a key becomes when it is rotated."""

from dataclasses import replace

from signgate.errors import ConfigurationError
from signgate.keys.key import Key, public_keys
from signgate.keys.keywords import PublicKeyLike


def rotated(until: float | None, secret: str, public_key: PublicKeyLike | None, key: Key) -> Key:
    """The key with a new secret or public key. Its old one verifies `until` then, if at all."""
    if key.mode == "public":
        if public_key is None:
            raise ConfigurationError(
                f"public_key: key {key.id} has no secret, so give its owner's new public key"
            )
        new = replace(
            key,
            public_key=public_key,
            previous_public_key=key.public_key if until else None,
            previous_secret_expires_at=until,
        )
        if public_keys(new)[0].fingerprint == public_keys(key)[0].fingerprint:
            raise ConfigurationError("public_key: the key has this one already")
        return new
    if public_key is not None:
        raise ConfigurationError(
            f"public_key: key {key.id} has a secret; create a new key for a public key"
        )
    new = replace(
        key,
        secret=secret,
        previous_secret=key.secret if until else None,
        previous_secret_expires_at=until,
    )
    if new.secret == key.secret:
        raise ConfigurationError("secret: the key has this one already")
    return new
