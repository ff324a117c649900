"""FastAPI on one uvicorn worker, under wrk, with every request signed ahead and distinct."""

import asyncio
import itertools
import json
import statistics
import subprocess
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.chart import draw
from benchmarks.common import MASTER_KEY, PATH, Result, interleaved, payment
from signgate import Key, KeyManager
from signgate.signer import Signer
from tests.support.calls import Call
from tests.support.servers import AppServer, RedisServer

SECONDS = 3
KEYS = [Key(f"AKIAFULK{number:020}", f"{number:064}", f"acc_{number}") for number in range(16)]
serial = itertools.count()


class Load:
    def __init__(self, folder):
        self._file = folder / "requests"
        self._ahead = 30_000

    def run(self, server, connections=64, idempotent=False, scheme="fulkruma"):
        signers = [Signer(scheme, key_id=key.id, secret=key.secret) for key in KEYS]
        requests = []
        for number in itertools.islice(serial, self._ahead):
            body, headers = payment(number), {"Content-Type": "application/json"}
            if idempotent:
                headers["Idempotency-Key"] = f"idem_{number}"
            headers |= signers[number % len(signers)].sign("POST", PATH, body, headers)
            requests.append(Call("POST", PATH, body, headers).raw())
        self._file.write_bytes(b"\0".join(requests))
        script = Path(__file__).with_name("send.lua")
        options = ["-t1", f"-c{connections}", f"-d{SECONDS}", "-s", script]
        output = subprocess.check_output(["wrk", *options, server.url, "--", self._file])
        sample = json.loads(output.splitlines()[-1])
        if sample["exhausted"]:
            self._ahead *= 2
            return self.run(server, connections, idempotent, scheme)
        if sample["failed"]:
            raise SystemExit(
                f"{sample['failed']} responses were not 2xx.\n{server.log.read_text()}"
            )
        return sample | {"rate": sample["requests"] / sample["seconds"]}


def start_servers(stack, folder, redis):
    def serve(app, **settings):
        settings = {"scheme": "fulkruma", "rate_limit": "1000000/minute"} | settings
        return stack.enter_context(AppServer(folder, f"benchmarks.apps:{app}", **settings))

    in_redis = {"store_url": redis.url, "master_key": MASTER_KEY}
    for store in (in_redis, {"store_url": f"sqlite:///{folder}/.signgate/signgate.db"}):
        asyncio.run(KeyManager(**store).add(KEYS))
    for key in KEYS:
        redis.client.set(
            f"key:{key.id}", json.dumps({"secret": key.secret, "account": key.account_id})
        )
    return {
        "unprotected": serve("unprotected"),
        "Redis": serve("protected", **in_redis),
        "Redis, request log on": serve("protected", request_log=True, **in_redis),
        "SQLite": serve("protected"),
        "SQLite, request log on": serve("protected", request_log=True),
        # Random nonces scatter SQLite's writes, which signatures in time order do not.
        "SQLite, fwallet": serve("protected", scheme="fwallet"),
        "hand-written check": serve("hand_written", store_url=redis.url),
    }


def summarize(samples):
    return {
        name: {field: statistics.median(run[field] for run in runs) for field in runs[0]}
        for name, runs in samples.items()
    }


def measure(rounds, folder):
    load = Load(folder)
    with ExitStack() as stack:
        redis = stack.enter_context(RedisServer(folder))
        servers = start_servers(stack, folder, redis)
        runs = {name: partial(load.run, server) for name, server in servers.items()}
        runs["Redis, Idempotency-Key"] = partial(load.run, servers["Redis"], idempotent=True)
        runs["SQLite, fwallet"] = partial(load.run, servers["SQLite, fwallet"], scheme="fwallet")
        found = summarize(interleaved(runs, rounds))
        yield from compare(found)
        Path("build").mkdir(exist_ok=True)
        Path("build/throughput.svg").write_text(draw(found))
        yield from one_connection(load, servers, redis, rounds)


def compare(found):
    goals = [
        ("unprotected", "unprotected", 0),
        ("Redis", "unprotected", 0.8),
        ("SQLite", "unprotected", 0.65),
        ("SQLite, fwallet", "unprotected", 0),
        ("Redis, Idempotency-Key", "unprotected", 0.6),
        ("hand-written check", "unprotected", 0),
        ("Redis", "hand-written check", 4),
        ("Redis, request log on", "Redis", 0.9),
        ("SQLite, request log on", "SQLite", 0.9),
    ]
    for name, baseline, goal in goals:
        ratio = found[name]["rate"] / found[baseline]["rate"]
        shown = "{:.1f}x".format if goal > 1 else "{:.0%}".format
        figures = f"{found[name]['rate']:,.0f}/s, p99 {found[name]['p99']:.0f} ms"
        yield Result(
            name,
            figures,
            f"{shown(ratio)} of {baseline}",
            shown(goal) if goal else "",
            ratio >= goal,
        )


def one_connection(load, servers, redis, rounds):
    def run(name):
        redis.client.config_resetstat()
        sample = load.run(servers[name], connections=1)
        calls = redis.client.info("commandstats").get("cmdstat_evalsha", {"calls": 0})["calls"]
        return sample | {"trips": calls / sample["requests"]}

    found = summarize(
        interleaved({n: partial(run, n) for n in ("unprotected", "Redis")}, min(rounds, 3))
    )
    trips = found["Redis"]["trips"]
    latency = (
        f"p50 {found['Redis']['p50']:.2f} ms, unprotected {found['unprotected']['p50']:.2f} ms"
    )
    yield Result(
        "one connection, Redis", latency, f"{trips:.3f} round trips a request", "1", trips < 1.01
    )
