"""The `signgate` command."""

import click

from signgate.cli import guide, key_files, keys, logs, operations, requests, schemes
from signgate.cli.common import CommandGroup


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="signgate")
def main() -> None:
    """Manage keys and look into signed requests.

    Settings come from SIGNGATE_* variables, a .env file or a secrets folder, as for the middleware.
    """


for _command in (key_files.import_keys, key_files.export, key_files.restore, key_files.reseal):
    keys.keys.add_command(_command)

for _command in (
    keys.keys,
    operations.master_key,
    operations.idempotency,
    operations.doctor,
    logs.logs,
    operations.console,
    requests.explain,
    requests.request,
    schemes.schemes,
    guide.guide,
):
    main.add_command(_command)
