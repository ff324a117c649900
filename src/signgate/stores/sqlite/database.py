"""Connections to one SQLite database, used without stalling the event loop on a lock."""

import asyncio
import os
import sqlite3
import threading
import weakref
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from time import monotonic
from typing import TypeVar

from signgate.errors import StoreUnavailableError

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

FORMAT_VERSION = 1
_SCHEMA = """
CREATE TABLE keys (id TEXT PRIMARY KEY, sealed BLOB NOT NULL, last_used INTEGER);
CREATE TABLE key_labels (label TEXT, id TEXT, PRIMARY KEY (label, id)) WITHOUT ROWID;
CREATE TABLE meta (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE replays (id BLOB PRIMARY KEY, expires INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX replays_expiry ON replays (expires);
CREATE TABLE hits (
    name TEXT, at INTEGER, first INTEGER, last INTEGER NOT NULL, expires INTEGER NOT NULL,
    PRIMARY KEY (name, at, first)
) WITHOUT ROWID;
CREATE INDEX hits_expiry ON hits (expires);
CREATE TABLE records (
    id BLOB NOT NULL UNIQUE, fingerprint TEXT NOT NULL, owner TEXT NOT NULL,
    lease INTEGER NOT NULL, expires INTEGER NOT NULL, response BLOB
);
CREATE INDEX records_expiry ON records (expires);
CREATE TABLE log (
    stream TEXT, position INTEGER, at INTEGER NOT NULL, line TEXT NOT NULL,
    PRIMARY KEY (stream, position)
) WITHOUT ROWID
"""
_CHANGES_PER_CHECKPOINT = 4000
_LOG_BYTES_PER_CHECKPOINT = 64 * 2**20
_MEASURE_SECONDS = 0.1
_RETRY_DELAYS = (0, 0, 0.001, 0.001, 0.001, 0.002, 0.002, 0.004)
_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)


class _Busy(Exception):
    pass


