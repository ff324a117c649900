"""Clients send, replay and retry against several workers, while workers and the store fail.

A checker then reads the handlers' own record, and counts the genuine requests that were refused.
The seed fixes the order of the faults and each client's choices, but not the timing. `-s` prints
the counts.

Eight clients call three uvicorn workers. One's clock is 20 s fast, and one's 5 s slow. A webhook
sender delivers each event under one signature until it gets a 2xx.
"""

import asyncio
import itertools
import os
import random
import time
from collections import Counter
from contextlib import ExitStack, suppress

import pytest
from redis.crc import key_slot

from signgate import KeyManager, StoreUnavailableError
from tests.conftest import MASTER_KEY
from tests.support.calls import Call, eventually, over_socket, signed
from tests.support.postgres import PostgresServer
from tests.support.servers import (
    AppServer,
    RedisServer,
    cut_off,
    follow,
    migrating,
    plan_failover,
    redis_cluster,
    redis_sentinel,
    wait_until,
)

pytestmark = pytest.mark.full

SEED = int(os.environ.get("FAULT_SEED", "1"))
WORKERS, CLIENTS, KEYS = 3, 8, 8
CLOCKS = [("fast clock", 20), ("slow clock", -5)]
"""Those of the first keys' clients, with the seconds by which each is ahead."""


class Refusals:
    """Of genuine requests. A spell lasts from a caller's first refusal until it passes again."""

    def __init__(self):
        self.sent, self.refused, self.longest = Counter(), Counter(), Counter()
        self._since = {}

    def note(self, group, caller, status):
        self.sent[group] += 1
        if status in (401, 503):
            self.refused[group] += 1
            self._since.setdefault(caller, time.monotonic())
        elif caller in self._since:
            spell = time.monotonic() - self._since.pop(caller)
            self.longest[group] = max(self.longest[group], spell)

    def __str__(self):
        return "; ".join(
            f"{group}: {self.refused[group]} of {count}, for up to {self.longest[group]:.1f} s"
            for group, count in sorted(self.sent.items())
        )


