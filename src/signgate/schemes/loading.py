"""Turns the `scheme` option into a scheme: a preset's name, a TOML file, or the object itself."""

import os
import tomllib
from pathlib import Path
from typing import Any

from signgate.errors import ConfigurationError
from signgate.helpers.textfiles import decode_text
from signgate.keys.key import Key
from signgate.schemes.base import BaseScheme
from signgate.schemes.definition import Scheme
from signgate.schemes.presets import preset

SchemeLike = str | os.PathLike[str] | BaseScheme


def resolve_scheme(scheme: SchemeLike) -> BaseScheme:
    if isinstance(scheme, BaseScheme):
        return scheme
    if isinstance(scheme, os.PathLike) or (isinstance(scheme, str) and scheme.endswith(".toml")):
        return _load(Path(scheme))
    return preset(str(scheme))


def _load(path: Path) -> BaseScheme:
    try:
        text = decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise ConfigurationError(f"scheme: cannot read {path}: {error.strerror}") from None
    try:
        return _from_table(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, ConfigurationError) as error:
        raise ConfigurationError(f"{path}: {error}") from None


def _from_table(table: dict[str, Any]) -> BaseScheme:
    if "extends" in table:
        return preset(str(table.pop("extends"))).replace(**table)
    Scheme._check_field_names(table)
    for name in ("name", "headers", "signed"):
        if name not in table:
            raise ConfigurationError(f"{name}: is required, unless the file extends a preset")
    return Scheme(**table)


def check_fit(key: Key, scheme: BaseScheme) -> None:
    """Refuse a key with which no request could ever pass under this scheme."""
    wire = scheme._format
    if key.mode == "secret" and "bearer" not in wire.header_names:
        raise ConfigurationError(f"mode: the scheme {scheme.name} has no bearer keys")
    if key.require_actor and not wire.header_names.keys() >= {"actor_type", "actor_id"}:
        raise ConfigurationError(f"require_actor: the scheme {scheme.name} has no actor headers")
    if key.mode == "hmac":
        wire.key_bytes(key.secret)
