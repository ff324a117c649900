"""Client addresses, allowlists and origins."""

import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from signgate.errors import ConfigurationError

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network
HeaderLines = Iterable[tuple[bytes, bytes]]

_WITH_PORT = re.compile(r"\[(?P<v6>[^\]]+)\](?::\d+)?|(?P<v4>[\d.]+):\d+")
_ORIGIN = re.compile(r"([a-z][a-z0-9+.-]*)://([a-z0-9._-]+|\[[0-9a-f:.]+\])(?::(\d{1,5}))?/?")
_MAX_HOPS = 32  # Any before those stay joined, and so are no address.
_MAX_ORIGIN_LENGTH = 1024
_DEFAULT_PORTS = {"http": "80", "https": "443"}


@lru_cache(maxsize=4096)
def parse_address(text: str) -> Address | None:
    """An address, with or without a port. A v4-mapped address is its v4 address."""
    if match := _WITH_PORT.fullmatch(text):
        text = match["v6"] or match["v4"]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return (address.ipv4_mapped if isinstance(address, IPv6Address) else None) or address


@lru_cache(maxsize=16384)
def parse_networks(field: str, texts: tuple[str, ...]) -> tuple[Network, ...]:
    return tuple(_parse_network(field, position, text) for position, text in enumerate(texts, 1))


def _parse_network(field: str, position: int, text: str) -> Network:
    try:
        network = ip_network(text, strict=False)
    except ValueError:
        # The value is not quoted: in a file with shifted columns it could be a secret.
        raise ConfigurationError(
            f"{field}: entry {position} is not an IP address or a CIDR network"
        ) from None
    if isinstance(network, IPv6Network) and (mapped := network.network_address.ipv4_mapped):
        return IPv4Network((mapped, network.prefixlen - 96))
    return network


def is_within(address: Address | None, networks: tuple[Network, ...]) -> bool:
    return address is not None and any(address in network for network in networks)


class Proxies:
    """The proxies whose X-Forwarded-For is believed. `unix` stands for a peer on a Unix socket."""

    def __init__(self, trusted: tuple[str, ...]) -> None:
        self._networks = parse_networks("trusted_proxies", tuple(t for t in trusted if t != "unix"))
        self._trusts_unix = "unix" in trusted
        self._trusts_any = bool(trusted)
        self.trusts_everyone = any(network.prefixlen == 0 for network in self._networks)

    def client_address(self, peer: str | None, headers: HeaderLines) -> Address | None:
        """The peer that the server reports, or behind a trusted proxy the nearest stranger."""
        address = parse_address(peer) if peer else None
        return self._nearest_stranger(_hops(headers), address) if self._trusts(peer) else address

    def may_be_forged(self, peer: str | None, headers: HeaderLines) -> bool:
        """Whether the server may have taken this peer from a hop that the client wrote."""
        if not peer or self._trusts(peer):
            return False
        address, hops = parse_address(peer), _hops(headers)
        # A server may read an address out of a hop that we cannot, such as `192.0.2.7:+1`.
        if not any(peer in hop if (one := _read(hop)) is None else one == address for hop in hops):
            return False
        return not self._trusts_any or self._nearest_stranger(hops, None) != address

    def _trusts(self, peer: str | None) -> bool:
        return is_within(parse_address(peer), self._networks) if peer else self._trusts_unix

    def _nearest_stranger(self, hops: list[str], address: Address | None) -> Address | None:
        """From the right: whatever lies further left, the client wrote."""
        for address in map(_read, reversed(hops)):
            if not is_within(address, self._networks):
                break
        return address


def _hops(headers: HeaderLines) -> list[str]:
    forwarded = b",".join(value for name, value in headers if name == b"x-forwarded-for")
    hops = forwarded.decode("latin-1").rsplit(",", _MAX_HOPS) if forwarded else []
    return [hop.strip() for hop in hops]


def _read(hop: str) -> Address | None:
    return parse_address(hop) if len(hop) < 100 else None


def normalize_origin(text: str) -> str | None:
    match = _ORIGIN.fullmatch(text.strip().lower()) if len(text) <= _MAX_ORIGIN_LENGTH else None
    if match is None:
        return None
    scheme, host, port = match.groups()
    has_own_port = port not in (None, _DEFAULT_PORTS.get(scheme))
    return f"{scheme}://{host}:{port}" if has_own_port else f"{scheme}://{host}"
