"""What the rest of signgate takes for a scheme: a policy, and the format compiled from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from signgate.schemes.policy import Policy
from signgate.schemes.wire import WireFormat


@dataclass(frozen=True, kw_only=True)
class BaseScheme(Policy, ABC):
    @property
    @abstractmethod
    def _format(self) -> WireFormat:
        """Private, so that it is no part of the public interface. Use `wire_format`."""


def wire_format(scheme: BaseScheme) -> WireFormat:
    return scheme._format
