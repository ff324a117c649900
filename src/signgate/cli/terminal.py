"""What differs when a person is at the terminal: progress, and how a secret is asked for."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from signgate.cli.key_import.values import whole_secret
from signgate.helpers.progress import Progress
from signgate.helpers.textfiles import decode_text

_REDRAW_SECONDS = 0.25


@contextmanager
def shown_progress() -> Iterator[Progress]:
    """Keeps one line of stderr up to date and then clears it. A pipe or a quick job gets none."""
    progress, finished = Progress(), threading.Event()
    if not sys.stderr.isatty():
        yield progress
        return

    # In a thread, so that the seconds go on while one long write is under way.
    def draw() -> None:
        started, width = time.monotonic(), 0
        while not finished.wait(_REDRAW_SECONDS):
            if progress.stage:
                line = f"{progress} ({time.monotonic() - started:.0f} s)"
                width = max(width, len(line))
                click.echo(f"\r{line:<{width}}", nl=False, err=True)
        if width:
            click.echo(f"\r{'':<{width}}\r", nl=False, err=True)

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield progress
    finally:
        finished.set()
        drawer.join()


def read_new_secret(prompt: str) -> str | None:
    """From a hidden prompt, or else from stdin. None if stdin is empty.

    Never from an option: the shell's history and the process list would keep it.
    """
    if sys.stdin.isatty():
        text = click.prompt(prompt, hide_input=True, err=True)
    else:
        text = decode_text(sys.stdin.buffer.read(), "standard input").rstrip("\r\n")
    return whole_secret("secret", text) if text else None
