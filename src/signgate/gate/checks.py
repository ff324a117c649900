"""The order of checks."""

import types
from collections.abc import Generator, Mapping
from time import monotonic
from typing import Any

from signgate.asgi.body import Limits
from signgate.context import AuthContext, context_from
from signgate.errors import Refusal, StoreUnavailableError
from signgate.gate.admission import Admissions
from signgate.gate.exchange import Exchange
from signgate.gate.given_keys import make_lookup
from signgate.gate.key_lookup import MAX_ENDPOINT_KEYS, Keys
from signgate.gate.proof import SignatureCheck, prove_bearer, unknown_key
from signgate.gate.restrictions import Restrictions
from signgate.gate.rules import SchemeTable
from signgate.gate.stored_keys import StoredKeys
from signgate.helpers.moments import to_iso
from signgate.idempotency.claims import Claims
from signgate.keys.key import Key, hash_secret
from signgate.logs.audit import Audit
from signgate.logs.writer import LogWriter
from signgate.schemes.base import BaseScheme, wire_format
from signgate.schemes.message import Request, UnverifiedCredentials
from signgate.settings import Settings
from signgate.stores.backend import Backend

_LOOK_AGAIN_SECONDS = 0.1
_CROWD = 8


class Gate:
    def __init__(self, settings: Settings, options: Mapping[str, Any]) -> None:
        self.settings = settings
        self.options = options
        self.schemes = SchemeTable(settings)
        self.backend = backend = Backend(settings, options)
        self.clock = backend.clock
        keyless = any(not wire_format(one).has_key_id for one in self.schemes.by_name.values())
        self._keys = make_lookup(options.get("keys"), backend, self.schemes.sole_name, keyless)
        self.uses_stored_keys = isinstance(self._keys, StoredKeys)
        self._signatures = SignatureCheck(settings)
        self._restrictions = Restrictions(settings, options.get("resolve_account"))
        self.claims = Claims(backend)
        self._admissions = Admissions(backend, self.claims)
        self.log_writer = LogWriter(backend)
        self.audit = Audit(backend, self._restrictions, self.log_writer)
        self._body_limits = Limits(settings.max_body_bytes, settings.body_timeout)
        self.requests_inside = 0

    async def check(self, exchange: Exchange, schemes: tuple[BaseScheme, ...]) -> AuthContext:
        """Admit the request, or raise. Nothing is written before the caller has proven its key."""
        # In a crowd, all take each stage together. A stage's code then stays in the processor's
        # caches, which saves more than the turns cost.
        crowded = self.requests_inside > _CROWD
        if crowded:
            await _next_turn()
        request = exchange.request
        request.check_target()
        if len(schemes) > 1:
            await self._choose_scheme(exchange, schemes)
        scheme = exchange.scheme

        # Strangers are refused before their body is read.
        credentials = exchange.credentials = wire_format(scheme).parse(request)
        _check_clock(scheme, credentials, self.clock())
        label = _label(scheme, credentials)
        keys = self._usable(
            scheme, credentials, self._keys.at_hand(label) or await self._keys.find(label)
        )
        exchange.key = keys[0] if len(keys) == 1 else None
        if crowded:
            await _next_turn()

        await exchange.body.read(
            exchange.scope, request, credentials.body_algorithm, self._body_limits
        )
        if monotonic() - exchange.started > _LOOK_AGAIN_SECONDS:
            # So that a slow upload outwaits no revocation.
            keys = await self._find_keys(scheme, credentials)

        now = self.clock()
        fields = credentials.fields
        if credentials.signatures:
            proof = await self._signatures.prove(exchange, credentials, keys, now)
            if proof is None:
                # A secret issued a moment ago must work, though the cache has not seen it yet.
                cached, keys = keys, await self._find_keys(scheme, credentials, afresh=True)
                if keys != cached:
                    proof = await self._signatures.prove(exchange, credentials, keys, now)
                if proof is None:
                    raise self._signatures.mismatch(exchange, credentials, keys)
            key, identity = proof
            exchange.signature_verified = True
        else:
            key, identity = prove_bearer(keys, fields["bearer"], now), b""
        exchange.key = key
        if crowded:
            await _next_turn()

        # Only a proven caller learns why its key is refused.
        self._restrictions.check(exchange, key, fields, now)
        merchant = refusal = None
        if fields["on_behalf_of"]:
            try:
                merchant = await self._restrictions.account_acted_for(
                    exchange, key, fields["on_behalf_of"].decode()
                )
            except Refusal as forbidden:
                refusal = forbidden
            except StoreUnavailableError as error:
                refusal = self.audit.outage(error)
        context = _context(exchange, key, fields, merchant)
        account_id = context.account_id
        if refusal is None:
            exchange.context = context
            if account_id is None and scheme.require_account:
                refusal = Refusal("no_account", "This API key has no account, and acts for none.")
        if crowded:
            await _next_turn()

        # Again, so that a slow request cannot outwait its own replay record.
        now = self.clock()
        _check_clock(scheme, credentials, now)
        if len(keys) > 1 or wire_format(scheme).nonce_can_shift:
            siblings = _siblings(key, keys, exchange.signers)
            await self._admissions.spend_aliases(
                exchange, credentials, key, siblings, identity, now
            )
        await self._admissions.admit(exchange, credentials, key, account_id, identity, now, refusal)
        exchange.admitted = True
        if self.uses_stored_keys:
            self.log_writer.note_use(key.id, now)
        return context

    async def _find_keys(
        self, scheme: BaseScheme, credentials: UnverifiedCredentials, *, afresh: bool = False
    ) -> Keys:
        found = await self._keys.find(_label(scheme, credentials), afresh=afresh)
        return self._usable(scheme, credentials, found)

    def _usable(self, scheme: BaseScheme, credentials: UnverifiedCredentials, found: Keys) -> Keys:
        """Those that are bound to this scheme, and to this way of authenticating."""
        if len(found) > MAX_ENDPOINT_KEYS:
            raise StoreUnavailableError(
                f"{scheme.name} has more than {MAX_ENDPOINT_KEYS} keys to try"
            )
        mode = "hmac" if credentials.signatures else "secret"
        keys: Keys = ()
        for key in found:
            if key.mode == mode and (key.scheme or self.schemes.sole_name) == scheme.name:
                keys += (key,)
        if not keys:
            if wire_format(scheme).has_key_id:
                raise unknown_key()
            raise Refusal(
                "invalid_key", f"The server has no key bound to the scheme {scheme.name}."
            )
        return keys

    async def _choose_scheme(self, exchange: Exchange, schemes: tuple[BaseScheme, ...]) -> None:
        """By its headers, and where they look alike, by the scheme that its key is bound to."""
        request = exchange.request
        candidates = [one for one in schemes if wire_format(one).recognizes(request)]
        if not candidates:
            # Only where no scheme sees a signature, so a bad one never falls back to a bearer key.
            candidates = [one for one in schemes if _carries_bearer(one, request)]
        exchange.scheme = (candidates or schemes)[0]
        for scheme in candidates if len(candidates) > 1 else ():
            try:
                await self._find_keys(scheme, wire_format(scheme).parse(request))
            except Refusal:
                continue
            exchange.scheme = scheme
            return

    async def aclose(self) -> None:
        await self.claims.aclose()
        await self.log_writer.aclose()
        await self.backend.store.aclose()


