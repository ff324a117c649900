"""Finds the keys that a request may have been signed with, and readies them for use."""

from functools import cached_property
from typing import Any

from signgate.errors import Refusal
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.key_lookup.sources import Keys, Source
from signgate.helpers.network import parse_networks
from signgate.helpers.rates import parse_rate
from signgate.idempotency.sameness import scope_marks
from signgate.keys.key import Key, hash_secret, public_keys
from signgate.keys.labels import MAX_CACHED_KEYS, MAX_ENDPOINT_KEYS
from signgate.keys.secrets import secret_bytes
from signgate.schemes.common.message import UnverifiedCredentials


class BareKey(Key):
    """Its id is only the scheme's name, which any other endpoint of that sender has too."""

    __slots__ = ()


class Candidate:
    """A key under one scheme, with what each request needs of it worked out once."""

    def __init__(self, key: Key, scheme: ActiveScheme, may_share_id: bool = False) -> None:
        self.key = key
        self.record_name = key.id
        """Whose replay and delivery records are this key's. It is only ever stored hashed."""
        if may_share_id or isinstance(key, BareKey):
            own = public_keys(key)[0].fingerprint if key.public_key else key.secret
            self.record_name += f" {hash_secret(secret_bytes(own))}"
        self.rate = parse_rate(key.rate_limit or scheme.definition.rate_limit)
        self.networks = parse_networks("allowed_ips", key.allowed_ips)
        self.context_fields: dict[str, Any] = {
            "key_id": key.id,
            "account_id": key.account_id,
            "key_account_id": key.account_id,
            "on_behalf_of": None,
            "scopes": key.scopes,
            "actor_type": None,
            "actor_id": None,
            "test_mode": key.test_mode,
            "scheme": scheme.name,
            "signature_verified": key.mode != "secret" and not scheme.wire.signatures.is_token,
            "idempotency_key": None,
            "request_id": "",
            "metadata": key.metadata,
        }

    @cached_property
    def scope_marks(self) -> str:
        return scope_marks(self.key.scopes)


Candidates = tuple[Candidate, ...]


class KeyFinder:
    def __init__(self, source: Source, sole_scheme: str | None) -> None:
        self._source = source
        self._sole_scheme = sole_scheme
        self._prepared: dict[tuple[ActiveScheme, str], tuple[Keys, Candidates]] = {}

    async def find(
        self, scheme: ActiveScheme, credentials: UnverifiedCredentials, *, afresh: bool = False
    ) -> Candidates:
        """At least one, or a refusal. `afresh` trusts no cache."""
        label = label_for(scheme, credentials, self._source.ignores_ids)
        found = await self._source.find(label, afresh=afresh)
        earlier, candidates = self._prepared.get((scheme, label), (None, ()))
        if earlier is not found:
            if earlier != found:
                candidates = usable(found, scheme, label, self._sole_scheme)
            if len(self._prepared) >= MAX_CACHED_KEYS:
                self._prepared.clear()
            self._prepared[scheme, label] = found, candidates
        return candidates


def label_for(scheme: ActiveScheme, credentials: UnverifiedCredentials, ignore_id: bool) -> str:
    if not credentials.signatures:
        return "bearer:" + hash_secret(credentials.fields["bearer"])
    if scheme.names_its_key and not ignore_id:
        return "id:" + credentials.fields["key_id"].decode()
    return "scheme:" + scheme.name


def usable(found: Keys, scheme: ActiveScheme, label: str, sole_scheme: str | None) -> Candidates:
    """Those that are bound to this scheme, and to this way of authenticating.

    A key that names no scheme is bound to `sole_scheme`.
    """
    found, as_bearer = found[: MAX_ENDPOINT_KEYS + 1], label.startswith("bearer:")
    misfits = [_misfit(key, key.scheme or sole_scheme, scheme, as_bearer) for key in found]
    if fitting := [key for key, misfit in zip(found, misfits, strict=True) if not misfit]:
        # An app's function may give every tenant's key the same id.
        tenant = label.removeprefix("id:").lower() if scheme.key_id_place else None
        return tuple(
            Candidate(key, scheme, tenant not in (None, key.id.lower())) for key in fitting
        )
    cause = misfits[0] if misfits else ""
    if scheme.names_its_key:
        raise unknown_key(cause)
    message = f"The server has no key bound to the scheme {scheme.name}."
    raise Refusal("invalid_key", message, cause=cause or message)


def _misfit(key: Key, bound: str | None, scheme: ActiveScheme, as_bearer: bool) -> str:
    if bound is None:
        return f"key {key.id} is bound to no scheme. To use it here, bind it to {scheme.name}"
    if bound != scheme.name:
        return f"key {key.id} is bound to the scheme {bound}, but was used under {scheme.name}"
    if (key.mode == "secret") != as_bearer:
        use = "as a bearer token" if as_bearer else "to sign"
        return f"key {key.id} has the mode {key.mode}, but was used {use}"
    return ""


def unknown_key(cause: str = "") -> Refusal:
    message = "The API key is unknown, or is not for this way of authenticating."
    return Refusal("invalid_key", message, cause=cause)
