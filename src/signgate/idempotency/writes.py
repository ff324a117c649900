"""Runs a write that has an Idempotency-Key to its end, though its client may leave."""

import asyncio
import contextvars
import re
from urllib.parse import unquote

from starlette.types import ASGIApp, Message

from signgate.asgi.body import ReceivedBody
from signgate.asgi.layers import wrapped_layers
from signgate.asgi.responses import Responder
from signgate.idempotency.recorder import Recorder
from signgate.idempotency.stored_responses import pack_response, pack_unavailable

# These say "not now" rather than "done", so a retry may run.
_NOT_RECORDED = (401, 403, 429)
_ORIGIN = re.compile(rb"^https?://[^/]*")
_SERVER_ERROR = pack_response(
    500,
    [(b"content-length", b"21"), (b"content-type", b"text/plain; charset=utf-8")],
    b"Internal Server Error",
)


class WriteRecorder(Recorder):
    """The app learns that its client has gone once the record is written, or a lease later."""

    _grace_over = False
    _grace: asyncio.TimerHandle | None = None
    _may_disconnect: asyncio.Event | None = None

    async def run(self, app: ASGIApp, body: ReceivedBody) -> None:
        """In a task of its own, since some servers cancel a request whose client has left."""
        self._body = body
        loop, context = asyncio.get_running_loop(), contextvars.copy_context()
        finished = loop.create_future()  # Cheaper than `asyncio.shield`.
        handler = loop.create_task(self._run_and_tell(app, finished), context=context)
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

    async def _run_and_tell(self, app: ASGIApp, finished: asyncio.Future[None]) -> None:
        try:
            # A refusal from inside the app is recorded in the words in which it is sent.
            await self._run(app, self._receive, Responder(self._record, (), self._notes).send)
        finally:
            if not finished.done():
                finished.set_result(None)
            if self._grace:
                self._grace.cancel()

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
            if self._may_disconnect:
                self._may_disconnect.set()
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
