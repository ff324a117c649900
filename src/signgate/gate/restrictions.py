"""Whether a key that has signed may be used: now, from there, and in that way."""

from signgate.asgi.reading import Arrival
from signgate.errors import Refusal
from signgate.gate.key_lookup import Candidate
from signgate.helpers.network import Address, Proxies, is_within, normalize_origin
from signgate.keys.key import state_at
from signgate.settings import Settings


class Restrictions:
    def __init__(self, settings: Settings) -> None:
        self._environment = settings.environment
        self._proxies = Proxies(settings.trusted_proxies)

    def client_address(self, request: Arrival) -> Address | None:
        return self._proxies.client_address(request.peer, request.header_lines)

    def check(
        self, request: Arrival, signer: Candidate, fields: dict[str, bytes], now: float
    ) -> None:
        key = signer.key
        state = key.status if key.expires_at is None else state_at(key, now)
        if state != "active":
            reason = "revoked_key" if state == "revoked" else "invalid_key"
            raise Refusal(reason, f"This API key is {state}.")
        if self._environment not in (None, key.environment):
            raise Refusal("invalid_key", f"This server accepts only {self._environment} keys.")
        if signer.networks:
            self._check_address(request, signer)
        if key.allowed_origins:
            sent = [value for name, value in request.header_lines if name == b"origin"]
            origin = normalize_origin(sent[0].decode("latin-1")) if len(sent) == 1 else None
            if origin not in key.allowed_origins:
                raise Refusal(
                    "origin_not_allowed", "This API key needs an Origin header from its allowlist."
                )
        if key.require_actor and not (fields["actor_type"] and fields["actor_id"]):
            raise Refusal(
                "actor_required", "This API key needs the actor type and actor id headers."
            )

    def _check_address(self, request: Arrival, signer: Candidate) -> None:
        if self._proxies.may_be_forged(request.peer, request.header_lines):
            # uvicorn, for one, applies that header itself unless told not to.
            raise Refusal(
                "ip_not_allowed",
                "The client's address comes from X-Forwarded-For, and not by way of this server's "
                "trusted_proxies.",
                cause="the server may have taken the client's address from X-Forwarded-For. Set "
                "trusted_proxies, and start uvicorn with --no-proxy-headers",
            )
        address = self.client_address(request)
        if not is_within(address, signer.networks):
            no_peer = 'the peer has no address. Behind a Unix socket, set trusted_proxies=["unix"]'
            raise Refusal(
                "ip_not_allowed",
                f"This API key may not be used from {address or 'an unknown address'}.",
                cause="" if request.peer or address else no_peer,
            )
