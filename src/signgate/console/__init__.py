"""The key console: one server-rendered page on loopback."""
