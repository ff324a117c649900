"""Everything that goes back to the client passes through here."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from starlette.types import Message, Scope, Send

from signgate.asgi.body import Limits, ReceivedBody
from signgate.asgi.draining import drain_http1, drain_http2
from signgate.asgi.reading import Arrival
from signgate.errors import Refusal
from signgate.schemes.common.error_format import ErrorFormat

Headers = Sequence[tuple[bytes, bytes]]

_STARTS = {"http.response.start", "websocket.http.response.start", "websocket.accept"}
_OWN_HEADERS = {b"x-request-id", b"x-ratelimit-limit", b"x-ratelimit-remaining"}
_ABOUT_THE_BODY = (b"content-length", b"content-type", b"content-encoding", b"cache-control")
_POLICY_VIOLATION = 1008


class Response(NamedTuple):
    status: int
    headers: Headers
    body: bytes

    async def send_to(self, send: Send, kind: str = "http.response", more: bool = False) -> None:
        await send({"type": f"{kind}.start", "status": self.status, "headers": [*self.headers]})
        await send({"type": f"{kind}.body", "body": self.body, "more_body": more})


class AppNotes:
    """What our code inside the app, such as a dependency, says of the response to come."""

    replacement: Response | None = None
    """A refusal leaves the app as the framework's error. This is sent in its place."""
    holds_secret = False
    """The response must not be recorded."""


def refusal_response(
    errors: ErrorFormat, refusal: Refusal, request_id: str, now: float
) -> Response:
    status, body = errors.status(refusal.reason), errors.body(refusal, request_id, now)
    headers = [(b"content-type", b"application/json")] if body else []
    headers += (b"content-length", b"%d" % len(body)), (b"cache-control", b"no-store")
    if status == 401:
        headers += errors.challenge_headers
    if refusal.retry_after is not None:
        headers.append((b"retry-after", b"%d" % refusal.retry_after))
    return Response(status, headers, body)


class Responder:
    """Adds our headers to a response, but for those that the app has set, and notes its status."""

    def __init__(self, send: Send, headers: Headers, notes: AppNotes | None = None) -> None:
        self._send = send
        self._headers = headers
        self._notes = notes
        self._replaced = False
        self.status: int | None = None

    async def send(self, message: Message) -> None:
        if self._replaced:
            return
        if message["type"] in _STARTS:
            self.status = message.get("status", 101)
            if self._notes and (ours := self._notes.replacement) and ours.status == self.status:
                await self._replace(message, ours)
                return
            if added := self._headers:
                theirs = [*(message.get("headers") or ())]
                for name, _ in theirs:
                    if name.lower() in _OWN_HEADERS:
                        added = _without(added, name.lower())
                theirs += added
                message = {**message, "headers": theirs}
        await self._send(message)

    async def _replace(self, start: Message, ours: Response) -> None:
        self._replaced = True
        kept = [one for one in start.get("headers") or () if one[0].lower() not in _ABOUT_THE_BODY]
        await ours._replace(headers=[*ours.headers, *kept]).send_to(
            Responder(self._send, self._headers).send, start["type"].removesuffix(".start")
        )

    async def refuse(
        self, response: Response, scope: Scope, request: Arrival, body: ReceivedBody, limits: Limits
    ) -> None:
        """Answer without the app, and leave the connection fit for use, or close it."""
        if request.is_socket:
            if "websocket.http.response" in (scope.get("extensions") or ()):
                await response.send_to(self.send, "websocket.http.response")
            else:
                self.status = 403
                await self._send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        elif request.is_http1:
            # The server would go on reading a refused body, or wait for one that never comes.
            if body.is_refused or (b"expect" in request.headers and not body.is_whole):
                response = response._replace(headers=[*response.headers, (b"connection", b"close")])
            await drain_http1(scope, request, body, limits)
            await response.send_to(self.send)
        elif body.is_whole:
            await response.send_to(self.send)
        else:
            await response.send_to(self.send, more=True)
            await drain_http2(body, limits)
            with suppress(OSError):
                await self._send({"type": "http.response.body"})

    async def answer_departed_client(self) -> None:
        """No one will read this, but an outer middleware may raise if there is no response."""
        with suppress(OSError):
            await Response(400, (), b"").send_to(self._send)


def _without(headers: Headers, name: bytes) -> Headers:
    return [line for line in headers if line[0] != name]
