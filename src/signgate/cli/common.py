"""What the commands share: errors, the store, durations and output."""

import asyncio
import json
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import click

from signgate.errors import ConfigurationError, SigngateError
from signgate.helpers.moments import to_seconds
from signgate.key_manager import KeyManager, system_actor
from signgate.schemes.base import BaseScheme
from signgate.schemes.loading import resolve_scheme
from signgate.schemes.presets import PRESET_NAMES
from signgate.settings import Settings
from signgate.stores.backend import Backend

T = TypeVar("T")

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
scheme_option = click.option(
    "--scheme", help="A preset's name or a .toml file. Default: SIGNGATE_SCHEME."
)

_DURATION = re.compile(r"(\d{1,9})([smhd])")
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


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


def with_backend(work: Callable[[Backend], Awaitable[T]]) -> T:
    async def run() -> T:
        backend = Backend(Settings(), {})
        try:
            return await work(backend)
        finally:
            await backend.store.aclose()

    return asyncio.run(run())


def with_keys(work: Callable[[KeyManager], Awaitable[T]]) -> T:
    def with_manager(backend: Backend) -> Awaitable[T]:
        if backend.is_in_memory:
            raise ConfigurationError("store_url: memory:// would be lost when this command ends")
        return work(KeyManager._using(backend, system_actor("cli")))

    return with_backend(with_manager)


def one_scheme(given: str | None) -> BaseScheme:
    configured = [given] if given else Settings().scheme
    if len(configured) != 1:
        raise ConfigurationError(f"pass --scheme: {', '.join(PRESET_NAMES)}, or a .toml file")
    return resolve_scheme(configured[0])


def duration(option: str, text: str) -> int:
    match = _DURATION.fullmatch(f"{text}s" if text.isdecimal() else text)
    if match is None:
        raise ConfigurationError(f"{option}: write a duration like 90s, 15m, 24h or 30d")
    return int(match[1]) * _UNIT_SECONDS[match[2]]


def moment(option: str, text: str, direction: int) -> float:
    """A date or time, or a duration from now: forwards for 1, backwards for -1."""
    if _DURATION.fullmatch(text):
        return time.time() + direction * duration(option, text)
    return to_seconds(option, text)


def printable(value: object) -> str:
    """Text that a terminal shows and does not obey."""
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
    for line in cells:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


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
