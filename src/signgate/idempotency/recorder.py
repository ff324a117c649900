"""Runs the app under a claim, and records its response as it streams past."""

import asyncio
import contextvars
import re
from urllib.parse import unquote

from starlette.types import ASGIApp, Message, Scope, Send

from signgate.asgi.body import ReceivedBody
from signgate.asgi.layers import wrapped_layers
from signgate.asgi.responses import AppNotes, Headers, Responder
from signgate.idempotency.claims import Claims
from signgate.idempotency.stored_responses import pack_response, pack_unavailable
from signgate.stores.interface import Claim

# These say "not now" rather than "done", so a retry may run.
_NOT_RECORDED = (401, 403, 429)
_ORIGIN = re.compile(rb"^https?://[^/]*")
_SERVER_ERROR = pack_response(
    500,
    [(b"content-length", b"21"), (b"content-type", b"text/plain; charset=utf-8")],
    b"Internal Server Error",
)
# With these, the server would send a body that never passes through here.
_BYPASSES = ("http.response.pathsend", "http.response.zerocopysend", "http.response.trailers")


class Recorder:
    """The app learns that its client has gone once the record is written, or a lease later."""

    _status = _size = 0
    _declared_size = -1
    _headers: Headers = ()
    _settled = _grace_over = False
    _grace: asyncio.TimerHandle | None = None
    _may_disconnect: asyncio.Event | None = None

    def __init__(
        self,
        claims: Claims,
        claim: Claim,
        scope: Scope,
        body: ReceivedBody,
        send: Send,
        notes: AppNotes,
    ) -> None:
        self._claims = claims
        self._claim = claim
        self._scope = scope
        self._body = body
        self._send = send
        self._notes = notes
        self._chunks: list[bytes] = []
        self._leases = claims.leases.get()

    async def run(self, app: ASGIApp) -> None:
        """In a task of its own, since some servers cancel a request whose client has left."""
        loop, context = asyncio.get_running_loop(), contextvars.copy_context()
        finished = loop.create_future()  # Cheaper than `asyncio.shield`.
        handler = loop.create_task(self._run(app, finished), context=context)
        try:
            await finished
        except asyncio.CancelledError:
            await self._interrupt(handler)
            raise
        finally:
            for variable, value in context.items():  # Outer middleware may read what the app set.
                if variable.get(context) is not value:
                    variable.set(value)
        handler.result()

    async def _run(self, app: ASGIApp, finished: asyncio.Future[None]) -> None:
        scope = self._scope
        if extensions := scope.get("extensions"):
            scope["extensions"] = {n: v for n, v in extensions.items() if n not in _BYPASSES}
        self._leases.hold(self._claim)
        try:
            # A refusal from inside the app is recorded in the words in which it is sent.
            await app(scope, self._receive, Responder(self._record, (), self._notes).send)
        except Exception:
            if not self._settled:
                await self._settle(self._unfinished())
            raise
        else:
            if not self._settled:
                await self._settle(self._unfinished())
        finally:
            if not finished.done():
                finished.set_result(None)
            if self._grace:
                self._grace.cancel()
            if not self._settled:
                self._leases.let_go(self._claim)
                self._claims.give_up(self._claim)

    async def _interrupt(self, handler: asyncio.Task[None]) -> None:
        """A handler whose client has left gets its lease. Any other cancellation is obeyed."""
        patience = 0.0
        try:
            if not handler.done() and await self._body.client_has_left():
                patience = self._claim.lease_ms / 1000
        finally:
            timer = asyncio.get_running_loop().call_later(patience, handler.cancel)
        await asyncio.wait([handler])
        timer.cancel()
        if not handler.cancelled():
            handler.result()

    async def _record(self, message: Message) -> None:
        if (record := self._note(message)) is not None:
            await self._settle(record)
        elif self._grace and not self._settled and message["type"] == "http.response.start":
            # A slow handler's response gets its time in full.
            self._grace.cancel()
            self._grace, self._grace_over = None, False
            self._note_disconnect()
        try:
            await self._send(message)
        except OSError:
            self._note_disconnect()
            if self._grace_over or (self._settled and message.get("more_body", False)):
                raise

    async def _receive(self) -> Message:
        message = await self._body.receive()
        if message["type"] == "http.disconnect" and not (self._settled or self._grace_over):
            self._note_disconnect()
            self._may_disconnect = self._may_disconnect or asyncio.Event()
            await self._may_disconnect.wait()
        return message

    def _note_disconnect(self) -> None:
        if self._grace is None:
            self._grace = asyncio.get_running_loop().call_later(
                self._claim.lease_ms / 1000, self._end_grace
            )

    def _end_grace(self) -> None:
        self._grace_over = True
        if self._may_disconnect:
            self._may_disconnect.set()
            self._may_disconnect = None

    def _note(self, message: Message) -> bytes | None:
        """The record, once it is complete. It is empty if the request may run again.

        That is before the last byte leaves, so that a prompt retry finds it.
        """
        if self._settled:
            return None
        if message["type"] == "http.response.start":
            return self._note_start(message)
        if message["type"] != "http.response.body":
            return None
        self._size += len(chunk := message.get("body", b""))
        if self._size > self._claims.max_bytes:
            return self._unkept("was too large to keep")
        if chunk:
            self._chunks.append(bytes(chunk))
        if message.get("more_body", False) and self._size != self._declared_size:
            return None
        return pack_response(self._status, self._headers, b"".join(self._chunks))

    def _note_start(self, message: Message) -> bytes | None:
        self._status = message["status"]
        self._headers = message["headers"] = list(message.get("headers", ()))
        for name, value in self._headers:
            if name.lower() == b"content-length" and value.isdigit():
                self._declared_size = int(value)
        if self._may_run_again():
            return b""
        if self._notes.holds_secret:
            return self._unkept("held a secret and was not kept")
        if self._declared_size == 0 or self._status in (204, 304):
            return pack_response(self._status, self._headers, b"")
        return None

    async def _settle(self, record: bytes | None) -> None:
        self._settled = True
        self._chunks = []
        self._leases.let_go(self._claim)
        await self._claims.settle("record" if record else "drop", self._claim, record or b"")
        if self._may_disconnect:
            self._may_disconnect.set()

    def _may_run_again(self) -> bool:
        return self._status in _NOT_RECORDED or (self._status == 307 and self._only_mends_a_slash())

    def _unkept(self, why: str) -> bytes:
        return pack_unavailable(self._status, why)

    def _unfinished(self) -> bytes | None:
        return self._unkept("was cut short") if self._status else _SERVER_ERROR

    def _only_mends_a_slash(self) -> bool:
        """The router's own redirect, which the client follows with the same Idempotency-Key."""
        scope = self._scope
        # Only Starlette shows that no handler ran: the request got no further than a router.
        reached = scope.get("endpoint", scope.get("router"))
        if not any(hasattr(layer, "routes") for layer in wrapped_layers(reached)):
            return False
        location = next((v for n, v in self._headers if n.lower() == b"location"), b"")
        there = unquote(_ORIGIN.sub(b"", location).partition(b"?")[0])
        return bool(there.rstrip("/") == scope["path"].rstrip("/"))


class DeliveryRecorder(Recorder):
    """A webhook's sender delivers again until it gets a 2xx, so only that is recorded."""

    def _may_run_again(self) -> bool:
        return not 200 <= self._status < 300

    def _unkept(self, why: str) -> bytes:
        return pack_response(self._status, (), b"")

    def _unfinished(self) -> None:
        return None
