"""The middleware alone, around an app that does nothing: large bodies, scale and refusals."""

import asyncio
import hashlib
import itertools
import os
import statistics
import tempfile
import time
from contextlib import ExitStack
from functools import partial

import uvloop

from benchmarks.common import MASTER_KEY, PATH, Result, medians, payment
from signgate import Key, KeyManager, SignatureMiddleware
from signgate.stores.interface import Admission
from tests.support.calls import KEY, chunk, respond, signed
from tests.support.servers import RedisServer

ACTIVE_KEYS = 1000
serial = itertools.count()


async def nothing(scope, receive, send):
    await respond(send)


async def cost_per_request(app, calls, status=200, connections=64):
    async def send(message):
        assert message.get("status", status) == status, message

    async def connection():
        for scope, message in prepared:
            await app(scope, partial(ready, message), send)

    prepared = iter([(call.scope(), chunk(call.body)) for call in calls])
    started = time.perf_counter()
    await asyncio.gather(*(connection() for _ in range(connections)))
    return (time.perf_counter() - started) / len(calls) * 1e6


async def ready(message):
    return message


def payments(scheme, keys, count, **options):
    numbers = itertools.islice(serial, count)
    return [
        signed(scheme, "POST", PATH, payment(n), key=keys[n % len(keys)], **options)
        for n in numbers
    ]


def large_body(rounds, _folder):
    pieces = [os.urandom(2**18) for _ in range(64)]
    body, pauses = b"".join(pieces), []
    app = SignatureMiddleware(nothing, scheme="fulkruma", keys=[KEY], store_url="memory://")

    def by_hand():
        started, digest = time.perf_counter(), hashlib.sha256()
        with tempfile.TemporaryFile() as spill:
            for piece in pieces:
                digest.update(piece)
                spill.write(piece)
        return time.perf_counter() - started

    async def through_signgate():
        async def receive():
            await asyncio.sleep(0)  # As a socket does.
            return next(messages)

        async def send(message):
            assert message.get("status", 200) == 200

        async def bystander():
            while True:
                before = time.perf_counter()
                await asyncio.sleep(0.001)
                delays.append(time.perf_counter() - before - 0.001)

        scope, delays = signed("fulkruma", "POST", f"/{next(serial)}", body).scope(), []
        messages = (chunk(piece, piece is not pieces[-1]) for piece in pieces)
        watching, started = asyncio.create_task(bystander()), time.perf_counter()
        await app(scope, receive, send)
        elapsed = time.perf_counter() - started
        watching.cancel()
        pauses.append(max(delays))
        return elapsed

    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        cost = medians(
            {"hand": by_hand, "ours": lambda: runner.run(through_signgate())}, rounds * 3
        )
    ratio = cost["ours"] / cost["hand"]
    figures = (
        f"{cost['ours'] * 1e3:.0f} ms; others wait at most {statistics.median(pauses) * 1e3:.1f} ms"
    )
    yield Result(
        "a 16 MiB body", figures, f"{ratio:.2f}x hashing and spilling", "1.5x", ratio <= 1.5
    )


async def fill(store, key_count):
    """Returns the keys that the load will use. Ten live replay records for each key."""
    keys = [
        Key(f"ak_{os.urandom(10).hex()}", os.urandom(32).hex(), "acc_1") for _ in range(key_count)
    ]
    async with KeyManager(store_timeout=60, **store) as manager:
        for start in range(0, key_count, 5000):
            await manager.add(keys[start : start + 5000])
        now = manager._backend.now_ms()
        for start in range(0, key_count, 500):
            batch = [
                Admission(k.id, now, os.urandom(16), 3_600_000)
                for k in keys[start : start + 500] * 10
            ]
            await asyncio.gather(*map(manager._backend.store.admit, batch))
    return keys[:ACTIVE_KEYS]


