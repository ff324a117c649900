"""The master key that the embedded store generates for itself."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from signgate.errors import ConfigurationError, MasterKeyError
from signgate.keys.sealing import Sealer, generate_master_key
from signgate.stores.sqlite.database import make_private_folder


def master_key_path(database: Path) -> Path:
    return database.with_name(database.name + ".master-key")


def load_sealer(database: Path, *, create: bool) -> Sealer:
    path = master_key_path(database)
    try:
        if create and not path.exists():
            _create(path)
        return Sealer([path.read_text()])
    except OSError as error:
        problem = error.strerror
    except (ConfigurationError, UnicodeDecodeError):
        problem = "it is damaged"
    raise MasterKeyError(
        f"cannot use the master key file {path}: {problem}. Restore it, or set SIGNGATE_MASTER_KEY"
    )


def _create(path: Path) -> None:
    make_private_folder(path.parent)
    # Linked into place when complete: of several racing processes one wins, and none reads half.
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        draft.write(generate_master_key() + "\n")
        draft.flush()
        _sync(draft.fileno())
        with suppress(FileExistsError):
            os.link(draft.name, path)
    with suppress(OSError):  # Not every system can sync a folder, which holds the file's name.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
