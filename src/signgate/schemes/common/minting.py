"""New key ids and secrets, in the form that a scheme gives them."""

import base64
import re
import secrets

from signgate.keys.key import Key
from signgate.schemes.common.format import BaseScheme

_MINTED_SECRET = re.compile(r"[0-9a-f]{64}|[A-Za-z0-9+/]{43}=")


def mint_id(scheme: BaseScheme, environment: object, *, with_secret: bool) -> str:
    prefix = _id_prefix(scheme, environment)
    # The length tells `is_minted` whether the secret was made here too.
    suffix = secrets.token_hex(10 if with_secret else 12)
    return prefix + (suffix.upper() if prefix.isupper() else suffix)


def mint_secret(scheme: BaseScheme | None) -> str:
    if scheme is None:
        return secrets.token_hex(32)  # With no prefix, this is valid base64 as well.
    if scheme.secret_encoding == "base64":
        return scheme.secret_prefix + base64.b64encode(secrets.token_bytes(32)).decode()
    return scheme.secret_prefix + secrets.token_hex(32)


def is_minted(key: Key, scheme: BaseScheme) -> bool:
    """Whether its id and secret both have the form made here, so that no sender chose them."""
    return bool(
        re.fullmatch(re.escape(_id_prefix(scheme, key.environment)) + "[0-9a-fA-F]{20}", key.id)
        and _MINTED_SECRET.fullmatch(key.secret.removeprefix(scheme.secret_prefix))
    )


def _id_prefix(scheme: BaseScheme, environment: object) -> str:
    return scheme.key_prefix.replace("{environment}", str(environment))
