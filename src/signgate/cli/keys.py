"""The `signgate keys` commands for one key's life, and the list."""

import dataclasses
import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import click

from signgate.cli.common import (
    echo_json,
    echo_record,
    echo_table,
    json_option,
    key_file_option,
    one_scheme,
    rsa_padding_option,
    scheme_option,
    schemes_with,
    with_keys,
)
from signgate.cli.terminal import read_new_secret, shown_progress
from signgate.errors import ConfigurationError
from signgate.helpers.moments import duration, moment, to_iso
from signgate.key_manager import IssuedKey, KeyManager
from signgate.keys.key import Key, describe, public_keys, state_at
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.common.minting import is_minted
from signgate.schemes.presets import PRESET_NAMES
from signgate.schemes.presets.loading import check_fit, resolve_scheme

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
    rsa_padding_option,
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
    "rsa-padding": ("rsa_padding", None),
}
_ask_secret_option = click.option(
    "--ask-secret", is_flag=True, help="Take the sender's secret from a prompt or from stdin."
)
_public_key_option = key_file_option(
    "--public-key", "A public key, in place of a secret: a file, - for stdin, or the key itself."
)


def _field_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_FIELD_OPTIONS):
        command = option(command)
    return command


def _given(options: dict[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in options.items() if value is not None and value != ()}
    for name in fields.keys() & {"scopes", "allowed_ips", "allowed_origins", "allowed_accounts"}:
        fields[name] = ",".join(fields[name]).split(",")
    if "expires_at" in fields:
        fields["expires_at"] = moment("--expires", fields["expires_at"], time.time())
    if "metadata" in fields:
        try:
            fields["metadata"] = json.loads(fields["metadata"])
        except ValueError:
            raise ConfigurationError("--metadata: is not valid JSON") from None
    return fields


def _echo_key(shown: dict[str, Any], as_json: bool) -> None:
    # A person compares a public key by its fingerprint. The key itself is in --json.
    hidden = () if as_json else ("public_key", "previous_public_key")
    echo_record({name: value for name, value in shown.items() if name not in hidden}, as_json)


def _echo_issued(issued: IssuedKey, as_json: bool, *, is_minted: bool) -> None:
    """A secret that was given is not shown back."""
    secret = {"secret": issued.secret} if is_minted else {}
    shown = {"id": issued.id} | secret | describe(issued.key, time.time())
    if as_json:
        echo_json(shown)
        return
    _echo_key({name: value for name, value in shown.items() if value}, False)
    if is_minted:
        click.echo("\nCopy the secret now. It is not shown again.", err=True)


def echo_keys(found: Sequence[tuple[Key, float | None]], as_json: bool) -> None:
    """Each key comes with the time of its last use."""
    now, row = time.time(), describe if as_json else _table_row
    with shown_progress() as progress:
        rows = [row(key, now, used) for key, used in progress.over("Listing keys", found)]
    if as_json:
        echo_json(rows)
    else:
        echo_table(rows, _COLUMNS, "There are no keys. `signgate keys create` makes one.")


def _table_row(key: Key, now: float, last_used_at: float | None) -> dict[str, Any]:
    public = public_keys(key)
    return {name: getattr(key, name, None) for name in _COLUMNS} | {
        "mode": f"public ({public[0].kind})" if public else key.mode,
        "status": state_at(key, now),
        "last_used_at": last_used_at and to_iso(last_used_at),
    }


def _ask_secret() -> str:
    if secret := read_new_secret("Secret"):
        return secret
    raise ConfigurationError("--ask-secret: standard input is empty")


def _senders_new_secret(key: Key, scheme: BaseScheme) -> str | None:
    """For a webhook key. None if signgate may make the secret."""
    if secret := read_new_secret("The sender's new secret"):
        return secret
    # A script may go on rotating what was minted for a sender of its own, but not for a vendor.
    is_vendors = scheme.name in PRESET_NAMES and scheme.name != "standard-webhooks"
    if is_minted(key, scheme) and not is_vendors:
        return None
    raise ConfigurationError(
        f"the sender of {scheme.name} webhooks would not know a secret made here. Give its new "
        "secret at the prompt or on standard input, or pass --generate if it lets you choose one"
    )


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
@_ask_secret_option
@_public_key_option
@json_option
def create(scheme: str | None, ask_secret: bool, as_json: bool, **options: Any) -> None:
    """Create a key, and show its secret this once."""
    resolved, fields = one_scheme(scheme), _given(options)
    if not (wire_format(resolved).signatures.takes_secrets or "public_key" in fields):
        raise ConfigurationError(f"{resolved.name} has no shared secrets; pass --public-key")
    secret = _ask_secret() if ask_secret else None
    issued = with_keys(
        lambda manager: manager.create(scheme=resolved, secret=secret, **fields), if_absent="keep"
    )
    minted = secret is None and issued.key.mode != "public"
    _echo_issued(issued, as_json, is_minted=minted)
    if resolved.webhook and wire_format(resolved).has_key_id:
        click.echo(
            f"Deliveries under {resolved.name} name their key, so the sender must use this id. If "
            "it has an id of its own, store the key under that with: signgate keys import",
            err=True,
        )
    if minted and wire_format(resolved).is_webhook:
        click.echo(
            "Give this secret to the sender. If the sender makes its own, store that instead: "
            f"signgate keys rotate {issued.id} --grace 0",
            err=True,
        )


@keys.command("list")
@click.option("--account", help="Only this account's keys.")
@json_option
def list_keys(account: str | None, as_json: bool) -> None:
    """List keys, without their secrets."""
    echo_keys(with_keys(lambda manager: manager._list_with_last_use(account)), as_json)


@keys.command()
@click.argument("key_id")
@json_option
def show(key_id: str, as_json: bool) -> None:
    """Show a key, without its secret."""

    async def read(manager: KeyManager) -> dict[str, Any]:
        return describe(await manager.get(key_id), time.time(), await manager.last_used_at(key_id))

    _echo_key(with_keys(read), as_json)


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
        if bound := schemes_with(scheme).get(draft.scheme or ""):
            check_fit(draft, bound)
        key = await manager.edit(key_id, **changes)
        return describe(key, time.time(), await manager.last_used_at(key_id))

    _echo_key(with_keys(change), as_json)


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
@_ask_secret_option
@_public_key_option
@click.option("--generate", is_flag=True, help="Make the secret here, even for a webhook key.")
@json_option
def rotate(
    key_id: str,
    grace: str,
    scheme: str | None,
    ask_secret: bool,
    public_key: str | bytes | None,
    generate: bool,
    as_json: bool,
) -> None:
    """Give a key a new secret, and show it this once.

    For a webhook key, the sender's new secret is read from a prompt or from stdin.
    """
    if ask_secret + bool(public_key) + generate > 1:
        raise click.UsageError("Pass only one of --ask-secret, --public-key and --generate.")
    seconds = duration("--grace", grace)

    async def change(manager: KeyManager) -> tuple[IssuedKey, bool]:
        key, bound = await manager.get(key_id), await manager._scheme_of(key_id, scheme)
        secret = None
        if key.mode == "public" and not public_key:
            raise ConfigurationError(f"key {key.id} has no secret; pass its new --public-key")
        if ask_secret:
            secret = _ask_secret()
        elif bound and wire_format(bound).is_webhook and not (generate or public_key):
            secret = _senders_new_secret(key, bound)
        issued = await manager.rotate(
            key_id,
            grace=seconds,
            scheme=bound,
            secret=secret,
            public_key=public_key,
            generate=generate,
        )
        return issued, not (secret or public_key)

    issued, minted = with_keys(change)
    _echo_issued(issued, as_json, is_minted=minted)