@types.coroutine
def _next_turn() -> Generator[None, None, None]:
    """`asyncio.sleep(0)`, at half its cost."""
    yield


def _label(scheme: BaseScheme, credentials: UnverifiedCredentials) -> str:
    if not credentials.signatures:
        return "bearer:" + hash_secret(credentials.fields["bearer"])
    if wire_format(scheme).has_key_id:
        return "id:" + credentials.fields["key_id"].decode()
    return "scheme:" + scheme.name


def _siblings(key: Key, keys: Keys, signers: Keys) -> list[Key]:
    return [k for k in keys if k is not key and (k.account_id == key.account_id or k in signers)]


def _carries_bearer(scheme: BaseScheme, request: Request) -> bool:
    name = wire_format(scheme).header_names.get("bearer")
    return name is not None and name.lower().encode() in request.headers


def _check_clock(scheme: BaseScheme, credentials: UnverifiedCredentials, now: float) -> None:
    signed_at = credentials.timestamp
    if signed_at is not None and abs(now - signed_at) > scheme.window:
        in_milliseconds = abs(now - signed_at / 1000) <= scheme.window
        skew = f"{abs(now - signed_at):.3f}".rstrip("0").rstrip(".")
        raise Refusal(
            "stale_request",
            f"The timestamp is {skew} s {'behind' if signed_at < now else 'ahead of'} the "
            f"server's time, {to_iso(now)} ({int(now)}); at most {scheme.window:g} s is allowed."
            + (" It looks like milliseconds: send seconds." if in_milliseconds else ""),
        )
    if credentials.expires is not None and now > credentials.expires:
        raise Refusal(
            "stale_request",
            f"The signature expired {now - credentials.expires:.0f} s before the server's time, "
            f"{to_iso(now)} ({int(now)}).",
        )


def _context(
    exchange: Exchange, key: Key, fields: dict[str, bytes], merchant: str | None
) -> AuthContext:
    return context_from(
        {
            "key_id": key.id,
            "account_id": merchant or key.account_id,
            "key_account_id": key.account_id,
            "on_behalf_of": merchant and fields["on_behalf_of"].decode(),
            "scopes": key.scopes,
            "actor_type": _if_signed(exchange, fields, "actor_type")
            if fields["actor_type"]
            else None,
            "actor_id": _if_signed(exchange, fields, "actor_id") if fields["actor_id"] else None,
            "test_mode": key.environment == "test",
            "scheme": exchange.scheme.name,
            "signature_verified": exchange.signature_verified,
            "idempotency_key": fields["idempotency_key"].decode() or None,
            "request_id": exchange.request_id,
            "metadata": key.metadata,
        }
    )


def _if_signed(exchange: Exchange, fields: dict[str, bytes], name: str) -> str | None:
    signed = exchange.signature_verified and name in wire_format(exchange.scheme).signed_fields
    return fields[name].decode() if signed else None
