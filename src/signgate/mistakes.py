"""Keeps `signgate.mistakes.Explanation` importable. New code uses `signgate.explain`."""

from signgate.schemes.diagnosis import Explanation

__all__ = ["Explanation"]
