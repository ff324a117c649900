"""Runs the app under a claim, and records its response as it streams past."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable

from starlette.types import ASGIApp, Message, Scope, Send

from signgate.asgi.body import ReceivedBody
from signgate.asgi.responses import AppNotes, Headers
from signgate.helpers.cohort_scheduling import next_turn
from signgate.idempotency.claims import Claims
from signgate.idempotency.stored_responses import pack_response
from signgate.stores.interface import Claim

# With these, the server would send a body that never passes through here.
_BYPASSES = ("http.response.pathsend", "http.response.zerocopysend", "http.response.trailers")


class Recorder(ABC):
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

    @abstractmethod
    def _may_run_again(self) -> bool:
        """Judged by the response's status and headers."""

    @abstractmethod
    def _unkept(self, why: str) -> bytes:
        """What is recorded in place of a response that cannot be."""

    @abstractmethod
    def _unfinished(self) -> bytes | None:
        """What is recorded if the app ends before its response does."""

    async def _run(self, app: ASGIApp, send: Send) -> None:
        scope = self._scope
        if extensions := scope.get("extensions"):
            scope["extensions"] = {n: v for n, v in extensions.items() if n not in _BYPASSES}
        self._leases.hold(self._claim)
        try:
            await next_turn()  # In here, so that a cancellation ends the claim.
            await app(scope, self._receive, send)
        except Exception:
            if not self._settled:
                await self._settle(self._unfinished())
            raise
        else:
            if not self._settled:
                await self._settle(self._unfinished())
        finally:
            if self._grace:
                self._grace.cancel()
            if not self._settled:
                self._leases.let_go(self._claim)
                self._claims.give_up(self._claim)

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


class DeliveryRecorder(Recorder):
    """A webhook's sender delivers again until it gets a 2xx, so only that is recorded.

    A handler that its server cancels may simply run again, so it needs no task of its own.
    """

    def run(self, app: ASGIApp) -> Awaitable[None]:
        return self._run(app, self._record)

    def _may_run_again(self) -> bool:
        return not 200 <= self._status < 300

    def _unkept(self, why: str) -> bytes:
        return pack_response(self._status, (), b"")

    def _unfinished(self) -> None:
        return None
