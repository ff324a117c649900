"""Runs the Lua scripts, through a redis-py client or on one connection of its making."""

import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from hiredis import pack_command
from redis import exceptions
from redis.asyncio.cluster import RedisCluster
from redis.client import NEVER_DECODE

from signgate.errors import StoreUnavailableError

FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)

ATTEMPTS = 3
_RAW_REPLY = {NEVER_DECODE: True}
_WORTH_RETRYING = (
    exceptions.ConnectionError,
    exceptions.TimeoutError,  # Cluster's, which a busy event loop can trip.
    exceptions.ReadOnlyError,
    exceptions.TryAgainError,
    exceptions.ClusterDownError,
)


class Script(NamedTuple):
    source: bytes
    sha: bytes


def _load(name: str) -> Script:
    source = files(__package__).joinpath("lua", name).read_bytes()
    return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


ADMIT, SETTLE, RECORDS = map(_load, ("admit.lua", "settle.lua", "records.lua"))


class Runner:
    def __init__(self, client: Any) -> None:
        self._client = client

    async def run(
        self, script: Script, keys: Sequence[str | bytes], *args: Any, attempts: int = ATTEMPTS
    ) -> Any:
        """Each script is safe to send twice, so a lost reply or a failover is retried."""
        while True:
            try:
                try:
                    return await self._execute(("EVALSHA", script.sha, len(keys), *keys, *args))
                except exceptions.NoScriptError:
                    return await self._execute(("EVAL", script.source, len(keys), *keys, *args))
            except FAILURES as error:
                attempts -= 1
                demoted = isinstance(error, exceptions.ReadOnlyError)
                if demoted and not isinstance(self._client, RedisCluster):
                    # The name may point to the new primary by now.
                    await self._client.connection_pool.disconnect(inuse_connections=False)
                if not attempts or not isinstance(error, _WORTH_RETRYING):
                    failure = StoreUnavailableError(f"Redis: {error or type(error).__name__}")
                    break
        raise failure  # Out here it has no context, whose frames hold the password.

    async def _execute(self, command: tuple[Any, ...]) -> Any:
        return await self._client.execute_command(*command, **_RAW_REPLY)

    async def aclose(self) -> None:
        """The client is closed by its owner."""


class DirectRunner(Runner):
    """For one call at a time to a standalone server.

    The client's pool, hooks and retry layers cost four times what the call itself does.
    """

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        self._connection = client.connection_pool.make_connection()

    async def _execute(self, command: tuple[Any, ...]) -> Any:
        try:
            await self._connection.send_packed_command(pack_command(command), check_health=False)
            return await self._connection.read_response()
        except exceptions.NoScriptError:
            raise
        except BaseException:
            # A reply that is still on its way must never be read as the next call's.
            await self._connection.disconnect(nowait=True)
            raise

    async def aclose(self) -> None:
        await self._connection.disconnect(nowait=True)
