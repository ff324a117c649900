"""`signgate logs`."""

import time
from typing import Any

import click

from signgate.cli.common import echo_json, echo_table, json_option, with_backend
from signgate.cli.terminal import shown_progress
from signgate.helpers.moments import moment
from signgate.logs.request_log import read_changes, read_requests
from signgate.logs.summary import summarize
from signgate.stores.backend import Backend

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
_SUMMARY_COLUMNS = ("key_id", "outcome", "reason", "count", "last_seen")
_NO_REQUESTS = "No requests match. The app logs them if request_log is on."
_LIMIT = 50


@click.command()
@click.option("--key", "key_id", help="A key id.")
@click.option("--account", "account_id", help="The account acted on.")
@click.option("--request-id")
@click.option("--correlation-id")
@click.option("--idempotency-key")
@click.option("--status", type=int)
@click.option("--error-code", help="A reason, or a scheme's own code for it, in any case.")
@click.option("--verified/--unverified", "signature_verified", default=None, help="By signature.")
@click.option("--since", help="A date, an ISO time, or a duration like 2h.")
@click.option(
    "--limit", type=click.IntRange(1), help=f"Rows to show. Default: {_LIMIT}; all of a summary."
)
@click.option("--summary", is_flag=True, help="Count outcomes by key and reason.")
@click.option("--changes", is_flag=True, help="Show changes to keys instead of requests.")
@json_option
def logs(
    since: str | None,
    limit: int | None,
    summary: bool,
    changes: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Show the request log, newest first."""
    start = moment("--since", since, time.time(), -1) if since else 0
    filters = {name: value for name, value in options.items() if value is not None}
    if changes and (summary or filters.keys() - {"key_id", "account_id"}):
        raise click.UsageError("--changes takes only the filters --key, --account and --since.")

    async def read(backend: Backend) -> Any:
        if changes:
            return await read_changes(backend, filters, limit=limit or _LIMIT, since=start)
        with shown_progress() as progress:
            progress.begin("Reading the request log")
            if summary:
                counted = await summarize(backend, filters, start, progress)
                return counted | {"outcomes": counted["outcomes"][:limit]}
            page = await read_requests(backend, filters, limit=limit or _LIMIT, since=start)
            return page.entries

    found = with_backend(read)
    if as_json:
        echo_json(found)
    elif changes:
        echo_table(found, _CHANGE_COLUMNS, "No changes match.")
    elif summary:
        _echo_summary(found)
    else:
        echo_table([*map(_for_the_table, found)], _REQUEST_COLUMNS, _NO_REQUESTS)


def _for_the_table(entry: dict[str, Any]) -> dict[str, Any]:
    if entry["enforced"] or not entry["error_code"]:
        return entry | {"error_code": entry["error_code"] or entry["reason"]}
    return entry | {"error_code": f"would refuse: {entry['error_code']}"}


def _echo_summary(summary: dict[str, Any]) -> None:
    rows = [row | {"outcome": row["outcome"].replace("_", " ")} for row in summary["outcomes"]]
    echo_table(rows, _SUMMARY_COLUMNS, _NO_REQUESTS)
    if rows:
        left = f", {summary['disconnected']:,} disconnected" if summary["disconnected"] else ""
        click.echo(
            f"\n{summary['requests']:,} request(s) since {summary['oldest']}: "
            f"{summary['accepted']:,} accepted, {summary['refused']:,} refused{left}."
        )
    if summary["would_refuse"]:
        click.echo(f"Enforcing would have refused the other {summary['would_refuse']:,}.")
