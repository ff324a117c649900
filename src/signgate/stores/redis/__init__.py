"""The store for many hosts, with its Lua scripts."""
