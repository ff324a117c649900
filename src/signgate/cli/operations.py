"""Commands for whoever runs the API."""

from typing import Any

import click

from signgate.cli.common import (
    echo_json,
    echo_table,
    json_option,
    moment,
    printable,
    with_backend,
)
from signgate.cli.doctor import examine
from signgate.errors import ConfigurationError
from signgate.idempotency.claims import record_id
from signgate.keys.sealing import generate_master_key
from signgate.logs.request_log import read_changes, read_requests
from signgate.stores.backend import Backend
from signgate.stores.interface import Claim, Finding, KeyQuery, Settlement

_REQUEST_COLUMNS = (
    "time",
    "request_id",
    "key_id",
    "account_id",
    "method",
    "path",
    "status",
    "error_code",
)
_CHANGE_COLUMNS = ("time", "action", "key_id", "account_id", "by", "fields")


@click.command("master-key")
def master_key() -> None:
    """Print a new master key, for SIGNGATE_MASTER_KEY."""
    click.echo(generate_master_key())


@click.group()
def idempotency() -> None:
    """Look after idempotency records."""


@idempotency.command()
@click.argument("key_id")
@click.argument("idempotency_key")
@click.option("--account", help="The account acted on. Default: the stored key's own.")
@json_option
def release(key_id: str, idempotency_key: str, account: str | None, as_json: bool) -> None:
    """Let a request whose outcome is unknown run again.

    First make sure that it did not take effect.
    """

    async def run(backend: Backend) -> bool:
        account_id = account
        if account is None:
            for stored in await backend.store.find_keys(KeyQuery(f"id:{key_id}")):
                account_id = backend.sealer().open(stored.id, stored.sealed).account_id
        record = record_id(key_id, account_id, idempotency_key.encode(errors="replace"))
        claim = Claim(key_id, record, "", "", 0, 0)
        return await backend.store.settle(Settlement("release", claim, backend.now_ms()))

    if not with_backend(run):
        raise click.ClickException(
            "no interrupted request has this API key, account and Idempotency-Key. One that is "
            "running or has finished cannot be released. For a key that is not stored, or that "
            "acted for a merchant, pass --account."
        )
    click.echo('{"released": true}' if as_json else "Released. The next retry will run.")


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Check the settings, the store, the master key and the clock."""

    async def run(backend: Backend) -> list[Finding]:
        return [finding async for finding in examine(backend)]

    try:
        findings = with_backend(run)
    except ConfigurationError as error:
        findings = [Finding("error", "settings", str(error))]
    if as_json:
        echo_json([finding._asdict() for finding in findings])
    else:
        for level, subject, message in findings:
            click.echo(f"{level:<8} {subject:<12} {printable(message)}")
    if any(finding.level == "error" for finding in findings):
        raise SystemExit(1)


@click.command()
@click.option("--key", "key_id", help="A key id.")
@click.option("--account", "account_id", help="The account acted on.")
@click.option("--request-id")
@click.option("--correlation-id")
@click.option("--idempotency-key")
@click.option("--status", type=int)
@click.option("--error-code")
@click.option("--verified/--unverified", "signature_verified", default=None, help="By signature.")
@click.option("--since", help="A date, an ISO time, or a duration like 2h.")
@click.option("--limit", type=click.IntRange(1), default=50, show_default=True)
@click.option("--changes", is_flag=True, help="Show changes to keys instead of requests.")
@json_option
def logs(since: str | None, limit: int, changes: bool, as_json: bool, **options: Any) -> None:
    """Show the request log, newest first."""
    start = moment("--since", since, -1) if since else 0
    filters = {name: value for name, value in options.items() if value is not None}
    if changes:
        if filters.keys() - {"key_id", "account_id"}:
            raise click.UsageError("--changes takes only the filters --key, --account and --since.")
        rows = with_backend(lambda one: read_changes(one, filters, limit=limit, since=start))
    else:
        rows = with_backend(
            lambda one: read_requests(one, filters, limit=limit, since=start)
        ).entries
    if as_json:
        echo_json(rows)
    elif changes:
        echo_table(rows, _CHANGE_COLUMNS, "No changes match.")
    else:
        echo_table(
            rows, _REQUEST_COLUMNS, "No requests match. The app logs them if request_log is on."
        )


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Default: a free one.")
def console(port: int) -> None:
    """Serve the key console on this machine only."""
    try:
        from signgate.console.server import serve
    except ImportError as error:
        raise click.ClickException(f"{error.name} is missing; install signgate[console]") from None
    with_backend(lambda backend: serve(backend, port, click.echo))