class Run:
    def __init__(self, folder, url, **settings):
        self.folder = folder
        self.store = {"store_url": url, "master_key": MASTER_KEY, **settings}
        self.random = random.Random(SEED)
        self.serial = itertools.count()
        self.workers, self.keys, self.revoked = [], [], []
        self.accepted, self.orders = [], []
        self.counts = Counter()
        self.after_revocation = set()
        self.events, self.undelivered, self.is_ending = set(), [], False
        self.refusals = Refusals()
        self.manager = KeyManager(**self.store)

    async def perform(self, name, faults):
        """Returns how often each promise was broken."""
        self.keys = [await self.manager.create(scheme="fluxa") for _ in range(KEYS)]
        self.doomed = [await self.manager.create(scheme="fluxa") for _ in faults]
        self.endpoint = await self.manager.create(scheme="twitch")
        self.backup = await self.manager.export()
        with ExitStack() as self.stack:
            for _ in range(WORKERS):
                self.workers.append(await self.start_worker())
            clients = [asyncio.create_task(self.client(number)) for number in range(CLIENTS)]
            clients.append(asyncio.create_task(self.sender()))
            try:
                for fault in faults:
                    await self.settle_down()
                    await fault(self)
                    self.counts["faults"] += 1
                await self.settle_down()
                self.is_ending = True
                await eventually(lambda: asyncio.sleep(0, not self.undelivered), 60)
            finally:
                for client in clients:
                    client.cancel()
                ended = await asyncio.gather(*clients, return_exceptions=True)
                await self.manager.aclose()
            assert all(isinstance(one, asyncio.CancelledError) for one in ended), ended
        return self.check(name)

    def check(self, name):
        runs = [line.split() for line in self.workers[0].runs()]
        signatures = Counter(signature for signature, _, _ in runs)
        is_fast = {signature for signature, key, _ in runs if key == self.keys[0].id}
        twice = {signature for signature, count in signatures.items() if count > 1}
        events = Counter((self.folder / "events.txt").read_text().split())
        orders = Counter((key, order) for _, key, order in runs if order != "-")
        broken = {
            "requests run twice": len(twice - is_fast),
            "idempotency keys run twice": sum(count > 1 for count in orders.values()),
            "revoked keys served": len(self.after_revocation & signatures.keys()),
        }
        allowed = {
            "requests with a fast clock run twice": len(twice & is_fast),
            "events run twice": sum(count > 1 for count in events.values()),
        }
        print(
            f"\n{name}: {dict(self.counts)}, handler runs: {len(runs)}, events: {len(self.events)}"
        )
        print(f"  {broken | allowed}\n  Wrongly refused: {self.refusals}")
        assert len(self.events) > 20
        assert self.events - events.keys() == set()
        assert all(self.counts[kind] > 20 for kind in ("new", "replay", "retry", "revoked"))
        assert not any(self.counts[status] for status in (400, 422, 429, 500))
        for log in self.folder.glob("server-*.log"):
            assert "Traceback" not in log.read_text()
        return broken

    async def start_worker(self):
        worker = AppServer(self.folder, "tests.stores.ledger:app", scheme="fluxa", **self.store)
        await asyncio.to_thread(self.stack.enter_context, worker)
        await eventually(lambda: self.answers(worker, Call(target="/health"), 200), 60)
        return worker

    async def answers(self, worker, call, status):
        return (await over_socket(worker.port, call)).status == status

    def clock_of(self, key):
        return dict(zip((one.id for one in self.keys), CLOCKS, strict=False)).get(
            key.id, ("right clock", 0)
        )

    def sign(self, key, order=None):
        _, ahead = self.clock_of(key)
        target = f"/orders/{order or next(self.serial)}"
        headers = {"Idempotency-Key": order} if order else {}
        return signed(
            "fluxa", "POST", target, b"", headers, key=key, clock=lambda: time.time() + ahead
        )

    async def client(self, number):
        choices = random.Random(SEED * 100 + number)

        def recent(items):
            return items[-1 - min(int(choices.expovariate(1 / 60)), len(items) - 1)]

        while True:
            kind = choices.choices(["new", "replay", "retry", "revoked"], [4, 4, 2, 1])[0]
            if kind == "replay" and self.accepted:
                call = recent(self.accepted)
            elif kind == "retry" and self.orders:
                key, order = recent(self.orders)
                call = self.sign(key, order)
            elif kind == "revoked" and self.revoked:
                call = self.sign(recent(self.revoked))
                self.after_revocation.add(call.headers["X-Signature"])
            else:
                kind, key = "new", choices.choice(self.keys)
                order = f"order-{next(self.serial)}" if choices.random() < 0.5 else None
                self.orders += [(key, order)] if order else []
                call = self.sign(key, order)
            self.counts[kind] += 1
            with suppress(OSError, IndexError):  # Its worker was killed.
                status = (await over_socket(choices.choice(self.workers).port, call)).status
                self.counts[status] += 1
                if status == 200 and kind == "new":
                    self.accepted.append(call)
                if kind == "new":
                    self.refusals.note(self.clock_of(key)[0], key.id, status)
            await asyncio.sleep(0.01)

    async def sender(self):
        """It delivers each event with one signature until it gets a 2xx, and sometimes after."""
        choices, signed_once = random.Random(SEED), {}
        while True:
            if not self.is_ending and (choices.random() < 0.3 or not self.events):
                event = f"event-{next(self.serial)}"
                headers = {"Twitch-Eventsub-Message-Id": event}
                signed_once[event] = signed(
                    "twitch", "POST", "/hooks", b"{}", headers, key=self.endpoint
                )
                self.events.add(event)
                self.undelivered.append(event)
            event = choices.choice(self.undelivered or list(signed_once)[-20:])
            with suppress(OSError, IndexError):
                status = (
                    await over_socket(choices.choice(self.workers).port, signed_once[event])
                ).status
                self.refusals.note("webhooks", "sender", status)
                if status == 200 and event in self.undelivered:
                    self.undelivered.remove(event)
            await asyncio.sleep(0.01)

    async def settle_down(self):
        """Wait until every worker serves every key again, and then let the clients go on."""
        for worker, key in itertools.product(self.workers, self.keys):
            await eventually(lambda w=worker, k=key: self.answers(w, self.sign(k), 200), 60)
        await asyncio.sleep(self.random.uniform(0.5, 1))

    async def revoke_a_key(self):
        """Returns when each worker has refused it. From then on, none may ever serve it."""
        key = self.doomed.pop()
        await self.persist(lambda: self.manager.revoke(key.id))
        for worker in self.workers:
            await eventually(lambda w=worker: self.answers(w, self.sign(key), 401))
        self.revoked.append(key)

    async def persist(self, change):
        async def attempt():
            with suppress(StoreUnavailableError):
                await change()
                return True

        await eventually(attempt)


async def kill_a_worker(run):
    number = run.random.randrange(WORKERS)
    run.workers[number].kill()
    run.workers[number] = await run.start_worker()


