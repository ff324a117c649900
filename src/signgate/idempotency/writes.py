"""Runs a write that has an Idempotency-Key to its end, though its client may leave."""

import asyncio
import contextvars
import re
from urllib.parse import unquote

from starlette.types import ASGIApp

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
    async def run(self, app: ASGIApp) -> None:
        """In a task of its own, since some servers cancel a request whose client has left."""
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
            await self._run(app, Responder(self._record, (), self._notes).send)
        finally:
            if not finished.done():
                finished.set_result(None)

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
