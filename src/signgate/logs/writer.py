"""Writes the request log and last-use times in batches, off the requests' path."""

import asyncio
import json
import logging
from contextlib import suppress
from time import monotonic

from signgate.errors import StoreUnavailableError
from signgate.helpers.loops import PerLoop, Tasks
from signgate.helpers.metrics import instruments
from signgate.logs.request_log import REQUEST_STREAMS, Entry
from signgate.stores.backend import Backend
from signgate.stores.interface import LogAppend

logger = logging.getLogger("signgate")

FLUSH_SECONDS = 0.25
MAX_QUEUED_ENTRIES = 20_000

_LAST_USE_SECONDS = 60
_WRITE_SIZE = 500
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class LogWriter:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._queues: dict[str, list[Entry]] = {stream: [] for stream in REQUEST_STREAMS}
        self._last_used: dict[str, int] = {}
        self._recently_used: set[str] = set()
        self._recent_since = 0.0
        self._flushers = PerLoop(Tasks)
        self._closing = PerLoop(asyncio.Event)
        self._warned_at = float("-inf")
        self.dropped = 0

    def note_use(self, key_id: str, now: float) -> None:
        if not 0 <= now - self._recent_since < _LAST_USE_SECONDS:
            self._recently_used, self._recent_since = set(), now
        if key_id not in self._recently_used:
            self._recently_used.add(key_id)
            self._last_used[key_id] = int(now * 1000)
            self._flush_soon()

    def add(self, stream: str, entry: Entry) -> None:
        queue = self._queues[stream]
        if len(queue) < MAX_QUEUED_ENTRIES:
            queue.append(entry)
        else:
            self._drop(stream, 1)
        self._flush_soon()

    def _flush_soon(self) -> None:
        if not (flushers := self._flushers.get()):
            flushers.spawn(self._flush_while_needed())

    async def _flush_while_needed(self) -> None:
        try:
            while self._last_used or any(self._queues.values()):
                with suppress(TimeoutError):
                    async with asyncio.timeout(FLUSH_SECONDS):
                        await self._closing.get().wait()
                await self._flush()
        except asyncio.CancelledError:
            await self._flush()  # The loop is ending, perhaps with no lifespan event to say so.
            raise

    async def _flush(self) -> None:
        backend, settings = self._backend, self._backend.settings
        for stream, queue in self._queues.items():
            for _ in range(0, len(queue), _WRITE_SIZE):
                entries, queue[:_WRITE_SIZE] = queue[:_WRITE_SIZE], []
                append = LogAppend(
                    stream,
                    list(map(_to_json, entries)),
                    backend.now_ms(),
                    settings.request_log_entries,
                    int(settings.request_log_days * 86_400_000),
                )
                try:
                    await backend.store.append_log(append)
                except StoreUnavailableError:
                    # They may have been written after all, and a second try would double them.
                    self._drop(stream, len(entries))
                    break
                except asyncio.CancelledError:
                    queue[:0] = entries
                    raise
                await asyncio.sleep(0)
        last_used, self._last_used = list(self._last_used.items()), {}
        with suppress(StoreUnavailableError):  # The key's next minute of use makes up for it.
            for start in range(0, len(last_used), _WRITE_SIZE):
                await backend.store.touch_keys(dict(last_used[start : start + _WRITE_SIZE]))
                await asyncio.sleep(0)

    def _drop(self, stream: str, count: int) -> None:
        self.dropped += count
        if meters := instruments():
            meters.log_dropped.add(count, {"stream": stream})
        if monotonic() - self._warned_at > 60:
            self._warned_at = monotonic()
            logger.warning("The request log has dropped %d entries so far", self.dropped)

    async def aclose(self) -> None:
        # At once, since a serverless adapter shuts down after each request.
        self._closing.get().set()
        try:
            await self._flushers.get().finish(self._backend.settings.store_timeout)
        finally:
            self._closing.get().clear()
        for stream, queue in self._queues.items():
            if queue:
                self._drop(stream, len(queue))
                queue.clear()
