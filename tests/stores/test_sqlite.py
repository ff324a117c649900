"""The embedded store going wrong."""

import asyncio
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from signgate import KeyManager, Settings
from signgate.stores.backend import Backend
from signgate.stores.interface import Admission, Outcome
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


async def test_the_default_store_needs_no_set_up_and_is_private():
    async with KeyManager() as keys:
        issued = await keys.create(scheme="fluxa")
    assert (await Guarded(keys=None, store_url=None).call("POST", key=issued)).status == 200
    for path in Path(".signgate").glob("signgate.db*"):
        assert path.stat().st_mode & 0o777 == 0o600
        assert issued.secret.encode() not in path.read_bytes()
    assert Path(".signgate/signgate.db.master-key").exists()
