"""What a webhook costs a SignedRouter that has 100,000 tenants, against one that has ten."""

import asyncio
import itertools
import logging

import uvloop
from fastapi import FastAPI

from benchmarks.common import MASTER_KEY, Result, medians, payment
from benchmarks.in_process import cost_per_request, serial
from signgate import Key, KeyManager
from signgate.fastapi import SignedRouter
from tests.support.calls import signed

FEW, MANY = 10, 100_000


async def options_for(source, keys, folder):
    if source == "a list":
        return {"keys": keys, "store_url": "memory://"}
    if source == "a function":
        by_id = {key.id: key for key in keys}

        async def find(key_id):
            return by_id.get(key_id)

        return {"keys": find, "store_url": "memory://"}
    store = {"store_url": f"sqlite:///{folder}/tenants-{len(keys)}.db", "master_key": MASTER_KEY}
    async with KeyManager(store_timeout=60, **store) as manager:
        await manager.add(keys)
    return store


def app_with(options):
    router = SignedRouter("github", key_id_from="path:tenant", **options)

    @router.post("/hooks/{tenant}")
    async def hook(): ...

    app = FastAPI()
    app.include_router(router)
    return app


def measure(rounds, folder):
    logging.getLogger("signgate").setLevel("ERROR")  # The store cannot know of key_id_from.
    keys = [Key(f"tenant{number}", f"{number:064}", scheme="github") for number in range(MANY)]
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:

        def timer(app, senders):
            turns = itertools.cycle(senders)

            def run():
                calls = [
                    signed("github", "POST", f"/hooks/{key.id}", payment(next(serial)), key=key)
                    for key in itertools.islice(turns, 2000)
                ]
                return runner.run(cost_per_request(app, calls))

            run()
            return run

        for source in ("a list", "a function", "SQLite"):
            few, many = (
                app_with(runner.run(options_for(source, keys[:count], folder)))
                for count in (FEW, MANY)
            )
            timers = {
                "few": timer(few, keys[:FEW]),
                "many": timer(many, keys[:FEW]),
                "all new": timer(many, keys),
            }
            cost = medians(timers, rounds * 2)
            ratio, cold = cost["many"] / cost["few"], cost["all new"] / cost["few"]
            yield Result(
                f"100,000 tenants in {source}",
                f"{cost['many']:.0f} µs, against {cost['few']:.0f} µs",
                f"{ratio:.2f}x ten tenants; {cold:.2f}x if no key is cached",
                "1.1x",
                ratio <= 1.1,
            )
