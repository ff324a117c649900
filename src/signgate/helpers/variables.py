"""`SIGNGATE_*` variables, from the environment, a `.env` file or a secrets folder."""

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dotenv import dotenv_values

from signgate.errors import ConfigurationError, unknown_choice
from signgate.helpers.textfiles import decode_text, detect_encoding

PREFIX = "SIGNGATE_"

_NOT_SETTINGS = ("secrets_dir", "key_id", "secret")
# What Kubernetes sets for each service whose name starts with ours.
_is_from_kubernetes = re.compile(r"_SERVICE_(?:HOST|PORT)|_PORT(?:$|_\d)").search


def sources(given: Mapping[str, Any], settings: Iterable[str]) -> dict[str, Any]:
    """The keywords that tell pydantic-settings where to read, less those that are `given`."""
    found = {} if "_env_file" in given else _env_file()
    variables, known = _variables(found), [*settings, *_NOT_SETTINGS]
    for full_name in variables:
        # Only near misses: other software may use our prefix.
        name = full_name.removeprefix(PREFIX).lower()
        if name not in known and difflib.get_close_matches(name, known, 1, 0.8):
            raise unknown_choice("the variable", full_name, [PREFIX + one.upper() for one in known])
    if folder := _secrets_folder(variables):
        found["_secrets_dir"] = folder
    return {name: value for name, value in found.items() if name not in given}


def variable(name: str) -> str | None:
    variables, full_name = _variables(_env_file()), PREFIX + name.upper()
    if value := variables.get(full_name):
        return value
    folder = _secrets_folder(variables)
    for path in Path(folder).iterdir() if folder else ():
        if path.name.upper() == full_name and path.is_file():
            return decode_text(path.read_bytes(), str(path)).strip() or None
    return None


def stray_variables(settings: Iterable[str]) -> list[str]:
    """What to say of each variable that looks like ours, and is not read."""
    known = [*settings, *_NOT_SETTINGS]
    try:
        variables = _variables(_env_file())
    except ConfigurationError:
        variables = _variables({})
    remarks = []
    for full_name, value in variables.items():
        name = full_name.removeprefix(PREFIX).lower()
        if value and name not in known and not _is_from_kubernetes(full_name):
            is_of_a_store = re.search("redis|sqlite|db|database|url", name)
            meant = ["store_url"] if is_of_a_store else difflib.get_close_matches(name, known, 1)
            guess = f" Did you mean {PREFIX}{meant[0].upper()}?" if meant else ""
            remarks.append(f"The variable {full_name!a} is not signgate's, and is ignored.{guess}")
    return remarks


def _env_file() -> dict[str, Any]:
    path = Path(".env")
    if not path.is_file():
        return {}
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ConfigurationError(f"cannot read .env: {error.strerror}") from None
    decode_text(content, ".env")
    return {"_env_file": path, "_env_file_encoding": detect_encoding(content)}


def _variables(env_file: Mapping[str, Any]) -> dict[str, str | None]:
    """Ours alone, in upper case. The environment wins over the file, unless it is empty."""
    found: dict[str, str | None] = {}
    if env_file:
        found.update(dotenv_values(env_file["_env_file"], encoding=env_file["_env_file_encoding"]))
    found.update({name: value or found.get(name) for name, value in os.environ.items()})
    return {name.upper(): value for name, value in found.items() if name.upper().startswith(PREFIX)}


def _secrets_folder(variables: Mapping[str, str | None]) -> str | None:
    folder = variables.get(f"{PREFIX}SECRETS_DIR")
    if folder and not os.path.isdir(folder):
        raise ConfigurationError(f"{PREFIX}SECRETS_DIR: {folder} is not a folder")
    return folder or ("/run/secrets" if os.access("/run/secrets", os.R_OK | os.X_OK) else None)
