"""The decision to accept a request. `checks.py` holds the order of checks."""
