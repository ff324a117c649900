"""Everything that goes back to the client passes through here."""

from collections.abc import Iterable
from contextlib import suppress
from operator import itemgetter, methodcaller

from starlette.types import Message, Send

from signgate.errors import Refusal
from signgate.gate.exchange import Exchange
from signgate.idempotency.claims import Headers
from signgate.schemes.base import wire_format

_STARTS = {"http.response.start", "websocket.http.response.start", "websocket.accept"}
_OWN_HEADERS = {b"x-request-id", b"x-ratelimit-limit", b"x-ratelimit-remaining"}
_ABOUT_THE_BODY = (b"content-length", b"content-type", b"content-encoding", b"cache-control")
_POLICY_VIOLATION = 1008
_name, _lower = itemgetter(0), methodcaller("lower")


class Responder:
    onward: Send | None = None
    """What stands between the app and `to_client`, if anything."""
    _replaced = False

    def __init__(self, exchange: Exchange, send: Send) -> None:
        self._exchange = exchange
        self._send = send

    async def to_client(self, message: Message) -> None:
        await self._send(self._stamped(message) if message["type"] in _STARTS else message)

    async def from_app(self, message: Message) -> None:
        if self._exchange.refusal:
            await self._reword(message, self._exchange.refusal)
        elif self.onward:
            await self.onward(message)
        else:
            await self._send(self._stamped(message) if message["type"] in _STARTS else message)

    def _stamped(self, start: Message) -> Message:
        """With our headers added, but for those that the app has set itself."""
        self._exchange.status = start.get("status", 101)
        theirs, ours = [*(start.get("headers") or ())], self._exchange.response_headers
        if not _OWN_HEADERS.isdisjoint(map(_lower, map(_name, theirs))):
            taken = {name.lower() for name, _ in theirs}
            ours = [line for line in ours if line[0] not in taken]
        return {**start, "headers": theirs + ours}

    async def _reword(self, message: Message, refusal: Refusal) -> None:
        """A dependency's refusal leaves the app as the framework's error."""
        if self._replaced:
            return
        if message.get("status") != wire_format(self._exchange.scheme).wording.status(
            refusal.reason
        ):
            await (self.onward or self.to_client)(message)
            return
        self._replaced = True
        theirs = message.get("headers") or ()
        await self.refuse(refusal, [one for one in theirs if one[0].lower() not in _ABOUT_THE_BODY])

    async def refuse(self, refusal: Refusal, extra: Iterable[tuple[bytes, bytes]] = ()) -> None:
        exchange = self._exchange
        scheme, scope = exchange.scheme, exchange.scope
        status = wire_format(scheme).wording.status(refusal.reason)
        if scope["type"] == "websocket" and "websocket.http.response" not in (
            scope.get("extensions") or ()
        ):
            exchange.status = 403
            await self._send({"type": "websocket.close", "code": _POLICY_VIOLATION})
            return
        body = wire_format(scheme).wording.body(refusal, exchange.request_id, exchange.gate.clock())
        headers = [
            (b"content-type", b"application/json"),
            (b"content-length", b"%d" % len(body)),
            (b"cache-control", b"no-store"),
            *extra,
        ]
        if status == 401:
            headers += wire_format(scheme).challenge_headers
        if refusal.retry_after is not None:
            headers.append((b"retry-after", b"%d" % refusal.retry_after))
        unread = refusal.reason in ("body_too_large", "body_timeout")
        if unread and scope.get("http_version", "1.1") < "2":
            headers.append((b"connection", b"close"))  # Or the server would read the rest.
        await self.respond(status, headers, body)

    async def bid_farewell(self) -> None:
        """No one will read this, but an outer middleware may raise if there is no response."""
        with suppress(OSError):
            await self._send({"type": "http.response.start", "status": 400, "headers": []})
            await self._send({"type": "http.response.body"})

    async def respond(self, status: int, headers: Headers, body: bytes) -> None:
        send = self.onward or self.to_client
        kind = "websocket.http" if self._exchange.scope["type"] == "websocket" else "http"
        await send({"type": f"{kind}.response.start", "status": status, "headers": headers})
        await send({"type": f"{kind}.response.body", "body": body})
