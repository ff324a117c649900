"""Everything that goes back to the client passes through here."""

from collections.abc import Iterable

from starlette.types import Message, Send

from signgate.errors import Refusal
from signgate.exchange import Exchange
from signgate.idempotency import Headers

_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")
_ABOUT_THE_BODY = (b"content-length", b"content-type", b"content-encoding", b"cache-control")
_POLICY_VIOLATION = 1008


class Responder:
    __slots__ = ("_exchange", "_replaced", "_send", "onward")

    def __init__(self, exchange: Exchange, send: Send) -> None:
        self._exchange = exchange
        self._send = send
        self._replaced = False
        self.onward: Send | None = None
        """What stands between the app and `to_client`, if anything."""

    async def to_client(self, message: Message) -> None:
        if message["type"] in _STARTS:
            self._exchange.status = message.get("status", 101)
            headers = list(message.get("headers") or ())
            taken = {name.lower() for name, _ in headers}
            headers += [line for line in self._exchange.response_headers if line[0] not in taken]
            message = {**message, "headers": headers}
        await self._send(message)

    async def from_app(self, message: Message) -> None:
        """A dependency's refusal leaves the app as the framework's error, and is reworded here."""
        if self._replaced:
            return
        refusal = self._exchange.refusal
        if refusal and message.get("status") == self._exchange.scheme._status(refusal.reason):
            self._replaced = True
            theirs = message.get("headers") or ()
            await self.refuse(
                refusal, [one for one in theirs if one[0].lower() not in _ABOUT_THE_BODY]
            )
        else:
            await (self.onward or self.to_client)(message)

    async def refuse(self, refusal: Refusal, extra: Iterable[tuple[bytes, bytes]] = ()) -> None:
        exchange = self._exchange
        scheme, scope = exchange.scheme, exchange.scope
        status = scheme._status(refusal.reason)
        if scope["type"] == "websocket" and "websocket.http.response" not in (
            scope.get("extensions") or ()
        ):
            exchange.status = 403
            await self._send({"type": "websocket.close", "code": _POLICY_VIOLATION})
            return
        body = scheme._render(refusal, exchange.request_id, exchange.gate.clock())
        headers = [
            (b"content-type", b"application/json"),
            (b"content-length", b"%d" % len(body)),
            (b"cache-control", b"no-store"),
            *extra,
        ]
        if status == 401:
            headers.append((b"www-authenticate", scheme._format.challenge.encode()))
        if refusal.retry_after is not None:
            headers.append((b"retry-after", b"%d" % refusal.retry_after))
        unread = refusal.reason in ("body_too_large", "body_timeout")
        if unread and scope.get("http_version", "1.1") < "2":
            headers.append((b"connection", b"close"))  # Or the server would read the rest.
        await self.respond(status, headers, body)

    async def respond(self, status: int, headers: Headers, body: bytes) -> None:
        send = self.onward or self.to_client
        kind = "websocket.http" if self._exchange.scope["type"] == "websocket" else "http"
        await send({"type": f"{kind}.response.start", "status": status, "headers": headers})
        await send({"type": f"{kind}.response.body", "body": body})
