"""Asks the sentinels for the primary, with a deadline that a busy event loop does not trip."""

from typing import Any

from redis.asyncio.sentinel import MasterNotFoundError, Sentinel

from signgate.errors import StoreUnavailableError
from signgate.helpers.deadlines import within
from signgate.stores.redis.nodes import FAILURES


class Sentinels(Sentinel):
    """redis-py's own search gives up on a silent sentinel only through the socket's timeout."""

    def __init__(self, nodes: list[tuple[str, int]], timeout: float, **options: Any) -> None:
        super().__init__(nodes, **options)
        self._patience = timeout / (len(nodes) + 1)

    async def discover_master(self, service_name: str) -> tuple[str, int]:
        problem = "no sentinel knows a healthy one"
        for sentinel in list(self.sentinels):
            try:
                asking: Any = sentinel.sentinel_masters()
                primaries = await within(self._patience, asking, "a sentinel")
            except (StoreUnavailableError, *FAILURES) as error:
                problem = str(error)
                continue
            state = primaries.get(service_name)
            if state and self.check_master_state(state, service_name):
                self.sentinels.remove(sentinel)
                self.sentinels.insert(0, sentinel)
                return state["ip"], state["port"]
        raise MasterNotFoundError(f"cannot find the master {service_name!r}: {problem}")
