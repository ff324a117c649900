"""All I/O: key records, admission state and logs, in SQLite or Redis."""
