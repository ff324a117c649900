"""FastAPI on one uvicorn worker. Servers take turns at short slices, and each round gives a ratio.

A shared machine drifts within seconds, so the median of many such ratios is far steadier than the
ratio of two long runs.
"""

import asyncio
import json
import statistics
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.chart import draw
from benchmarks.common import KEYS, MASTER_KEY, Result, interleaved
from benchmarks.load import Load
from signgate import KeyManager
from tests.support.postgres import PostgresServer
from tests.support.servers import AppServer, RedisServer, redis_cluster, wait_until

SLICE = 640
# The request log is written four times a second, which must fall inside its own server's slice.
LONG_SLICE = 6400
UVICORN = ["--no-proxy-headers", "--timeout-keep-alive", "3600", "--log-level", "warning"]


class Bench:
    """Starts servers, and compares them."""

    def __init__(self, stack, folder, rounds):
        self.stack, self.folder, self.rounds = stack, folder, rounds
        self.shares = {}
        self.unprotected = self.load("unprotected")

    def redis(self, *options):
        server = self.stack.enter_context(RedisServer(self.folder, *options))
        return server, self.with_keys(server.url)

    def with_keys(self, url):
        store = {"store_url": url, "master_key": MASTER_KEY}
        asyncio.run(KeyManager(**store).add(KEYS))
        return store

    def serve(self, app, **settings):
        defaults = {"scheme": "fulkruma", "rate_limit": "1000000/minute", "authorities": "api.test"}
        module = "rivals" if app in ("assembled", "hand_written") else "apps"
        server = AppServer(
            self.folder, f"benchmarks.{module}:{app}", options=UVICORN, **defaults | settings
        )
        return self.stack.enter_context(server)

    def load(self, app, scheme="fulkruma", idempotent=False, **settings):
        return Load(self.stack, self.serve(app, scheme=scheme, **settings), scheme, idempotent)

    def compare(self, loads, goals, size=SLICE):
        """`goals` are a case, the one that it is measured against, and any target."""
        runs = {name: partial(load.seconds_each, size) for name, load in loads.items()}
        interleaved(runs, 1)
        seconds = interleaved(runs, max(self.rounds * 12 * SLICE // size, self.rounds * 2))
        for name, baseline, goal in goals:
            pairs = zip(seconds[baseline], seconds[name], strict=True)
            ratio = statistics.median(theirs / ours for theirs, ours in pairs)
            shown = "{:.1f}x".format if ratio > 1.5 else "{:.0%}".format
            if baseline == "unprotected":
                self.shares[name] = ratio
            rates = [f"{1 / statistics.median(seconds[one]):,.0f}/s" for one in (name, baseline)]
            target = shown(goal) if goal else ""
            yield Result(
                name,
                " against ".join(rates),
                f"{shown(ratio)} of {baseline}",
                target,
                ratio >= goal,
            )


def on_redis(bench):
    redis, store = bench.redis()
    for key in KEYS:
        record = {"secret": key.secret, "account": key.account_id}
        redis.client.set(f"key:{key.id}", json.dumps(record))
    loads = {"unprotected": bench.unprotected, "Redis": bench.load("protected", **store)}
    yield from bench.compare(
        loads | {"the floor": bench.load("floor", **store)},
        [
            ("the floor", "unprotected", 0),
            ("Redis", "the floor", 0.85),
            ("Redis", "unprotected", 0),
        ],
    )
    keyed, by_hand = "Redis, Idempotency-Key", "hand-written check"
    yield from bench.compare(
        loads
        | {
            keyed: bench.load("protected", idempotent=True, **store),
            by_hand: bench.load("hand_written", **store),
        },
        [(keyed, "unprotected", 0.6), (by_hand, "unprotected", 0), ("Redis", by_hand, 3.3)],
    )
    logged = "Redis, request log on"
    yield from bench.compare(
        {"Redis": loads["Redis"], logged: bench.load("protected", request_log=True, **store)},
        [(logged, "Redis", 0.9)],
        LONG_SLICE,
    )
    yield one_connection(bench, redis, store)


def one_connection(bench, redis, store):
    servers = {
        "Redis": bench.serve("protected", **store),
        "unprotected": bench.serve("unprotected"),
    }
    runs = {
        n: partial(Load(bench.stack, one, connections=1).seconds_each, 200)
        for n, one in servers.items()
    }
    interleaved(runs, 1)
    redis.client.config_resetstat()
    seconds = interleaved(runs, rounds := bench.rounds * 3)
    trips = redis.client.info("commandstats")["cmdstat_evalsha"]["calls"] / rounds / 200
    waits = ", ".join(
        f"{name} {statistics.median(all_) * 1e3:.2f} ms" for name, all_ in seconds.items()
    )
    return Result("one connection", waits, f"{trips:.3f} round trips a request", "1", trips < 1.01)


def with_rfc9421(bench):
    _, store = bench.redis()
    ours, theirs = "Redis, rfc9421", "assembled libraries"
    yield from bench.compare(
        {
            "unprotected": bench.unprotected,
            ours: bench.load("protected", "rfc9421", **store),
            theirs: bench.load("assembled", "rfc9421", **store),
        },
        [(ours, "unprotected", 0), (theirs, "unprotected", 0), (ours, theirs, 0)],
    )


def on_sqlite(bench):
    store = bench.with_keys(f"sqlite:///{bench.folder}/store.db")
    plain, logged = bench.load("protected", **store), "SQLite, request log on"
    # Random nonces scatter SQLite's writes, which signatures in time order do not.
    nonces = bench.load("protected", "fwallet", **store)
    yield from bench.compare(
        {"unprotected": bench.unprotected, "SQLite": plain, "SQLite, random nonces": nonces},
        [("SQLite", "unprotected", 0.65), ("SQLite, random nonces", "unprotected", 0)],
    )
    yield from bench.compare(
        {"SQLite": plain, logged: bench.load("protected", request_log=True, **store)},
        [(logged, "SQLite", 0.9)],
        LONG_SLICE,
    )


def on_postgres(bench):
    """With its default settings, so each batch waits for the disk."""
    store = bench.with_keys(bench.stack.enter_context(PostgresServer(config="")).url)
    keyed = "Postgres, Idempotency-Key"
    loads = {
        "unprotected": bench.unprotected,
        "Postgres": bench.load("protected", **store),
        keyed: bench.load("protected", idempotent=True, **store),
    }
    yield from bench.compare(loads, [("Postgres", "unprotected", 0.6), (keyed, "unprotected", 0)])


def outside_protect(bench):
    name = "a route outside protect"
    loads = {"unprotected": bench.unprotected, name: bench.load("protected", protect="/other/*")}
    yield from bench.compare(loads, [(name, "unprotected", 0)])


def replicated(bench):
    _, alone = bench.redis()
    primary, store = bench.redis("--repl-diskless-sync-delay", 0)
    replica = bench.stack.enter_context(
        RedisServer(bench.folder, "--replicaof", "127.0.0.1", primary.port)
    )
    wait_until(lambda: replica.client.info().get("master_link_status") == "up")
    nodes = bench.stack.enter_context(redis_cluster(bench.folder))
    cluster = bench.with_keys(f"redis+cluster://127.0.0.1:{nodes[0].port}")
    loads = {
        "Redis": bench.load("protected", **alone),
        "Redis with a replica": bench.load("protected", **store),
        "redis_replicas=1": bench.load("protected", redis_replicas=1, **store),
        "Cluster": bench.load("protected", **cluster),
    }
    goals = [("redis_replicas=1", "Redis with a replica", 0), ("Cluster", "Redis", 0)]
    yield from bench.compare(loads, goals)


def webhooks(rounds, folder):
    """One endpoint with one secret and no rate limit, on Redis. Responses are sealed."""
    with ExitStack() as stack:
        bench = Bench(stack, folder, rounds)
        store = {
            "store_url": stack.enter_context(RedisServer(folder)).url,
            "master_key": MASTER_KEY,
        }
        keys = [replace(KEYS[0], id=name, scheme=name) for name in ("github", "stripe")]
        asyncio.run(KeyManager(**store).add(keys))

        def load(app, scheme):
            server = bench.serve(app, scheme=scheme, rate_limit="off", **store)
            return Load(stack, server, scheme, keys=KEYS[:1])

        sdk, loads = "Stripe's SDK in the handler", {"unprotected": bench.unprotected}
        for scheme in ("github", "stripe"):
            loads[f"{scheme}, middleware"] = load("protected", scheme)
            loads[f"{scheme}, SignedRouter"] = load("with_a_router", scheme)
        goals = [(name, "unprotected", 0.65 * ("github" in name)) for name in [*loads, sdk][1:]]
        goals += [(name, sdk, 1) for name in loads if "stripe" in name]
        yield from bench.compare(loads | {sdk: load("with_stripes_sdk", "stripe")}, goals)


def measure(rounds, folder):
    shares = {"unprotected": 1}
    for group in (on_redis, with_rfc9421, on_sqlite, on_postgres, outside_protect, replicated):
        with ExitStack() as stack:
            bench = Bench(stack, folder, rounds)
            yield from group(bench)
            shares |= bench.shares
    Path("build").mkdir(exist_ok=True)
    Path("build/throughput.svg").write_text(draw(shares))
