"""What the tests of Redis share."""

import asyncio
import re
from contextlib import asynccontextmanager, suppress

from signgate import KeyManager
from tests.conftest import MASTER_KEY
from tests.support.calls import Guarded, eventually
from tests.support.servers import ROOT

RETRYABLE = {"Idempotency-Key": "order-1"}
FIRST_ACL = (
    "user api on >password ~signgate:* +@read +@write +@scripting +@connection +time -@dangerous\n"
)
"""As the first release's manual gave it, with neither INFO nor CLUSTER SLOTS."""


def documented_acl():
    return re.search(r"^user api .*\n", (ROOT / "docs/stores.md").read_text(), re.M)[0]


async def exercise(**store):
    """Keys, replay, the rate limit and idempotency."""
    store["master_key"] = MASTER_KEY
    async with KeyManager(**store) as manager:
        keys = [await manager.create(scheme="fluxa") for _ in range(8)]
    api = Guarded(keys=None, rate_limit="2/minute", **store)
    for step, expected in ((0, 200), (0, 401), (1, 200), (1, 429)):
        api.clock.advance(step)
        answers = await asyncio.gather(
            *(api.call("POST", headers=RETRYABLE, key=key) for key in keys)
        )
        assert [answer.status for answer in answers] == [expected] * 8
    assert len(api.runs) == 8
    await api.app.aclose()


async def fresh_write_succeeds(api):
    api.clock.advance(1)
    return (await api.call("POST")).status == 200


async def recovers(api, seconds=60):
    async def attempt():
        await asyncio.sleep(0.2)
        return await fresh_write_succeeds(api)

    await eventually(attempt, seconds)


class LossyWire:
    """Forwards to Redis, counts round trips, and can hang up in place of a reply.

    Changing `port` is a failover behind one name: open connections stay where they are.
    """

    def __init__(self, port):
        self.port, self.replies, self.lose = port, 0, set()

    async def serve(self, from_client, to_client):
        from_redis, to_redis = await asyncio.open_connection("127.0.0.1", self.port)

        async def forward():
            with suppress(OSError):
                while data := await from_client.read(65536):
                    to_redis.write(data)
            to_redis.close()

        forwarding = asyncio.create_task(forward())
        try:
            while data := await from_redis.read(65536):
                self.replies += 1
                if self.replies in self.lose:
                    break
                to_client.write(data)
        finally:
            forwarding.cancel()
            to_client.close()
            to_redis.close()


@asynccontextmanager
async def wire_to(server):
    lossy = LossyWire(server.port)
    listener = await asyncio.start_server(lossy.serve, "127.0.0.1", 0)
    lossy.url = f"redis://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
    try:
        yield lossy
    finally:
        listener.close()
