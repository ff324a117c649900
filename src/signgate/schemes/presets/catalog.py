"""Finds a scheme by the name that a stored key or a log entry gives."""

from collections.abc import Iterable, Iterator, Mapping

from signgate.schemes.common.format import BaseScheme
from signgate.schemes.presets import PRESET_NAMES, preset


class SchemeCatalog(Mapping[str, BaseScheme]):
    """The configured schemes, then the presets. A preset is loaded only when it is asked for."""

    def __init__(self, configured: Iterable[BaseScheme]) -> None:
        self.configured = {scheme.name: scheme for scheme in configured}

    def __getitem__(self, name: str) -> BaseScheme:
        if name in self.configured:
            return self.configured[name]
        if name in PRESET_NAMES:
            return preset(name)
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self.configured, *PRESET_NAMES]))

    def __len__(self) -> int:
        return len({*self.configured, *PRESET_NAMES})
