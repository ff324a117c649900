"""The embedded store, for the workers of one host."""
