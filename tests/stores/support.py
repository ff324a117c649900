"""What the tests of Redis share."""

import asyncio
import re
from contextlib import asynccontextmanager, closing, suppress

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
        self._doomed = None
        self._serving = set()

    def lose_first(self, text, before=None, meanwhile=None):
        """Lose the reply to the next command that holds this text.

        `before` is called before Redis gets the command, and `meanwhile` awaited once it has run.
        """
        self._doomed = text, before, meanwhile

    def accept(self, from_client, to_client):
        self._serving.add(asyncio.create_task(self._serve(from_client, to_client)))

    async def aclose(self):
        for task in self._serving:
            task.cancel()
        await asyncio.gather(*self._serving, return_exceptions=True)

    async def _serve(self, from_client, to_client):
        doomed = []

        async def forward():
            with suppress(OSError):
                while data := await from_client.read(65536):
                    if self._doomed and self._doomed[0] in data:
                        (_, before, meanwhile), self._doomed = self._doomed, None
                        doomed.append(meanwhile)
                        if before:
                            before()
                    to_redis.write(data)
            to_redis.close()

        with closing(to_client), suppress(OSError):
            from_redis, to_redis = await asyncio.open_connection("127.0.0.1", self.port)
            forwarding = asyncio.create_task(forward())
            try:
                while data := await from_redis.read(65536):
                    self.replies += 1
                    if doomed and doomed[0]:
                        await doomed[0]()
                    if doomed or self.replies in self.lose:
                        break
                    to_client.write(data)
            finally:
                forwarding.cancel()
                to_redis.close()


@asynccontextmanager
async def wire_to(server, port=0, **options):
    lossy = LossyWire(server.port)
    listener = await asyncio.start_server(lossy.accept, "127.0.0.1", port, **options)
    lossy.url = f"redis://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
    try:
        yield lossy
    finally:
        listener.close()
        await lossy.aclose()