def scale(rounds, folder):
    """With fwallet, whose random nonces are the worst case for an index."""
    for kind in ("Redis", "SQLite"):
        with ExitStack() as stack:
            runner = stack.enter_context(asyncio.Runner(loop_factory=uvloop.new_event_loop))
            runs = {}
            for size in (10_000, 100_000):
                url = f"sqlite:///{folder}/scale-{size}.db"
                if kind == "Redis":
                    url = stack.enter_context(RedisServer(folder)).url
                store = {"store_url": url, "master_key": MASTER_KEY}
                keys = runner.run(fill(store, size))
                app = SignatureMiddleware(
                    nothing, scheme="fwallet", rate_limit="1000000/minute", **store
                )
                runs[size] = lambda a=app, k=keys, r=runner: r.run(
                    cost_per_request(a, payments("fwallet", k, 4000))
                )
                runs[size]()
            cost = medians(runs, rounds * 2)
        ratio = cost[100_000] / cost[10_000]
        figures = f"{cost[100_000]:.0f} µs, against {cost[10_000]:.0f} µs"
        yield Result(
            f"100,000 keys, a million records: {kind}",
            figures,
            f"{ratio:.2f}x a tenth",
            "1.2x",
            ratio <= 1.2,
        )


def refusals(rounds, folder):
    with RedisServer(folder) as redis, asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        store = {"store_url": redis.url, "master_key": MASTER_KEY}
        runner.run(KeyManager(**store).add([KEY]))
        app = SignatureMiddleware(nothing, scheme="fulkruma", **store)
        trips = {}

        def run(name, key, status, **options):
            calls = payments("fulkruma", [key], 2001, **options)
            runner.run(cost_per_request(app, calls[:1], status))
            redis.client.config_resetstat()
            cost = runner.run(cost_per_request(app, calls[1:], status))
            trips[name] = redis.client.info("commandstats").get("cmdstat_evalsha", {"calls": 0})[
                "calls"
            ]
            return cost

        runs = {
            "accepting": partial(run, "accepting", KEY, 200),
            "a stale request": partial(run, "a stale request", KEY, 401, clock=lambda: 0),
            "a cached unknown key": partial(run, "a cached unknown key", Key("stranger", "s"), 401),
        }
        cost = medians(runs, rounds * 2)
    accepting = cost.pop("accepting")
    for name, refusing in cost.items():
        figures = (
            f"{refusing:.0f} µs, accepting {accepting:.0f} µs; {trips[name]} store calls in 2,000"
        )
        yield Result(
            f"refusing {name}",
            figures,
            f"{refusing / accepting:.2f}x accepting",
            "1x, no store call",
            # The key cache's version check is by time, not by request.
            refusing < accepting and trips[name] <= 1,
        )


def redis_footprint(_rounds, folder):
    """What a request costs Redis itself, for sizing."""
    count = 100_000

    def keyed(number):
        return {"Idempotency-Key": str(number)}

    async def brief_answer(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": os.urandom(200)})

    cases = {
        "replay record": (nothing, {}, lambda n: {}),
        "replay record and rate limit": (nothing, {"rate_limit": "1000000/minute"}, lambda n: {}),
        "replay record and an empty response": (nothing, {}, keyed),
        "replay record and a response of 200 bytes": (brief_answer, {}, keyed),
    }
    for name, (handler, options, headers) in cases.items():
        with RedisServer(folder) as redis:
            app = SignatureMiddleware(
                handler, scheme="fulkruma", keys=[KEY], store_url=redis.url, **options
            )
            calls = [signed("fulkruma", "POST", f"/{n}", headers=headers(n)) for n in range(count)]
            before = redis.client.info()
            uvloop.run(cost_per_request(app, calls))
            after = redis.client.info()
        used = {
            field: (after[field] - before[field]) / count
            for field in ("used_memory", "used_cpu_user", "used_cpu_sys")
        }
        cpu = (used["used_cpu_user"] + used["used_cpu_sys"]) * 1e6
        yield Result(
            f"in Redis: {name}", f"{used['used_memory']:.0f} bytes, {cpu:.1f} µs of CPU", ""
        )
