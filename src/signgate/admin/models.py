"""The management API's JSON."""

from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from signgate.key_manager import IssuedKey
from signgate.keys.key import Key, describe

Names = Annotated[list[Annotated[str, Field(max_length=256)]], Field(max_length=100)]

# The names that customers know from the vendors' APIs, and the fields of `Key`.
_RESTRICTION_FIELDS = {
    "allowed_ips": "allowed_ips",
    "allowed_origins": "allowed_origins",
    "allowed_accounts": "allowed_accounts",
    "require_actor_headers": "require_actor",
    "require_request_signing": "require_signing",
}
_SHOWN = (
    "id",
    "name",
    "account_id",
    "scopes",
    "environment",
    "status",
    "rate_limit",
    "expires_at",
    "created_at",
    "last_used_at",
    "previous_secret_expires_at",
)
_LOG_NAMES = {
    "time": "createdAt",
    "key_id": "apiKeyId",
    "mode": "authMode",
    "signature_verified": "requestSignatureVerified",
    "status": "statusCode",
    "client_address": "ipAddress",
}


class _Input(BaseModel):
    # A restriction that is not understood must not be taken for one that holds.
    model_config = ConfigDict(alias_generator=to_camel, extra="forbid")


class Restrictions(_Input):
    allowed_ips: Names = []
    allowed_origins: Names = []
    allowed_accounts: Names | None = None
    require_actor_headers: bool = False
    require_request_signing: bool = False

    def key_fields(self) -> dict[str, Any]:
        """Only those that the request mentions."""
        return {_RESTRICTION_FIELDS[name]: getattr(self, name) for name in self.model_fields_set}


class CreateKey(_Input):
    name: Annotated[str, Field(max_length=100)] | None = None
    scopes: Names = []
    environment: Literal["live", "test"] | None = None
    auth_mode: Literal["hmac", "secret"] | None = None
    expires_at: AwareDatetime | None = None
    restrictions: Restrictions | None = None

    def key_fields(self) -> dict[str, Any]:
        given = self.model_dump(exclude_none=True, exclude={"restrictions", "auth_mode"})
        mode = {"mode": self.auth_mode} if self.auth_mode else {}
        return given | mode | (self.restrictions.key_fields() if self.restrictions else {})


class RotateKey(_Input):
    grace_seconds: Annotated[int, Field(ge=0, le=30 * 86400)] = 86400


class EditRestrictions(_Input):
    restrictions: Restrictions


def key_json(key: Key, now: float, last_used_at: float | None = None) -> dict[str, Any]:
    shown = describe(key, now, last_used_at)
    restrictions = {to_camel(name): shown[field] for name, field in _RESTRICTION_FIELDS.items()}
    fields = {to_camel(name): shown[name] for name in _SHOWN}
    return fields | {"authMode": key.mode, "restrictions": restrictions}


def issued_json(issued: IssuedKey, now: float) -> dict[str, Any]:
    vendor_name = "signingSecret" if issued.key.mode == "hmac" else "key"
    return key_json(issued.key, now) | {vendor_name: issued.secret}


def log_json(entry: dict[str, Any]) -> dict[str, Any]:
    return {_LOG_NAMES.get(name) or to_camel(name): value for name, value in entry.items()}
