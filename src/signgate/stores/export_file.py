"""The file in which sealed keys move from one store to another."""

import base64
import json
from collections.abc import Iterable

from signgate.errors import ConfigurationError
from signgate.stores.interface import StoredKey


def write_export(keys: Iterable[StoredKey]) -> bytes:
    records = {stored.id: base64.b64encode(stored.sealed).decode() for stored in keys}
    return json.dumps({"signgate_export": 1, "keys": records}, indent=1).encode() + b"\n"


def read_export(exported: bytes) -> list[StoredKey]:
    try:
        document = json.loads(exported)
        if document["signgate_export"] != 1:
            raise ConfigurationError("this export comes from a newer signgate")
        return [
            StoredKey(key_id, base64.b64decode(sealed, validate=True))
            for key_id, sealed in document["keys"].items()
        ]
    except ConfigurationError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ConfigurationError(
            "this is not a complete file from `signgate keys export`"
        ) from None
