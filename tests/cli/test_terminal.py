import asyncio
import io
import os
import subprocess
import sys

import pytest

from signgate import Key, KeyManager
from signgate.cli import terminal
from tests.support.servers import wait_until


class Screen(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_drawn_on_a_terminal_and_then_cleared(monkeypatch):
    monkeypatch.setattr(terminal, "_REDRAW_SECONDS", 0.001)
    monkeypatch.setattr("sys.stderr", screen := Screen())
    with terminal.shown_progress() as progress:
        for number in progress.over("Sealing keys", range(2000)):
            if number == 1500:
                wait_until(lambda: "\rSealing keys: 1,500 of 2,000" in screen.getvalue())
    *_, last_line, rest = screen.getvalue().split("\r")
    assert (last_line.isspace(), rest) == (True, "")


def test_a_pipe_gets_no_progress(cli, monkeypatch):
    monkeypatch.setattr(terminal, "_REDRAW_SECONDS", 0.0001)
    rows = "".join(f"k{n},s\n" for n in range(300))
    result = cli("keys", "import", "-", input=f"id,secret\n{rows}")
    assert "Imported 300" in result.stdout
    assert [line.split()[0] for line in result.stderr.splitlines()] == ["Store:", "Created"]


@pytest.mark.full
def test_the_prompt_does_not_echo_the_senders_secret():
    pty = pytest.importorskip("pty")
    asyncio.run(KeyManager().add([Key("hook", "whsec_old", scheme="stripe")]))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "signgate", "keys", "rotate", "hook"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command, start_new_session=True, **streams) as process:
        shown = b""
        while b"new secret:" not in shown:
            shown += os.read(ours, 1024)
        os.write(ours, b"whsec_new\n")
        while b"created_at" not in shown:
            shown += os.read(ours, 1024)
    os.close(ours)
    os.close(theirs)
    assert (process.returncode, b"whsec_new" in shown) == (0, False)
    assert asyncio.run(KeyManager().get("hook")).secret == "whsec_new"
