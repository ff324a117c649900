"""An API key, and how it is sealed for a store."""

from signgate.keys.key import Key, KeySource

__all__ = ["Key", "KeySource"]
