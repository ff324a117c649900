"""The Lua scripts. Each is safe to send twice, so a lost reply or a failover can be retried."""

import hashlib
import json
from importlib.resources import files
from typing import NamedTuple

to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Script(NamedTuple):
    source: bytes
    sha: bytes


def _load(name: str) -> Script:
    folder = files(__package__).joinpath("lua")
    source = b"".join(folder.joinpath(f"{one}.lua").read_bytes() for one in ("shared", name))
    return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


ADMIT, UNDO, SETTLE, RECORDS, FENCE = map(_load, ("admit", "undo", "settle", "records", "fence"))
