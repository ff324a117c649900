"""`signgate keys`."""

import dataclasses
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import click

from signgate.cli.common import (
    duration,
    echo_json,
    echo_record,
    echo_table,
    json_option,
    moment,
    one_scheme,
    scheme_option,
    with_keys,
)
from signgate.cli.key_import import read_keys
from signgate.errors import ConfigurationError
from signgate.helpers.textfiles import decode_text
from signgate.key_manager import IssuedKey, KeyManager
from signgate.keys.key import Key, describe
from signgate.schemes.base import BaseScheme
from signgate.schemes.loading import check_fit, resolve_scheme
from signgate.settings import Settings, known_schemes

_COLUMNS = (
    "id",
    "account_id",
    "scheme",
    "mode",
    "environment",
    "status",
    "scopes",
    "last_used_at",
    "name",
)
_FIELD_OPTIONS = (
    click.option("--account", "account_id", help="The account that owns the key."),
    click.option("--scope", "scopes", multiple=True, help="A scope. Repeat for more."),
    click.option("--name", help="A label for people."),
    click.option("--allow-ip", "allowed_ips", multiple=True, help="An address or CIDR network."),
    click.option("--allow-origin", "allowed_origins", multiple=True, help="An allowed Origin."),
    click.option(
        "--allow-account", "allowed_accounts", multiple=True, help="An account to act for."
    ),
    click.option("--require-actor/--no-require-actor", default=None, help="Demand actor headers."),
    click.option(
        "--require-signing/--no-require-signing", default=None, help="Never a bearer key."
    ),
    click.option("--rate-limit", help='Like "120/minute", or "off".'),
    click.option("--expires", "expires_at", help="A date, an ISO time, or a duration like 90d."),
    click.option("--metadata", help="A JSON object for the app."),
)
_CLEARED: dict[str, tuple[str, Any]] = {
    "account": ("account_id", None),
    "scope": ("scopes", ()),
    "name": ("name", None),
    "allow-ip": ("allowed_ips", ()),
    "allow-origin": ("allowed_origins", ()),
    "allow-account": ("allowed_accounts", None),
    "rate-limit": ("rate_limit", None),
    "expires": ("expires_at", None),
    "metadata": ("metadata", {}),
}


def _field_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_FIELD_OPTIONS):
        command = option(command)
    return command


