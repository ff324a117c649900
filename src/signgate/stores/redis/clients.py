"""Builds a redis-py client from a URL, with every limit that matters set explicitly."""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.connection import SSLConnection, UnixDomainSocketConnection
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff

from signgate.errors import ConfigurationError, unknown_choice

# Batching keeps a few calls in flight per hash tag, however many requests are waiting.
_MAX_CONNECTIONS = 256
_TLS_OPTIONS = (
    "ssl_ca_certs",
    "ssl_certfile",
    "ssl_keyfile",
    "ssl_cert_reqs",
    "ssl_check_hostname",
)
_OPTIONS = ("db", "username", "password", "sentinel_username", "sentinel_password", *_TLS_OPTIONS)
_NODE = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+))(?::(?P<port>\d{1,5}))?")


class RedisUrl:
    """Parsed at once, so that a mistake fails at construction. Errors never quote the URL."""

    def __init__(self, url: str, timeout: float) -> None:
        scheme, _, rest = url.partition("://")
        authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
        credentials, _, nodes = authority.rpartition("@")
        parts = urlsplit("//host" + rest[len(authority) :])
        if "@" in parts.path + parts.fragment + parts.query.partition("=")[0] or parts.fragment:
            raise ConfigurationError("store_url: percent-encode any / ? or # in the password")
        options = dict(parse_qsl(parts.query))
        for name in options.keys() - set(_OPTIONS):
            raise unknown_choice("store_url: the option", name, _OPTIONS)

        transport, _, self._topology = scheme.partition("+")
        self.is_standalone = not self._topology
        self._timeout = timeout
        self._socket_path = unquote(parts.path) if transport == "unix" else None
        self._nodes = [] if transport == "unix" else self._parse_nodes(nodes)
        segments = [] if transport == "unix" else [one for one in parts.path.split("/") if one]
        if self._topology == "sentinel" and not segments:
            raise ConfigurationError("store_url: name the master, as in ...:26379/mymaster")
        self._service = unquote(segments.pop(0)) if self._topology == "sentinel" else ""
        database = options.get("db") or "/".join(segments) or "0"
        if not database.isdecimal() or (self._topology == "cluster" and int(database)):
            raise ConfigurationError("store_url: the database must be a number, and 0 on Cluster")
        self._database = int(database)

        self._uses_tls = transport == "rediss"
        self._tls: dict[str, Any] = {
            name: options[name] for name in _TLS_OPTIONS if name in options
        }
        if self._tls and not self._uses_tls:
            raise ConfigurationError("store_url: the ssl_ options need rediss://")
        if self._uses_tls:
            checks_name = self._tls.get("ssl_check_hostname", "true").lower() not in ("false", "0")
            self._tls["ssl_check_hostname"] = checks_name and options.get("ssl_cert_reqs") != "none"
        username, _, password = credentials.partition(":")
        self._login = {
            "username": unquote(username) or options.get("username"),
            "password": unquote(password) or options.get("password"),
        }
        self._sentinel_login = {name: options.get(f"sentinel_{name}") for name in self._login}

    def _parse_nodes(self, text: str) -> list[tuple[str, int]]:
        default_port = 26379 if self._topology == "sentinel" else 6379
        matches = [_NODE.fullmatch(node) for node in text.split(",")]
        nodes = [(m["v6"] or m["host"], int(m["port"] or default_port)) for m in matches if m]
        too_many = len(nodes) > 1 and not self._topology
        if len(nodes) < len(matches) or too_many or any(port > 65535 for _, port in nodes):
            raise ConfigurationError(
                "store_url: write host:port. Only Cluster and Sentinel URLs take several"
            )
        return nodes

    def _options(self, login: dict[str, str | None], timeout: float | None) -> dict[str, Any]:
        # The store sets the deadline and decides on retries. The client's defaults for both
        # differ from version to version.
        return {
            **login,
            **self._tls,
            "protocol": 2,
            "retry": Retry(NoBackoff(), 0),
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
        }

    def connect(self) -> Any:
        # One silent node must leave time to ask the next.
        per_node = self._timeout / (len(self._nodes) + 1)
        options = self._options(self._login, None)
        options["max_connections"] = _MAX_CONNECTIONS
        if self._topology == "cluster":
            options.update(socket_connect_timeout=per_node, socket_timeout=per_node * 1.5)
            return RedisCluster(
                startup_nodes=[ClusterNode(*node) for node in self._nodes],
                require_full_coverage=False,
                ssl=self._uses_tls,
                **options,
            )
        options["db"] = self._database
        if self._topology == "sentinel":
            tls = {"ssl": True} if self._uses_tls else {}
            sentinel: Callable[..., Any] = Sentinel
            finder = sentinel(
                self._nodes,
                sentinel_kwargs=self._options(self._sentinel_login, per_node) | tls,
                **options | tls,
            )
            return finder.master_for(self._service)
        if self._socket_path is not None:
            options.update(connection_class=UnixDomainSocketConnection, path=self._socket_path)
        else:
            options["host"], options["port"] = self._nodes[0]
            if self._uses_tls:
                options["connection_class"] = SSLConnection
        return Redis.from_pool(BlockingConnectionPool(timeout=None, **options))


async def close_client(client: Any) -> None:
    await client.aclose()
    finder = getattr(getattr(client, "connection_pool", None), "sentinel_manager", None)
    for sentinel in finder.sentinels if finder else ():
        await sentinel.aclose()
