"""`signgate schemes`: the presets, how sure we are of each, and its definition."""

import dataclasses
import textwrap

import click

from signgate.cli.common import echo_json, json_option
from signgate.schemes.presets import PRESET_NAMES, preset_text
from signgate.schemes.presets.facts import Facts, facts


@click.command()
@click.argument("name", required=False)
@click.option(
    "-s", "--search", metavar="WORDS", help="Describe those whose files have these words."
)
@click.option(
    "-l", "--long", is_flag=True, help="Say what secret each takes, and what it leaves unsigned."
)
@json_option
def schemes(name: str | None, search: str | None, long: bool, as_json: bool) -> None:
    """List the built-in schemes, or print the one named as TOML, to copy and change.

    The list's second column is the evidence for each: the sender's code, its documentation, or
    only third parties.
    """
    if name and name.endswith(".toml"):
        raise click.UsageError(f"This shows presets. For a file: signgate guide --scheme {name}")
    if name is not None and not (search or long or as_json):
        click.echo(preset_text(name), nl=False)
        return
    words = (search or "").casefold().split()
    names = PRESET_NAMES if name is None else [name]
    found = [facts(one) for one in names if all(w in preset_text(one).casefold() for w in words)]
    if as_json:
        echo_json([dataclasses.asdict(one) for one in found])
    elif not found:
        raise click.ClickException("no preset has those words. You can write a definition instead")
    elif search or long:
        click.echo("\n\n".join(map(_described, found)))
    else:
        width = max(map(len, PRESET_NAMES))
        for one in found:
            click.echo(f"{one.name:{width}}  {one.evidence:13}  {one.summary}")


def _described(one: Facts) -> str:
    lines = {
        "evidence": f"{one.evidence}: {one.source}",
        "secret": one.secret,
        "needs": ", ".join(one.needs),
        "unsigned": ". ".join(filter(None, [", ".join(one.unsigned), one.also_unsigned])),
        "note": one.note,
    }
    wrapped = (
        textwrap.fill(
            text,
            88,
            initial_indent=f"  {label:10}",
            subsequent_indent=" " * 12,
            break_on_hyphens=False,
        )
        for label, text in lines.items()
        if text
    )
    return "\n".join([f"{one.name}: {one.summary}", *wrapped])
