"""`signgate schemes`: the presets, and each one's definition."""

import click

from signgate.schemes.presets import PRESET_NAMES, preset_text


@click.command()
@click.argument("name", required=False)
def schemes(name: str | None) -> None:
    """List the built-in schemes, or print the one named as TOML, to copy and change."""
    if name is not None:
        click.echo(preset_text(name), nl=False)
        return
    width = max(map(len, PRESET_NAMES))
    for one in sorted(PRESET_NAMES):
        summary = preset_text(one).splitlines()[0].removeprefix("# ")
        click.echo(f"{one:{width}}  {summary}")