class Database:
    """Short transactions run on the loop itself, and yield to it whenever a lock is held.

    In a thread, each statement would wait for the GIL while holding the lock that all workers
    need. What waits for the disk, checkpoints and key changes, does go to a thread.
    """

    def __init__(self, path: Path | None, timeout: float) -> None:
        self.path = path
        self._timeout = timeout
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        self._checkpointed_at = 0
        self._measured_at = float("-inf")
        self._checkpointing = threading.Lock()
        self._closer: Callable[[], object] = lambda: None
        if path is not None:
            _FILES.add(self)

    async def run(self, work: Work[T], *, write: bool) -> T:
        """Retries for as long as a lock is held, so the caller sets a deadline."""
        attempt = 0
        while True:
            try:
                return self._attempt(work, write)
            except _Busy:
                await asyncio.sleep(_RETRY_DELAYS[min(attempt, len(_RETRY_DELAYS) - 1)])
                attempt += 1

    async def run_durably(self, work: Work[T]) -> T:
        """A write that has reached the disk when this returns."""
        if self.path is None:
            return await self.run(work, write=True)

        def transact() -> T:
            try:
                with closing(self._connect(self._timeout, "FULL")) as connection:
                    result = _transaction(connection, work, True)
            except (sqlite3.Error, OSError) as error:
                raise self._unavailable(error) from None
            self._checkpoint_if_due(self._checkpointed_at)
            return result

        return await asyncio.to_thread(transact)

    def close(self) -> None:
        if self.path is not None:
            with self._lock:
                self._disconnect()

    def _attempt(self, work: Work[T], write: bool) -> T:
        if not self._lock.acquire(blocking=False):
            raise _Busy
        try:
            if self._connection is None:
                self._connection = self._connect(0, "NORMAL")
                self._closer = weakref.finalize(self, self._connection.close)
                self._checkpointed_at = 0
            result = _transaction(self._connection, work, write)
            if write:
                self._checkpoint_if_due(self._connection.total_changes)
            return result
        except (sqlite3.Error, OSError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _BUSY:
                raise _Busy from None
            raise self._unavailable(error) from None
        finally:
            self._lock.release()

    def _unavailable(self, error: Exception) -> StoreUnavailableError:
        return StoreUnavailableError(f"SQLite at {self.path or 'memory://'}: {error}")

    def _disconnect(self) -> None:
        self._closer()
        self._connection = None

    def _connect(self, wait: float, synchronous: str) -> sqlite3.Connection:
        if self.path is not None and not self.path.exists():
            make_private_folder(self.path.parent)
            with suppress(FileExistsError):
                self.path.touch(0o600, exist_ok=False)
        connection = sqlite3.connect(
            self.path or ":memory:", timeout=wait, isolation_level=None, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute(f"PRAGMA synchronous = {synchronous}")
            connection.execute("PRAGMA cache_size = -65536")
            # On macOS a plain fsync stops at the drive's cache. Elsewhere this changes nothing.
            connection.execute("PRAGMA fullfsync = ON")
            # SQLite's own checkpoints lack the guard in `_checkpoint`.
            connection.execute("PRAGMA wal_autocheckpoint = 0")
            connection.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES_PER_CHECKPOINT}")
            if _format_version(connection) != FORMAT_VERSION:
                _transaction(connection, _create_schema, True)
        except BaseException:
            connection.close()
            raise
        return connection

    def _checkpoint_if_due(self, changes: int) -> None:
        if self.path is None:
            return
        due = changes - self._checkpointed_at >= _CHANGES_PER_CHECKPOINT
        if not due and monotonic() - self._measured_at > _MEASURE_SECONDS:
            # Large responses, or many short-lived processes, fill the log with few changes each.
            self._measured_at = monotonic()
            with suppress(OSError):
                due = os.path.getsize(f"{self.path}-wal") > _LOG_BYTES_PER_CHECKPOINT
        if due and self._checkpointing.acquire(blocking=False):
            self._checkpointed_at = changes
            threading.Thread(target=self._checkpoint, name="signgate-checkpoint").start()

    def _checkpoint(self) -> None:
        """Copies the log into the database, while a second connection holds a transaction open.

        SQLite up to 3.51.2 can corrupt the database if a writer restarts the log just as a
        checkpoint begins. No writer can restart it under an open reader of the log, and under a
        reader of the database alone, the checkpoint copies nothing.
        """
        try:
            # A failure here costs nothing yet, and the next write reports its cause.
            with (
                suppress(sqlite3.Error, OSError),
                closing(self._connect(0.02, "NORMAL")) as copier,
                closing(self._connect(0.02, "NORMAL")) as guard,
            ):
                # The bulk is copied while writers go on. They pause only for the remainder,
                # without which the log would never start again from its beginning.
                for begin in ("BEGIN", "BEGIN IMMEDIATE"):
                    guard.execute(begin)
                    _format_version(guard)  # A transaction takes its lock at its first read.
                    copier.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
                    guard.execute("ROLLBACK")
        finally:
            self._checkpointing.release()


def obstacle_to_writing(path: Path) -> str | None:
    """SQLite needs the folder too, for the files that it keeps beside the database."""
    if os.path.isdir(path):
        return "it is a folder"
    folder = next((one for one in path.parents if os.path.exists(one)), path.parent)
    if not os.path.isdir(folder):
        return f"{folder} is not a folder"
    if not (os.access(folder, os.W_OK | os.X_OK) and (path.exists() or _takes_a_file(folder))):
        return f"the folder {folder} is read-only for this user"
    for file in (path, f"{path}-wal", f"{path}-shm"):
        if os.path.exists(file) and not os.access(file, os.R_OK | os.W_OK):
            return f"the file {file} is read-only for this user"
    return None


def _takes_a_file(folder: Path) -> bool:
    """`os.access` goes by permissions, which tell root little."""
    probe = folder / f".signgate-{os.urandom(8).hex()}"
    try:
        probe.touch(0o600, exist_ok=False)
        probe.unlink()
    except OSError:
        return False
    return True


def make_private_folder(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(0o700, parents=True, exist_ok=True)
        (folder / ".gitignore").write_text("*\n")


def _transaction(connection: sqlite3.Connection, work: Work[T], write: bool) -> T:
    connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
    try:
        result = work(connection)
        connection.execute("COMMIT")
    finally:
        if connection.in_transaction:
            connection.execute("ROLLBACK")
    return result


def _format_version(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _create_schema(connection: sqlite3.Connection) -> None:
    found = _format_version(connection)
    if found > FORMAT_VERSION:
        raise sqlite3.DatabaseError(f"the file has format {found}, from a newer signgate")
    if found == 0:
        for statement in _SCHEMA.split(";"):
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


# A connection that is open across a fork corrupts SQLite's record of which locks the process holds.
_FILES: "weakref.WeakSet[Database]" = weakref.WeakSet()
_held_for_fork: list[Database] = []
_forking = threading.Lock()


def _before_fork() -> None:
    _forking.acquire()
    for database in list(_FILES):
        database._lock.acquire()
        database._checkpointing.acquire()
        database._disconnect()
        _held_for_fork.append(database)


def _after_fork() -> None:
    while _held_for_fork:
        database = _held_for_fork.pop()
        database._checkpointing.release()
        database._lock.release()
    _forking.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
