"""Says why a signature does not match. It never accepts a request or reveals a signature."""

from signgate.explain.answers import explain
from signgate.schemes.diagnosis import Explanation

__all__ = ["Explanation", "explain"]
