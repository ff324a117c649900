"""What a proven key may do: its status, its restrictions, and whom it may act for."""

import inspect
import re

from signgate.errors import Refusal, StoreUnavailableError
from signgate.gate.exchange import Exchange
from signgate.helpers.deadlines import within
from signgate.helpers.network import (
    Address,
    client_address,
    is_forwarded,
    is_within,
    normalize_origin,
    parse_networks,
)
from signgate.keys.key import Key, state_at
from signgate.schemes.base import wire_format
from signgate.settings import AccountResolver, Settings

_ACCOUNT_NAME = re.compile(r"[A-Za-z0-9_-]+")


class Restrictions:
    def __init__(self, settings: Settings, resolve_account: AccountResolver | None) -> None:
        self._settings = settings
        self._environment = settings.environment
        self._proxies = parse_networks("trusted_proxies", settings.trusted_proxies)
        self._resolve_account = resolve_account

    def client_address(self, exchange: Exchange) -> Address | None:
        peer = exchange.scope.get("client")
        return client_address(
            peer[0] if peer else None, exchange.request.header_lines, self._proxies
        )

    def check(self, exchange: Exchange, key: Key, fields: dict[str, bytes], now: float) -> None:
        state = state_at(key, now)
        if state != "active":
            reason = "revoked_key" if state == "revoked" else "invalid_key"
            raise Refusal(reason, f"This API key is {state}.")
        if self._environment not in (None, key.environment):
            raise Refusal("invalid_key", f"This server accepts only {self._environment} keys.")
        if key.allowed_ips:
            address = self.client_address(exchange)
            if not self._proxies and is_forwarded(address, exchange.request.header_lines):
                # uvicorn, for one, believes that header from loopback unless told not to.
                raise Refusal(
                    "ip_not_allowed",
                    "The client's address comes from X-Forwarded-For, and this server has no "
                    "trusted_proxies.",
                )
            if not is_within(address, parse_networks("allowed_ips", key.allowed_ips)):
                raise Refusal(
                    "ip_not_allowed",
                    f"This API key may not be used from {address or 'an unknown address'}.",
                )
        if key.allowed_origins:
            sent = [value for name, value in exchange.request.header_lines if name == b"origin"]
            origin = normalize_origin(sent[0].decode("latin-1")) if len(sent) == 1 else None
            if origin not in key.allowed_origins:
                raise Refusal(
                    "origin_not_allowed", "This API key needs an Origin header from its allowlist."
                )
        if key.require_actor and not (fields["actor_type"] and fields["actor_id"]):
            raise Refusal(
                "actor_required", "This API key needs the actor type and actor id headers."
            )

    async def account_acted_for(self, exchange: Exchange, key: Key, requested: str) -> str | None:
        """The merchant's account, or None where the header is to be ignored."""
        scheme = exchange.scheme
        if wire_format(scheme).admin_scope not in key.scopes:
            if self._settings.ignore_forbidden_on_behalf_of:
                return None
            raise _forbidden(f"On-Behalf-Of needs the scope {wire_format(scheme).admin_scope}.")
        prefix = scheme.account_prefix
        if not (requested.startswith(prefix) and _ACCOUNT_NAME.fullmatch(requested, len(prefix))):
            raise _forbidden(f"On-Behalf-Of must be an account id, like {prefix}123.")
        # Before the look-up, so that a partner cannot probe for accounts beyond its list.
        if key.allowed_accounts is not None and requested not in key.allowed_accounts:
            raise _forbidden("This API key may not act for that account.")
        if self._resolve_account is None:
            return requested
        try:
            account: object = self._resolve_account(key, requested)
            if inspect.isawaitable(account):
                account = await within(self._settings.store_timeout, account, "resolve_account")
        except StoreUnavailableError:
            raise
        except Exception as error:
            raise StoreUnavailableError(f"resolve_account raised {type(error).__name__}") from None
        if not account:
            raise _forbidden("There is no such account.")
        if not isinstance(account, str):
            raise StoreUnavailableError("resolve_account must return a str or None")
        return account


def _forbidden(message: str) -> Refusal:
    return Refusal("on_behalf_of_forbidden", message)
