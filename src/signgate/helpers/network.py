"""Client addresses, allowlists and origins."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from signgate.errors import ConfigurationError

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_WITH_PORT = re.compile(r"\[(?P<v6>[^\]]+)\](?::\d+)?|(?P<v4>[\d.]+):\d+")
_ORIGIN = re.compile(r"([a-z][a-z0-9+.-]*)://([a-z0-9._-]+|\[[0-9a-f:.]+\])(?::(\d{1,5}))?/?")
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


def client_address(
    peer: str | None, headers: Iterable[tuple[bytes, bytes]], trusted: tuple[Network, ...]
) -> Address | None:
    """The nearest hop that is not a trusted proxy, or None where that cannot be read.

    X-Forwarded-For is read from the right: whatever lies further left, the client wrote.
    """
    address = parse_address(peer) if peer else None
    if not trusted or not is_within(address, trusted):
        return address
    for address in _hops(headers):
        if not is_within(address, trusted):
            break
    return address


def is_forwarded(address: Address | None, headers: Iterable[tuple[bytes, bytes]]) -> bool:
    """Whether the server may have taken this peer address from X-Forwarded-For."""
    return address is not None and address in _hops(headers)


def _hops(headers: Iterable[tuple[bytes, bytes]]) -> Iterator[Address | None]:
    forwarded = b",".join(value for name, value in headers if name == b"x-forwarded-for")
    for hop in reversed(forwarded.split(b",") if forwarded else []):
        yield parse_address(hop.strip().decode("latin-1")) if len(hop) < 100 else None


def normalize_origin(text: str) -> str | None:
    match = _ORIGIN.fullmatch(text.strip().lower())
    if match is None:
        return None
    scheme, host, port = match.groups()
    has_own_port = port not in (None, _DEFAULT_PORTS.get(scheme))
    return f"{scheme}://{host}:{port}" if has_own_port else f"{scheme}://{host}"
