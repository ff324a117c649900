"""Connections to one Redis server.

redis-py makes each connection, with its TLS, its login and its search through Sentinel. Its pool
and client are not used. They cost four times what a call does, and cannot send WAIT on the
connection that ran a script in a cluster.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from hiredis import pack_command
from redis import exceptions

Command = tuple[Any, ...]

# Each call serves a whole batch, so a few keep a worker busy.
_MAX_CONNECTIONS = 16


class Node:
    """Belongs to one event loop."""

    def __init__(self, make_connection: Callable[[], Any]) -> None:
        self._make_connection = make_connection
        self._idle: list[Any] = []
        self._places = asyncio.Semaphore(_MAX_CONNECTIONS)

    async def send(self, command: Command, then: Command | None = None) -> tuple[Any, Any]:
        """The two replies. An error that Redis gives as its reply is returned, not raised.

        `then` follows on the same connection, unless the first reply is an error or 0.
        """
        async with self._places:
            idle = self._idle
            connection = idle.pop() if idle else await self._connect()
            try:
                reply, second = await _ask(connection, command), None
                if then and reply and not isinstance(reply, Exception):
                    second = await _ask(connection, then)
            except BaseException:
                # A reply that is still on its way must never be read as the next call's.
                await connection.disconnect(nowait=True)
                raise
            if idle is self._idle:
                idle.append(connection)
            else:
                await connection.disconnect(nowait=True)
            return reply, second

    async def hang_up(self) -> None:
        """Close every connection, each that is in use when its call ends. The next is a new one."""
        closing, self._idle = self._idle, []
        while closing:
            await closing.pop().disconnect(nowait=True)

    async def _connect(self) -> Any:
        connection = None
        try:
            connection = self._make_connection()
            await connection.connect()
        except BaseException as error:
            if connection is not None:
                await connection.disconnect(nowait=True)
            if not isinstance(error, Exception):
                raise
            problem = str(error) or type(error).__name__
        else:
            return connection
        # Raised out here, it has none of the frames that held the password.
        raise exceptions.ConnectionError(problem)


async def _ask(connection: Any, command: Command) -> Any:
    await connection.send_packed_command(pack_command(command), check_health=False)
    try:
        return await connection.read_response(disable_decoding=True)
    except exceptions.ResponseError as error:
        return error.with_traceback(None)
