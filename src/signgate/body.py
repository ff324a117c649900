"""Reads a request body once, hashing it on the way, and plays it back to the app."""

import asyncio
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import IO, Any

from starlette.types import Message, Receive

from signgate.errors import Refusal, StoreUnavailableError
from signgate.schemes.message import HASHES, Request

SPILL_BYTES = 2**20
STALL_SECONDS = 10

_PLAYBACK_BYTES = 2**19
_UNDECLARED_BODY_SECONDS = 0.5


class ClientGone(Exception):
    """The client disconnected before its body was complete."""


class _Spill:
    """A body on disk. Its methods block, so they run in a thread."""

    def __init__(self, algorithm: str) -> None:
        self.hash = HASHES[algorithm]()
        self._file: IO[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def write(self, chunks: Iterable[bytes]) -> None:
        with self._lock:
            if self._closed:
                return
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            for chunk in chunks:
                self.hash.update(chunk)
                self._file.write(chunk)
            self._file.flush()

    def read(self, offset: int) -> bytes:
        with self._lock:
            if self._file is None or self._closed:
                return b""
            self._file.seek(offset)
            return self._file.read(_PLAYBACK_BYTES)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._file is not None:
                try:  # noqa: SIM105
                    self._file.close()
                except OSError:
                    pass  # A full disk, which the failed write has already reported.


class ReceivedBody:
    __slots__ = ("_played", "_receive", "data", "digest", "size", "spill")

    def __init__(self, receive: Receive | None) -> None:
        """With no `receive`, as for a WebSocket handshake, the body is empty."""
        self._receive: Any = receive
        self._played: int | None = 0
        self.data = b""
        self.digest = b""
        self.size = 0
        self.spill: _Spill | None = None

    async def read(
        self, request: Request, algorithm: str, limit: int, seconds: float, http_version: str
    ) -> None:
        if self._receive is not None:
            declared = request.headers.get(b"content-length", b"")
            if declared.isdigit() and (len(declared) > 19 or int(declared) > limit):
                raise _too_large(limit)
            expects_none = declared == b"0" or (
                not declared and b"transfer-encoding" not in request.headers and http_version < "2"
            )
            try:
                await self._collect(algorithm, limit, seconds, expects_none)
            except TimeoutError:
                # An outer middleware may have taken the empty body's one message.
                if self.size or not expects_none:
                    raise _timed_out(self.size, seconds) from None
        if self.spill is None:
            self.digest = HASHES[algorithm](self.data).digest()
        else:
            self.digest = self.spill.hash.digest()

    async def _collect(
        self, algorithm: str, limit: int, seconds: float, expects_none: bool
    ) -> None:
        clock = asyncio.get_running_loop().time
        started = clock()
        patience = _UNDECLARED_BODY_SECONDS if expects_none else STALL_SECONDS
        held = bytearray()
        async with asyncio.timeout_at(started + min(seconds, patience)) as timeout:
            while True:
                message = await self._receive()
                if message["type"] != "http.request":
                    raise ClientGone
                chunk = message.get("body", b"")
                more = message.get("more_body", False)
                self.size += len(chunk)
                if self.size > limit:
                    raise _too_large(limit)
                if not more and self.size <= SPILL_BYTES:
                    self.data = bytes(held + chunk) if held else chunk
                    return
                timeout.reschedule(min(started + seconds, clock() + STALL_SECONDS))
                if more and len(held) + len(chunk) <= SPILL_BYTES:
                    held += chunk
                    continue
                await self._spill_out(algorithm, (held, chunk))
                if not more:
                    return
                held = bytearray()

    async def _spill_out(self, algorithm: str, chunks: Iterable[Any]) -> None:
        self.spill = self.spill or _Spill(algorithm)
        try:
            await asyncio.to_thread(self.spill.write, chunks)
        except OSError as error:
            raise StoreUnavailableError(f"the temporary folder: {error.strerror}") from None

    def chunks(self) -> Iterator[bytes]:
        if self.spill is None:
            yield self.data
        else:
            yield from map(self.spill.read, range(0, self.size, _PLAYBACK_BYTES))

    async def receive(self) -> Message:
        """The verified bytes, and after them only news of a disconnect."""
        if self._played is None:
            while (message := await self._receive())["type"] == "http.request":
                await asyncio.sleep(0)
            return message  # type: ignore[no-any-return]
        if self.spill is None:
            self._played = None
            return {"type": "http.request", "body": self.data, "more_body": False}
        offset = self._played
        chunk = await asyncio.to_thread(self.spill.read, offset)
        if offset != self._played:
            return await self.receive()  # Another reader has had this chunk.
        if not chunk:
            return {"type": "http.disconnect"}  # The request is over and the file is closed.
        more = offset + len(chunk) < self.size
        self._played = offset + len(chunk) if more else None
        return {"type": "http.request", "body": chunk, "more_body": more}


def _too_large(limit: int) -> Refusal:
    return Refusal("body_too_large", f"The body is larger than the limit of {limit} bytes.")


def _timed_out(received: int, seconds: float) -> Refusal:
    cause = "" if received else " Either none was sent, or an outer middleware has consumed it."
    return Refusal(
        "body_timeout",
        f"The body must arrive within {seconds:g} s, with no pause of {STALL_SECONDS} s; "
        f"{received} bytes came.{cause}",
    )
