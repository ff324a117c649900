"""Reads a request body once, hashing it on the way, and plays it back to the app."""

import asyncio
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from starlette.types import Message, Receive, Scope

from signgate.errors import Refusal, StoreUnavailableError
from signgate.helpers.eager import Waiting, begin
from signgate.schemes.message import HASHES, Request

SPILL_BYTES = 2**20
STALL_SECONDS = 10

_PLAYBACK_BYTES = 2**19
_UNDECLARED_BODY_SECONDS = 0.5
# Some outer middleware gives the body again at every call, for ever.
_SURPLUS_PAUSE_SECONDS = 0.05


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


class Limits(NamedTuple):
    size: int
    seconds: float


class ReceivedBody:
    data = b""
    digest = b""
    size = 0
    spill: _Spill | None = None
    _played: int | None = 0

    def __init__(self, receive: Receive) -> None:
        self._receive = receive

    async def read(self, scope: Scope, request: Request, algorithm: str, limits: Limits) -> None:
        """A WebSocket handshake's body is empty."""
        if scope["type"] == "http":
            declared = request.headers.get(b"content-length", b"")
            if declared.isdigit() and (len(declared) > 19 or int(declared) > limits.size):
                raise _too_large(limits.size)
            first = begin(self._receive())
            # Most bodies have arrived whole, together with their headers.
            if isinstance(first, Waiting) or not self._take_whole(first, limits):
                await self._read_in_parts(first, algorithm, limits, _expects_none(scope, request))
        hashed = self.spill.hash if self.spill else HASHES[algorithm](self.data)
        self.digest = hashed.digest()

    def _take_whole(self, message: Message, limits: Limits) -> bool:
        size = len(data := message.get("body", b""))
        if message["type"] != "http.request" or message.get("more_body"):
            return False
        if size > limits.size or size > SPILL_BYTES:
            return False
        self.data, self.size = data, size
        return True

    async def _read_in_parts(
        self, first: Message | Waiting[Message], algorithm: str, limits: Limits, expects_none: bool
    ) -> None:
        patience = _UNDECLARED_BODY_SECONDS if expects_none else STALL_SECONDS
        try:
            await self._collect(first, algorithm, limits, patience)
        except TimeoutError:
            # An outer middleware may have taken the empty body's one message.
            if self.size or not expects_none:
                raise _timed_out(self.size, limits.seconds) from None

    async def _collect(
        self, first: Message | Waiting[Message], algorithm: str, limits: Limits, patience: float
    ) -> None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + limits.seconds
        held = bytearray()
        async with asyncio.timeout_at(min(deadline, clock() + patience)) as timeout:
            message = await first if isinstance(first, Waiting) else first
            while message["type"] == "http.request":
                chunk = message.get("body", b"")
                more = message.get("more_body", False)
                self.size += len(chunk)
                if self.size > limits.size:
                    raise _too_large(limits.size)
                if not more and self.size <= SPILL_BYTES:
                    self.data = bytes(held + chunk) if held else chunk
                    return
                timeout.reschedule(min(deadline, clock() + STALL_SECONDS))
                if more and len(held) + len(chunk) <= SPILL_BYTES:
                    held += chunk
                else:
                    await self._spill_out(algorithm, (held, chunk))
                    held = bytearray()
                if not more:
                    return
                message = await self._receive()
        raise ClientGone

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
                await asyncio.sleep(_SURPLUS_PAUSE_SECONDS)
            return message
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


def _expects_none(scope: Scope, request: Request) -> bool:
    if declared := request.headers.get(b"content-length"):
        return declared == b"0"
    return b"transfer-encoding" not in request.headers and scope.get("http_version", "1.1") < "2"


def _too_large(limit: int) -> Refusal:
    return Refusal("body_too_large", f"The body is larger than the limit of {limit} bytes.")


def _timed_out(received: int, seconds: float) -> Refusal:
    cause = "" if received else " Either none was sent, or an outer middleware has consumed it."
    return Refusal(
        "body_timeout",
        f"The body must arrive within {seconds:g} s, with no pause of {STALL_SECONDS} s; "
        f"{received} bytes came.{cause}",
    )