def freezing(server):
    async def freeze(run):
        with server.frozen():
            await asyncio.sleep(1.3)

    return freeze


def standalone_faults(server):
    async def flush(run):
        await run.revoke_a_key()
        server.client.flushall()
        await run.persist(lambda: run.manager.restore(run.backup))

    async def restart_empty(run):
        await run.revoke_a_key()
        (server.folder / "dump.rdb").unlink(missing_ok=True)
        await asyncio.to_thread(server.restart)
        await run.persist(lambda: run.manager.restore(run.backup))

    async def restart_from_a_snapshot(run):
        server.client.save()
        await run.revoke_a_key()
        await asyncio.sleep(0.5)
        await asyncio.to_thread(server.restart)

    faults = [flush, restart_empty, restart_from_a_snapshot, freezing(server), kill_a_worker]
    return random.Random(SEED).sample(faults, len(faults))


def failing_over(primary, replica, rejoin):
    """The primary dies while its replica is behind."""

    async def fail_over(run):
        replicates = run.store.get("redis_replicas")
        if replicates:
            await run.revoke_a_key()
        with cut_off(replica):
            if not replicates:
                await run.revoke_a_key()
            await asyncio.sleep(0.7)
            primary.stop()
        await asyncio.to_thread(wait_until, lambda: replica.client.info()["role"] == "master", 60)
        await asyncio.to_thread(rejoin)

    return fail_over


async def test_flushes_and_restarts(tmp_path):
    with RedisServer(tmp_path) as server:
        broken = await Run(tmp_path, server.url).perform("One Redis", standalone_faults(server) * 2)
    assert (broken["requests run twice"], broken["revoked keys served"]) == (0, 0)


async def test_the_checker_sees_broken_promises_with_the_fence_off(tmp_path):
    with RedisServer(tmp_path) as server:
        run = Run(tmp_path, server.url, redis_fence=False)
        broken = await run.perform("One Redis, fence off", standalone_faults(server))
    assert min(broken.values()) > 0


@pytest.mark.parametrize("replicas", [0, 1])
async def test_a_sentinel_failover(tmp_path, replicas):
    with redis_sentinel(tmp_path) as (primary, replica, sentinel):

        def rejoin():
            primary.options = ("--replicaof", "127.0.0.1", replica.port)
            primary.start()
            follow(primary, replica)

        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/main"
        broken = await Run(tmp_path, url, redis_replicas=replicas).perform(
            f"Sentinel, redis_replicas={replicas}",
            [kill_a_worker, failing_over(primary, replica, rejoin)],
        )
    if not replicas:
        del broken["idempotency keys run twice"]
    assert not any(broken.values())


async def test_a_planned_sentinel_failover(tmp_path):
    with redis_sentinel(tmp_path) as (primary, _, sentinel):

        async def hand_over(run):
            await run.revoke_a_key()
            await asyncio.to_thread(plan_failover, sentinel)
            await asyncio.to_thread(
                wait_until, lambda: primary.client.info()["role"] == "slave", 60
            )

        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/main"
        broken = await Run(tmp_path, url).perform("Sentinel, planned failover", [hand_over])
    assert not any(broken.values())


async def test_postgres(tmp_path):
    with PostgresServer(config="") as server:

        async def crash(run):
            await run.revoke_a_key()
            await asyncio.to_thread(server.restart)

        faults = [crash, freezing(server), kill_a_worker] * 2
        broken = await Run(tmp_path, server.url).perform("Postgres", faults)
    assert not any(broken.values())


async def test_a_cluster_migration_and_failover(tmp_path):
    with redis_cluster(tmp_path, replicas=True, config="cluster-node-timeout 3000\n") as nodes:
        # The shard that fails holds the key records, and after the migration one more busy tag.
        home = next(n for n in range(3) if key_slot(b"{keys}") // 5462 == n)
        source = nodes[home - 1 if home else 2]

        async def migrate(run):
            for name in source.client.keys("*}:r*")[:1]:
                with migrating(key_slot(name), source, nodes[home], nodes[:3]):
                    await asyncio.sleep(0.3)

        url = f"redis+cluster://127.0.0.1:{nodes[home].port}"
        fail_over = failing_over(nodes[home], nodes[home + 3], nodes[home].start)
        broken = await Run(tmp_path, url, redis_replicas=1).perform(
            "Cluster, redis_replicas=1", [migrate, kill_a_worker, freezing(source), fail_over]
        )
    assert not any(broken.values())
