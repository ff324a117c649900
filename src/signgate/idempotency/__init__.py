"""Runs a request at most once, and repeats its response."""
