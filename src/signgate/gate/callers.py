"""Who is calling, and for whom: the auth context, rescoped by On-Behalf-Of."""

import inspect
import re

from signgate.context import AuthContext, context_from
from signgate.errors import Refusal, StoreUnavailableError
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.key_lookup import Candidate
from signgate.helpers.deadlines import within
from signgate.keys.key import Key
from signgate.settings import AccountResolver, Settings

_ACCOUNT_NAME = re.compile(r"[A-Za-z0-9_-]+")


class Callers:
    def __init__(self, settings: Settings, resolve_account: AccountResolver | None = None) -> None:
        self._settings = settings
        self._resolve_account = resolve_account

    async def identify(
        self, scheme: ActiveScheme, signer: Candidate, fields: dict[str, bytes], request_id: str
    ) -> AuthContext | Refusal:
        """A refusal is returned, not raised, since the request must still be spent."""
        values = signer.context_fields.copy()
        values["request_id"] = request_id
        if fields["idempotency_key"]:
            values["idempotency_key"] = fields["idempotency_key"].decode()
        for name in scheme.signed_actors if values["signature_verified"] else ():
            values[name] = fields[name].decode() or None
        if fields["on_behalf_of"]:
            requested = fields["on_behalf_of"].decode()
            try:
                if merchant := await self._account_acted_for(scheme, signer.key, requested):
                    values.update(account_id=merchant, on_behalf_of=requested)
            except Refusal as forbidden:
                return forbidden
        if values["account_id"] is None and scheme.definition.require_account:
            return Refusal("no_account", "This API key has no account, and acts for none.")
        return context_from(values)

    async def _account_acted_for(
        self, scheme: ActiveScheme, key: Key, requested: str
    ) -> str | None:
        """The merchant's account, or None where the header is to be ignored."""
        if scheme.wire.admin_scope not in key.scopes:
            if self._settings.ignore_forbidden_on_behalf_of:
                return None
            raise _forbidden(f"On-Behalf-Of needs the scope {scheme.wire.admin_scope}.")
        prefix = scheme.definition.account_prefix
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
