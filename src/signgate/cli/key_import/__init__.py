"""Reads existing keys from CSV, JSON or psql's output, as people really save them.

Errors name a line and a field, never a value: in a row whose columns have slipped, any value
may be a secret.
"""

from signgate.cli.key_import.reader import read_keys

__all__ = ["read_keys"]
