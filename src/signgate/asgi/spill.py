"""A body too large to hold in memory."""

import asyncio
import tempfile
import threading
from contextlib import suppress
from typing import IO

from signgate.schemes.common.message import HASHES

PIECE_BYTES = 2**19


class Spill:
    """A temporary file. Its plain methods block, so they run in a thread."""

    def __init__(self, algorithm: str) -> None:
        self.hash = HASHES[algorithm]()
        self.size = 0
        self._file: IO[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def take(self, pending: list[bytes | bytearray]) -> None:
        """Empties the list, since a thread pool holds on to its arguments for a while."""
        with self._lock:
            if self._closed:
                return
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            for piece in pending:
                self.hash.update(piece)
                written = 0
                while written < len(piece):
                    written += self._file.write(piece[written:])
            self.size += sum(map(len, pending))
            pending.clear()

    def hash_again(self, algorithm: str) -> None:
        self.hash = HASHES[algorithm]()
        for offset in range(0, self.size, PIECE_BYTES):
            self.hash.update(self.read(offset))

    def read(self, offset: int) -> bytes:
        with self._lock:
            if self._file is None or self._closed:
                return b""
            self._file.seek(offset)
            return self._file.read(min(PIECE_BYTES, self.size - offset))

    async def read_in_a_thread(self, offset: int) -> bytes:
        pieces: list[bytes] = []  # The pool would hold on to a result, too.
        await asyncio.to_thread(lambda: pieces.append(self.read(offset)))
        return pieces.pop()

    def close(self) -> None:
        with self._lock, suppress(OSError):  # A full disk, which the failed write has reported.
            self._closed = True
            if self._file is not None:
                self._file.close()
