"""What the commands share: errors, the store and output."""

import asyncio
import json
import os
import re
import sys
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import click

from signgate.cli.terminal import shown_progress
from signgate.errors import ConfigurationError, SigngateError
from signgate.helpers.textfiles import decode_text
from signgate.key_manager import KeyManager, system_actor
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.common.policy import expected_names, with_expected
from signgate.schemes.presets.catalog import SchemeCatalog
from signgate.schemes.presets.loading import resolve_scheme
from signgate.settings import Settings, named_schemes
from signgate.stores.backend import Backend

T = TypeVar("T")
IfAbsent = Literal["empty", "keep", "fail"]
"""With no SQLite file: use an empty stand-in, keep the store for a write to create, or fail."""

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
scheme_option = click.option(
    "--scheme", help="A preset's name or a .toml file. Default: SIGNGATE_SCHEME."
)
rsa_padding_option = click.option(
    "--rsa-padding", type=click.Choice(["pss", "v1_5"]), help="The padding of an RSA key."
)

_KEY_ITSELF = re.compile(r"^[\w+/=-]{43,}$|^\s*\{|-----BEGIN |^(?:ssh|ecdsa)-\S+ ")


class CommandGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SigngateError as error:
            raise click.ClickException(printable_lines(str(error))) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{where}{error.strerror or error}") from None


def with_backend(work: Callable[[Backend], Awaitable[T]], *, if_absent: IfAbsent = "empty") -> T:
    """Runs `work` on the store of the settings, and names that store on stderr."""
    backend = Backend(Settings(), {})
    location, is_absent = printable(backend.location), not backend.exists()
    advice = "Is this the app's folder, or should SIGNGATE_STORE_URL be set?"
    if is_absent and if_absent == "fail":
        raise ConfigurationError(f"there is no store at {location}. {advice}")
    if is_absent and if_absent == "empty":
        click.echo(f"There is no store at {location}. {advice}", err=True)
        return asyncio.run(_closing(Backend(Settings(store_url="memory://"), {}), work))
    click.echo(f"Store: {location}{' (not created yet)' if is_absent else ''}", err=True)
    try:
        return asyncio.run(_closing(backend, work))
    finally:
        if is_absent and backend.exists():
            click.echo("Created a new store there. The app must use this same file.", err=True)


async def _closing(backend: Backend, work: Callable[[Backend], Awaitable[T]]) -> T:
    try:
        return await work(backend)
    finally:
        await backend.store.aclose()


def with_keys(work: Callable[[KeyManager], Awaitable[T]], *, if_absent: IfAbsent = "empty") -> T:
    if Backend(Settings(), {}).is_in_memory:
        raise ConfigurationError("store_url: memory:// would be lost when this command ends")

    async def with_manager(backend: Backend) -> T:
        with shown_progress() as progress:
            return await work(KeyManager._using(backend, system_actor("cli"), progress))

    return with_backend(with_manager, if_absent=if_absent)


def one_scheme(given: str | None) -> BaseScheme:
    configured = [given] if given else Settings().scheme
    if len(configured) != 1:
        raise ConfigurationError(
            "pass --scheme with a preset, such as rfc9421 or stripe, or with a .toml file. "
            "`signgate schemes` lists the presets"
        )
    scheme = resolve_scheme(configured[0])
    return with_expected(scheme, Settings().expect) if expected_names(scheme) else scheme


def schemes_with(given: str | None) -> SchemeCatalog:
    return SchemeCatalog([*named_schemes(Settings()), *([resolve_scheme(given)] if given else [])])


def _read_key_file(option: str, given: str) -> str | bytes:
    """A key from a file, or from stdin for `-`. Only a public key may be given as itself."""
    if given != "-" and not os.path.exists(given):
        if option == "--public-key" and _KEY_ITSELF.search(given):
            return given
        raise ConfigurationError(f"{option}: there is no such file")
    content = sys.stdin.buffer.read() if given == "-" else Path(given).read_bytes()
    try:
        text = decode_text(content, option)
    except ConfigurationError:
        return content  # DER
    if not text.strip():
        raise ConfigurationError(f"{option}: the file is empty")
    return text if text.isascii() else content


def key_file_option(
    name: str, help_text: str
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        name,
        metavar="FILE",
        callback=lambda _context, _option, given: given and _read_key_file(name, given),
        help=help_text,
    )


def printable(value: object) -> str:
    """Text that a terminal shows and does not obey."""
    if isinstance(value, str) and value and value.isprintable():
        return value
    if isinstance(value, Mapping):
        value = json.dumps(value) if value else None
    elif isinstance(value, list | tuple):
        value = ", ".join(map(str, value))
    text = "-" if value is None or value == "" else str(value)
    return "".join(
        one if one.isprintable() else one.encode("unicode_escape").decode() for one in text
    )


def printable_lines(text: str) -> str:
    return "\n".join(printable(line) if line else "" for line in text.split("\n"))


def echo_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def echo_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], empty: str) -> None:
    if not rows:
        click.echo(empty)
        return
    cells = [[name.upper() for name in columns]]
    cells += [[printable(row[name]) for name in columns] for row in rows]
    widths = [min(max(map(len, column)), 48) for column in zip(*cells, strict=True)]
    click.echo("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells))


def echo_record(record: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        echo_json(record)
        return
    width = max(map(len, record))
    for name, value in record.items():
        unlimited = name.startswith("allowed_") and not value
        allows_none = name == "allowed_accounts" and value == ()
        shown = "none" if allows_none else "any" if unlimited else printable(value)
        click.echo(f"{name:<{width}}  {shown}")
