"""The hosts that a server answers for, which formats that sign the host need to know."""

from collections.abc import Sequence

from signgate.errors import ConfigurationError
from signgate.schemes.base import BaseScheme
from signgate.schemes.rfc9421 import Rfc9421


def with_authorities(scheme: BaseScheme, hosts: Sequence[str]) -> BaseScheme:
    """The scheme with these hosts, if it needs some and has none of its own."""
    if not isinstance(scheme, Rfc9421) or scheme.authorities:
        return scheme
    if not hosts:
        raise ConfigurationError(
            f"authorities: {scheme.name} needs the hosts that this server answers for, "
            'such as ["api.example.com"]'
        )
    return scheme.replace(authorities=hosts)
