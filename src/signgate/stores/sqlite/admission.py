"""Admission and settlement in SQL. The twin of admit.lua and settle.lua."""

from sqlite3 import Connection

from signgate.helpers.rates import Rate
from signgate.stores.interface import Admission, AdmissionResult, Claim, Outcome, Settlement

_SPEND = """
INSERT INTO replays VALUES (?, ?)
ON CONFLICT (id) DO UPDATE SET expires = excluded.expires WHERE expires <= ?
"""
_SWEEPS = (
    "DELETE FROM replays WHERE id IN (SELECT id FROM replays WHERE expires <= ? LIMIT ?)",
    "DELETE FROM records WHERE rowid IN (SELECT rowid FROM records WHERE expires <= ? LIMIT ?)",
    """DELETE FROM hits WHERE (name, at, first) IN
       (SELECT name, at, first FROM hits WHERE expires <= ? LIMIT ?)""",
)


class _Window:
    """One key's sliding window of one period, during a batch.

    Requests are numbered, and a row holds a run of numbers, so the count is a subtraction.
    """

    def __init__(self, db: Connection, name: str, period_ms: int, now: int) -> None:
        self._db = db
        self._name = name
        self._period_ms = period_ms
        self._now = now
        newest: tuple[int, int] = db.execute(
            "SELECT at, last FROM hits WHERE name = ? ORDER BY at DESC, first DESC LIMIT 1",
            (name,),
        ).fetchone() or (now, 0)
        self._stored = newest[1]
        self._at = max(newest[0], now)  # Rows stay in order even if clocks disagree.
        oldest = self._live_row_from(0)
        self.count = self._stored - oldest[1] + 1 if oldest else 0
        self._added = 0

    def _live_row_from(self, number: int) -> tuple[int, int] | None:
        row: tuple[int, int] | None = self._db.execute(
            """SELECT at, first FROM hits WHERE name = ? AND at > ? AND last >= ?
               ORDER BY at, first LIMIT 1""",
            (self._name, self._now - self._period_ms, number),
        ).fetchone()
        return row

    def add(self) -> None:
        self.count += 1
        self._added += 1

    def wait_ms(self, limit: int) -> int:
        row = self._live_row_from(self._stored + self._added - limit + 1)
        return int((row[0] if row else self._at) + self._period_ms - self._now)

    def save(self) -> None:
        if self._added:
            first, last = self._stored + 1, self._stored + self._added
            self._db.execute(
                "INSERT INTO hits VALUES (?, ?, ?, ?, ?)",
                (self._name, self._at, first, last, self._at + self._period_ms),
            )


class _Batch:
    def __init__(self, db: Connection, now: int) -> None:
        self._db = db
        self._now = now
        self.windows: dict[str, _Window] = {}

    def admit(self, admission: Admission) -> AdmissionResult:
        key_id, _, replay_id, replay_ttl_ms, rate, claim, repeat_may_read_record, _ = admission
        now = self._now
        if (
            replay_id
            and not self._db.execute(_SPEND, (replay_id, now + replay_ttl_ms, now)).rowcount
        ):
            found = self._consult(claim) if claim and repeat_may_read_record else None
            if found is None:
                return AdmissionResult(Outcome.REPLAYED)
            used = self._window(key_id, rate).count if rate.limit else 0
            return found._replace(remaining=max(rate.limit - used, 0))
        remaining = 0
        if rate.limit:
            window = self._window(key_id, rate)
            if window.count >= rate.limit:
                return AdmissionResult(Outcome.RATE_LIMITED, 0, window.wait_ms(rate.limit))
            window.add()
            remaining = rate.limit - window.count
        if claim:
            found = self._consult(claim)
            if found and not (claim.is_delivery and found.outcome is Outcome.UNKNOWN):
                return found._replace(remaining=remaining)
            self._db.execute(
                "INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?, NULL)",
                (
                    claim.record_id,
                    claim.fingerprint,
                    claim.owner,
                    now + claim.lease_ms,
                    now + max(claim.ttl_ms, claim.lease_ms),
                ),
            )
        return AdmissionResult(Outcome.ADMITTED, remaining)

    def _window(self, key_id: str, rate: Rate) -> _Window:
        name = f"{rate.period_ms} {key_id}"
        if name not in self.windows:
            self.windows[name] = _Window(self._db, name, rate.period_ms, self._now)
        return self.windows[name]

    def _consult(self, claim: Claim) -> AdmissionResult | None:
        row = self._db.execute(
            "SELECT fingerprint, owner, lease, response FROM records WHERE id = ? AND expires > ?",
            (claim.record_id, self._now),
        ).fetchone()
        if row is None:
            return None
        fingerprint, owner, lease, response = row
        unfinished = Outcome.RUNNING if lease > self._now else Outcome.UNKNOWN
        outcome = unfinished if response is None else Outcome.RECORDED
        return AdmissionResult(outcome, 0, 0, response or b"", fingerprint, owner)


def admit_all(db: Connection, admissions: list[Admission], now: int) -> list[AdmissionResult]:
    batch = _Batch(db, now)
    results = [batch.admit(admission) for admission in admissions]
    for window in batch.windows.values():
        window.save()
    return results


def sweep(db: Connection, now: int, most: int) -> None:
    for statement in _SWEEPS:
        db.execute(statement, (now, most))


def settle(db: Connection, settlement: Settlement) -> bool:
    action, claim, now, response = settlement
    values = {
        "id": claim.record_id,
        "owner": claim.owner,
        "now": now,
        "lease": now + claim.lease_ms,
        "expires": now + (claim.ttl_ms if response else max(claim.ttl_ms, claim.lease_ms)),
        "response": response or None,
    }
    if action == "release":
        statement = """DELETE FROM records
            WHERE id = :id AND response IS NULL AND lease <= :now AND expires > :now"""
    elif action == "drop":
        statement = "DELETE FROM records WHERE id = :id AND response IS NULL AND owner = :owner"
    else:
        statement = """UPDATE records SET lease = :lease, expires = :expires, response = :response
            WHERE id = :id AND response IS NULL AND owner = :owner"""
    return db.execute(statement, values).rowcount > 0
