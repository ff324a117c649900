"""The embedded store: one SQLite file for every worker on a host, or memory for one process."""

import os
from collections.abc import Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import TypeVar

from signgate.helpers.deadlines import within
from signgate.stores.batched import BatchedStore, log_position
from signgate.stores.interface import (
    Admission,
    AdmissionResult,
    Finding,
    KeyQuery,
    KeyWrite,
    LogAppend,
    Settlement,
    StoredKey,
)
from signgate.stores.sqlite.admission import admit_all, settle, sweep
from signgate.stores.sqlite.database import Database, Work, obstacle_to_writing

T = TypeVar("T")


class SqliteStore(BatchedStore):
    def __init__(self, path: Path | None, timeout: float) -> None:
        super().__init__(timeout)
        self.path = path
        self.location = f"sqlite:///{path}" if path else "memory://"
        self._db = Database(path, timeout)

    def exists(self) -> bool:
        return self.path is None or os.path.exists(self.path)

    def start_up_problems(self) -> list[str]:
        obstacle = self.path and obstacle_to_writing(self.path)
        advice = "Set SIGNGATE_STORE_URL to a file in a writable folder, or to Redis or Postgres"
        return [f"store_url: cannot use {self.location}: {obstacle}. {advice}"] if obstacle else []

    async def _admit_all(self, admissions: list[Admission]) -> list[AdmissionResult]:
        now = max(admission.now for admission in admissions)
        most = self._rows_to_sweep(len(admissions), now)

        def work(db: Connection) -> list[AdmissionResult]:
            results = admit_all(db, admissions, now)
            if most:
                sweep(db, now, most)
            return results

        return await self._db.run(work, write=True)

    async def _settle_all(self, settlements: list[Settlement]) -> list[bool]:
        return await self._db.run(lambda db: [settle(db, one) for one in settlements], write=True)

    async def _find_all(self, queries: list[KeyQuery]) -> list[list[StoredKey]]:
        return await self._db.run(lambda db: [_find(db, one) for one in queries], write=False)

    async def _read_version(self, callers: list[None]) -> list[bytes]:
        row = await self._db.run(
            lambda db: db.execute("SELECT value FROM meta WHERE name = 'keys'").fetchone(),
            write=False,
        )
        return [row[0] if row else b""] * len(callers)

    async def _run(self, work: Work[T], *, write: bool) -> T:
        return await within(self._timeout, self._db.run(work, write=write))

    async def write_keys(self, writes: Sequence[KeyWrite], trail: LogAppend) -> bool:
        def work(db: Connection) -> bool:
            for write in writes:
                found = _find(db, KeyQuery(f"id:{write.id}"))
                if (found[0].sealed if found else None) != write.replaces:
                    return False
            for write in writes:
                _write_key(db, write)
            _set_meta(db, "keys", os.urandom(16))
            _append(db, trail)
            return True

        return await self._db.run_durably(work)

    async def touch_keys(self, last_used: dict[str, int]) -> None:
        statement = "UPDATE keys SET last_used = max(coalesce(last_used, 0), ?) WHERE id = ?"
        rows = [(moment, key_id) for key_id, moment in last_used.items()]
        await self._run(lambda db: db.executemany(statement, rows), write=True)

    async def append_log(self, append: LogAppend) -> None:
        await self._run(lambda db: _append(db, append), write=True)

    async def read_log(self, stream: str, before: str, limit: int) -> list[tuple[str, str]]:
        statement = """SELECT CAST(position AS TEXT), line FROM log
            WHERE stream = ? AND position < ? ORDER BY position DESC LIMIT ?"""
        values = (stream, log_position(before), limit)
        return await self._run(lambda db: db.execute(statement, values).fetchall(), write=False)

    async def forget_spent_requests(self, deliveries_too: bool = False) -> None:
        """For `signgate.testing` alone."""
        await self._run(lambda db: db.execute("DELETE FROM replays").rowcount, write=True)
        if deliveries_too:  # The owner of an Idempotency-Key's record has spaces.
            statement = "DELETE FROM records WHERE owner NOT LIKE '% %'"
            await self._run(lambda db: db.execute(statement).rowcount, write=True)

    async def probe(self, now: int) -> int:
        await self._run(lambda db: _set_meta(db, "probe", os.urandom(8)), write=True)
        return 0

    async def inspect(self, now: float) -> list[Finding]:
        if self.path is None:
            advice = "memory:// is private to one process and lost at exit. Use another store."
            return [Finding("warning", "store", advice)]
        if os.name != "posix" or not self.exists():
            return []  # On Windows, a file's mode says nothing of who can open it.
        if self.path.stat().st_mode & 0o077:
            advice = f"Other users can open the database. Run: chmod 600 {self.path}"
            return [Finding("warning", "permissions", advice)]
        return [Finding("ok", "permissions", f"Only its owner can open {self.path}.")]

    async def aclose(self) -> None:
        self._db.close()


def _find(db: Connection, query: KeyQuery) -> list[StoredKey]:
    if query.label.startswith("id:"):
        rows = db.execute("SELECT id, sealed, last_used FROM keys WHERE id = ?", (query.label[3:],))
    else:
        rows = db.execute(
            """SELECT id, sealed, last_used FROM key_labels JOIN keys USING (id)
               WHERE label = ? AND id > ? ORDER BY id LIMIT ?""",
            query,
        )
    return [StoredKey(*row) for row in rows]


def _write_key(db: Connection, write: KeyWrite) -> None:
    db.execute(
        """INSERT INTO keys (id, sealed) VALUES (?, ?)
           ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed""",
        (write.id, write.sealed),
    )
    db.executemany(
        "DELETE FROM key_labels WHERE label = ? AND id = ?",
        [(label, write.id) for label in write.old_labels],
    )
    db.executemany(
        "INSERT OR IGNORE INTO key_labels VALUES (?, ?)",
        [(label, write.id) for label in write.labels],
    )


def _set_meta(db: Connection, name: str, value: bytes) -> None:
    db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (name, value))


def _append(db: Connection, append: LogAppend) -> None:
    stream, lines, now, max_entries, max_age_ms = append
    (last,) = db.execute(
        "SELECT coalesce(max(position), 0) FROM log WHERE stream = ?", (stream,)
    ).fetchone()
    db.executemany(
        "INSERT INTO log VALUES (?, ?, ?, ?)",
        [(stream, position, now, line) for position, line in enumerate(lines, last + 1)],
    )
    oldest_kept = db.execute(
        """SELECT position FROM log WHERE stream = ? AND position > ? AND at > ?
           ORDER BY position LIMIT 1""",
        (stream, last + len(lines) - max_entries, now - max_age_ms),
    ).fetchone()
    if oldest_kept:
        db.execute("DELETE FROM log WHERE stream = ? AND position < ?", (stream, *oldest_kept))
