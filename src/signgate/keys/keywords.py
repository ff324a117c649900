"""The fields of a key that a caller may set, as keywords that a type checker knows."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, TypedDict

from signgate.keys.asymmetric import RsaPadding

PublicKeyLike = str | bytes | Mapping[str, Any]


class _AlwaysSettable(TypedDict, total=False):
    account_id: str | None
    scopes: Sequence[str]
    allowed_ips: Sequence[str]
    allowed_origins: Sequence[str]
    allowed_accounts: Sequence[str] | None
    require_actor: bool
    require_signing: bool
    expires_at: float | datetime | str | None
    rate_limit: str | None
    name: str | None
    metadata: Mapping[str, Any]
    rsa_padding: RsaPadding | None


class NewKeyFields(_AlwaysSettable, total=False):
    mode: Literal["hmac", "secret", "public"]
    public_key: PublicKeyLike | None
    environment: Literal["live", "test"] | None


class KeyChanges(_AlwaysSettable, total=False):
    scheme: str | None
