"""The embedded store going wrong."""

import asyncio
import os
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

from signgate import KeyManager, Settings
from signgate.stores.backend import Backend
from signgate.stores.interface import Admission, Claim, Outcome, Settlement
from signgate.stores.sqlite import database
from tests.support.calls import Guarded

URL = "sqlite:///store.db"
WRITER = f"""
import asyncio, itertools, sys
from signgate import KeyManager
from signgate.stores.interface import Admission

async def main():
    keys = KeyManager(store_url={URL!r})
    for number in itertools.count():
        nonce = f"{{sys.argv[1]}}-{{number}}"
        await keys._backend.store.admit(Admission("k", 0, nonce.encode(), 10**9))
        print(nonce, (await keys.create(scheme="fluxa")).id, flush=True)

asyncio.run(main())
"""


@pytest.mark.full
async def test_kill_9_loses_no_key_and_reopens_no_nonce():
    acknowledged = []
    for round_ in range(3):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, str(round_)], stdout=subprocess.PIPE, text=True
        ) as writer:
            lines = [writer.stdout.readline() for _ in range(20 + round_ * 7)]
            writer.kill()
            acknowledged += [
                line.split() for line in lines + writer.stdout.readlines() if line.endswith("\n")
            ]
    assert len(acknowledged) >= 81
    async with KeyManager(store_url=URL) as keys:
        assert {key.id for key in await keys.list()} >= {key_id for _, key_id in acknowledged}
    store = Backend(Settings(store_url=URL), {}).store
    verdicts = [
        await store.admit(Admission("k", 0, nonce.encode(), 1)) for nonce, _ in acknowledged
    ]
    assert {verdict.outcome for verdict in verdicts} == {Outcome.REPLAYED}


@pytest.mark.full
async def test_a_held_lock_gives_503_and_stalls_no_one_else():
    api = Guarded(store_url=URL, store_timeout=0.3)
    await api.call("POST", "/first")
    with closing(sqlite3.connect("store.db", isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        write = asyncio.create_task(api.call("POST"))
        for _ in range(5):
            await asyncio.sleep(0)
        assert (await api.call("GET")).status == 200
        assert not write.done()
        assert (await write).status == 503
    assert (await api.call("POST")).status == 200


async def test_a_full_disk_gives_503_and_then_recovery():
    resource = pytest.importorskip("resource")
    api = Guarded(store_url=URL)
    await api.call("POST", "/first")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The kernel then refuses to grow the log, as it does on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("store.db-wal"), limits[1]))
    try:
        answer = await api.call("POST")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (answer.status, len(api.runs)) == (503, 1)
    assert (await api.call("POST")).status == 200


async def test_a_damaged_or_newer_file_gives_503(caplog):
    Path("store.db").write_text("not a database" * 100)
    assert (await Guarded(store_url=URL).call("POST")).status == 503
    with closing(sqlite3.connect("newer.db")) as newer:
        newer.execute("PRAGMA user_version = 99")
    assert (await Guarded(store_url="sqlite:///newer.db").call("POST")).status == 503
    assert "newer signgate" in caplog.text


@pytest.mark.full
async def test_the_file_stops_growing_under_steady_load():
    api = Guarded("vaults", store_url=URL, rate_limit="9999/minute", idempotency_ttl=60)
    pages = []
    for step in range(60):
        api.clock.advance(10)
        await asyncio.gather(
            *(
                api.call("POST", f"/{n}", headers={"Idempotency-Key": f"{step}-{n}"})
                for n in range(100)
            )
        )
        with closing(sqlite3.connect("store.db")) as reader:
            pages.append(reader.execute("PRAGMA page_count").fetchone()[0])
    assert len(api.runs) == 6000
    assert pages[-1] <= pages[19] * 1.2


async def test_no_checkpoint_runs_while_a_writer_could_restart_the_log(monkeypatch):
    """SQLite up to 3.51.2 can corrupt the database if both happen at once."""
    store, connect, guards = Backend(Settings(store_url=URL), {}).store, sqlite3.connect, []
    await store.probe(0)
    assert store._db._connection.execute("PRAGMA wal_autocheckpoint").fetchone() == (0,)
    assert store._db._connection.execute("PRAGMA fullfsync").fetchone() == (1,)
    other = connect("store.db", timeout=0, isolation_level=None, check_same_thread=False)

    def log_header():
        with open("store.db-wal", "rb") as log:
            return log.read(32)

    def try_to_restart_the_log(statement):
        if "wal_checkpoint" in statement:
            before = log_header()
            with suppress(sqlite3.OperationalError):
                other.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
                other.execute("INSERT OR REPLACE INTO meta VALUES ('x', randomblob(8))")
            guards.append(log_header() == before)

    def traced(*args, **options):
        connection = connect(*args, **options)
        connection.set_trace_callback(try_to_restart_the_log)
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    with closing(other):
        store._db._checkpointing.acquire()
        store._db._checkpoint()
    assert guards == [True, True]
    before = log_header()
    await store.probe(0)
    assert log_header() != before


async def test_a_few_large_responses_bring_on_a_checkpoint(monkeypatch):
    monkeypatch.setattr(database, "_LOG_BYTES_PER_CHECKPOINT", 2**20)
    monkeypatch.setattr(database, "_MEASURE_SECONDS", -1)
    store = Backend(Settings(store_url=URL), {}).store
    for number in range(12):
        claim = Claim("k", b"%d" % number, "f", "o", 9000, 9000)
        await store.admit(Admission("k", 0, claim=claim))
        await store.settle(Settlement("record", claim, 0, bytes(400_000)))
        with store._db._checkpointing:
            assert os.path.getsize("store.db-wal") < 2 * 2**20


async def test_the_default_store_needs_no_set_up_and_is_private():
    async with KeyManager() as keys:
        issued = await keys.create(scheme="fluxa")
    assert (await Guarded(keys=None, store_url=None).call("POST", key=issued)).status == 200
    for path in Path(".signgate").glob("signgate.db*"):
        assert path.stat().st_mode & 0o777 == 0o600
        assert issued.secret.encode() not in path.read_bytes()
    assert Path(".signgate/signgate.db.master-key").exists()