def _given(options: dict[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in options.items() if value is not None and value != ()}
    for name in fields.keys() & {"scopes", "allowed_ips", "allowed_origins", "allowed_accounts"}:
        fields[name] = ",".join(fields[name]).split(",")
    if "expires_at" in fields:
        fields["expires_at"] = moment("--expires", fields["expires_at"], 1)
    if "metadata" in fields:
        try:
            fields["metadata"] = json.loads(fields["metadata"])
        except ValueError:
            raise ConfigurationError("--metadata: is not valid JSON") from None
    return fields


def _schemes_with(given: str | None) -> dict[str, BaseScheme]:
    extra = [resolve_scheme(given)] if given else []
    return known_schemes(Settings()) | {one.name: one for one in extra}


def _echo_issued(issued: IssuedKey, as_json: bool) -> None:
    shown = {"id": issued.id, "secret": issued.secret} | describe(issued.key, time.time())
    if as_json:
        echo_json(shown)
        return
    echo_record({name: value for name, value in shown.items() if value}, False)
    click.echo("\nCopy the secret now. It is not shown again.", err=True)


def _echo_status(key: Key, as_json: bool) -> None:
    shown = describe(key, time.time())
    if as_json:
        echo_json(shown)
    else:
        click.echo(f"{key.id} is {shown['status']}.")


@click.group()
def keys() -> None:
    """Create and manage API keys."""


@keys.command()
@scheme_option
@_field_options
@click.option("--mode", type=click.Choice(["hmac", "secret"]), help="secret makes a bearer key.")
@click.option("--environment", type=click.Choice(["live", "test"]), help="Default: live.")
@json_option
def create(scheme: str | None, as_json: bool, **options: Any) -> None:
    """Create a key, and show its secret this once."""
    resolved, fields = one_scheme(scheme), _given(options)
    _echo_issued(with_keys(lambda manager: manager.create(scheme=resolved, **fields)), as_json)


@keys.command("list")
@click.option("--account", help="Only this account's keys.")
@json_option
def list_keys(account: str | None, as_json: bool) -> None:
    """List keys, without their secrets."""
    found = with_keys(lambda manager: manager._list_with_last_use(account))
    rows = [describe(key, time.time(), last_used) for key, last_used in found]
    if as_json:
        echo_json(rows)
    else:
        echo_table(rows, _COLUMNS, "There are no keys. `signgate keys create` makes one.")


@keys.command()
@click.argument("key_id")
@json_option
def show(key_id: str, as_json: bool) -> None:
    """Show a key, without its secret."""

    async def read(manager: KeyManager) -> dict[str, Any]:
        return describe(await manager.get(key_id), time.time(), await manager.last_used_at(key_id))

    echo_record(with_keys(read), as_json)


@keys.command()
@click.argument("key_id")
@_field_options
@click.option("--scheme", help="Bind the key to this scheme.")
@click.option("--clear", type=click.Choice(list(_CLEARED)), multiple=True, help="Unset a field.")
@json_option
def edit(
    key_id: str, scheme: str | None, clear: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """Change the fields named. A list replaces the key's list."""
    changes = dict(_CLEARED[name] for name in clear) | _given(options)
    if scheme:
        changes["scheme"] = resolve_scheme(scheme).name
    if not changes:
        raise click.UsageError("Name something to change.")

    async def change(manager: KeyManager) -> dict[str, Any]:
        draft = dataclasses.replace(await manager.get(key_id), **changes)
        if bound := _schemes_with(scheme).get(draft.scheme or ""):
            check_fit(draft, bound)
        key = await manager.edit(key_id, **changes)
        return describe(key, time.time(), await manager.last_used_at(key_id))

    echo_record(with_keys(change), as_json)


@keys.command()
@click.argument("key_id")
@json_option
def disable(key_id: str, as_json: bool) -> None:
    """Refuse a key until it is enabled again."""
    _echo_status(with_keys(lambda manager: manager.disable(key_id)), as_json)


@keys.command()
@click.argument("key_id")
@json_option
def enable(key_id: str, as_json: bool) -> None:
    """Accept a disabled key again."""
    _echo_status(with_keys(lambda manager: manager.enable(key_id)), as_json)


@keys.command()
@click.argument("key_id")
@json_option
def revoke(key_id: str, as_json: bool) -> None:
    """Refuse a key for good."""
    _echo_status(with_keys(lambda manager: manager.revoke(key_id)), as_json)


@keys.command()
@click.argument("key_id")
@click.option("--grace", default="24h", show_default=True, help="How long the old secret verifies.")
@click.option("--scheme", help="The key's .toml file, if its scheme is not a preset.")
@json_option
def rotate(key_id: str, grace: str, scheme: str | None, as_json: bool) -> None:
    """Give a key a new secret, and show it this once."""
    seconds = duration("--grace", grace)
    issued = with_keys(lambda manager: manager.rotate(key_id, grace=seconds, scheme=scheme))
    _echo_issued(issued, as_json)


@keys.command("import")
@click.argument("file", type=click.File("rb"))
@click.option("--scheme", help="For rows that name none. Default: SIGNGATE_SCHEME, if it is one.")
@click.option("--ignore", multiple=True, metavar="COLUMN", help="A column to leave out.")
@click.option("--encoding", help="For a file that is not UTF-8 or UTF-16, such as cp1252.")
@click.option("--dry-run", is_flag=True, help="Check the file against the store, and stop.")
@json_option
def import_keys(
    file: BinaryIO,
    scheme: str | None,
    ignore: tuple[str, ...],
    encoding: str | None,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Import existing keys from CSV, JSON or JSON Lines: all of them, or none."""
    bound = one_scheme(scheme).name if scheme or len(Settings().scheme) == 1 else None
    text = decode_text(file.read(), getattr(file, "name", "the input"), encoding)
    found = read_keys(text, scheme=bound, schemes=_schemes_with(scheme), ignore=frozenset(ignore))
    with_keys(lambda manager: manager._refuse_taken_ids(found) if dry_run else manager.add(found))
    rows = [describe(key, time.time()) for key in found]
    if as_json:
        echo_json(rows)
    else:
        echo_table(rows, _COLUMNS, "")
        click.echo(f"{'Would import' if dry_run else 'Imported'} {len(found)} key(s).")


def _echo_count(verb: str, count: int, as_json: bool) -> None:
    click.echo(json.dumps({verb.lower(): count}) if as_json else f"{verb} {count} key(s).")


@keys.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@json_option
def export(file: Path, as_json: bool) -> None:
    """Write every key, still sealed, to a new file."""
    exported = with_keys(lambda manager: manager.export())
    with open(file, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as output:
        output.write(exported)
    _echo_count("Exported", len(json.loads(exported)["keys"]), as_json)


@keys.command()
@click.argument("file", type=click.File("rb"))
@json_option
def restore(file: BinaryIO, as_json: bool) -> None:
    """Add the exported keys that this store lacks. Of those already here, only revoke."""
    exported = file.read()
    _echo_count("Restored", with_keys(lambda manager: manager.restore(exported)), as_json)


@keys.command()
@json_option
def reseal(as_json: bool) -> None:
    """Seal every key with the first master key. Safe to interrupt and run again."""
    _echo_count("Resealed", with_keys(lambda manager: manager.reseal()), as_json)
