"""Turns the `scheme` option into a scheme: a preset's name, a TOML file, or the object itself."""

import os
import tomllib
from pathlib import Path

from signgate.errors import ConfigurationError
from signgate.helpers.concealing import concealing
from signgate.helpers.textfiles import decode_text
from signgate.keys.key import Key, public_keys
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.presets import preset
from signgate.schemes.presets.tables import from_table

SchemeLike = str | os.PathLike[str] | BaseScheme


def resolve_scheme(scheme: SchemeLike) -> BaseScheme:
    if isinstance(scheme, BaseScheme):
        return scheme
    if isinstance(scheme, os.PathLike) or str(scheme).lower().endswith(".toml"):
        return _load(Path(scheme))
    return preset(str(scheme))


def _load(path: Path) -> BaseScheme:
    try:
        text = decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise ConfigurationError(f"scheme: cannot read {path}: {error.strerror}") from None
    try:
        return from_table(tomllib.loads(text), preset)
    except (tomllib.TOMLDecodeError, ConfigurationError) as error:
        raise ConfigurationError(f"{path}: {error}") from None


@concealing
def check_fit(key: Key, scheme: BaseScheme) -> None:
    """Refuse a key with which no request could ever pass under this scheme."""
    wire = wire_format(scheme)
    if key.mode == "secret" and "bearer" not in wire.header_names:
        raise ConfigurationError(f"mode: the scheme {scheme.name} has no bearer keys")
    if key.require_actor and not wire.header_names.keys() >= {"actor_type", "actor_id"}:
        raise ConfigurationError(f"require_actor: the scheme {scheme.name} has no actor headers")
    if key.mode != "secret":
        wire.signatures.algorithm_for(public_keys(key)[0] if key.mode == "public" else key.secret)
