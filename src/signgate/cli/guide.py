"""`signgate guide`: what to hand to the people who must sign."""

import os
import re
import sys
from pkgutil import resolve_name

import click

from signgate.cli.common import echo_json, one_scheme
from signgate.errors import ConfigurationError
from signgate.guide.examples import vectors
from signgate.guide.javascript import signer_module
from signgate.guide.page import page
from signgate.guide.served import as_served
from signgate.schemes.common.format import BaseScheme
from signgate.settings import Settings

_OBJECT = re.compile(r"\w+(?:\.\w+)*:\w+")


@click.command()
@click.option(
    "--scheme",
    help="A preset's name, a .toml file, or MODULE:NAME for a scheme that is defined in Python. "
    "Default: SIGNGATE_SCHEME.",
)
@click.option("--json", "as_json", is_flag=True, help="Print test vectors instead.")
@click.option("--js", "as_js", is_flag=True, help="Print a JavaScript signer instead.")
def guide(scheme: str | None, as_json: bool, as_js: bool) -> None:
    """Print a Markdown page that tells a partner how to sign.

    Run it with the server's SIGNGATE_* settings, so that the page shows its hosts and limits.
    """
    if as_json and as_js:
        raise click.UsageError("pass --json or --js, not both")
    settings = Settings()
    served = as_served(_scheme(scheme), settings)
    if as_json:
        echo_json(vectors(served, settings.path_prefix))
    else:
        # As bytes, so that the file is UTF-8 whatever the terminal's encoding.
        click.echo((signer_module(served) if as_js else page(served, settings)).encode(), nl=False)


def _scheme(given: str | None) -> BaseScheme:
    if given and given.endswith(".py"):
        raise ConfigurationError(
            "scheme: name one in Python as MODULE:NAME, like myapp.auth:scheme"
        )
    if not (given and _OBJECT.fullmatch(given)):
        return one_scheme(given)
    sys.path.insert(0, folder := os.getcwd())
    try:
        found = resolve_name(given)
    except Exception as error:  # Importing runs the user's code.
        problem = f"{type(error).__name__}: {error}"
        raise ConfigurationError(f"scheme: cannot import {given}: {problem}") from None
    finally:
        sys.path.remove(folder)
    if not isinstance(found, BaseScheme):
        raise ConfigurationError(f"scheme: {given} is not a scheme object")
    return found
