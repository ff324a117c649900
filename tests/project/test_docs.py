"""Runs the manual's examples, and holds its tables to the code."""

import base64
import dataclasses
import hmac
import json
import os
import re
import runpy
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from django.test import RequestFactory

from signgate import AuthContext, Key, Rfc9421, Scheme, Settings
from signgate.errors import REASON_STATUS
from signgate.logs.request_log import Entry
from signgate.schemes.diagnosis import _MESSAGES
from signgate.schemes.jwt import Jwt
from signgate.schemes.presets.loading import resolve_scheme
from signgate.settings import Options
from signgate.signer import Signer
from tests.support.frameworks import django_with
from tests.support.servers import ROOT, free_port, is_listening, wait_until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.M | re.S)
RUN_ITS_TESTS = "\n[test() for name, test in list(globals().items()) if name.startswith('test_')]"


def examples(page):
    return [found for found in FENCE.findall(page.read_text()) if found[1] != "skip"]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"
    return done.stdout


@pytest.mark.full
@pytest.mark.parametrize(
    "page", [one for one in PAGES if examples(one)], ids=lambda page: page.name
)
def test_the_examples_run(page, redis_server, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SIGNGATE_REDIS_PREFIX", f"docs-{page.stem}")
    program = []
    values = {":8000": f":{(one := free_port())}", "port 8000": f"port {one}"}
    values |= {":8001": f":{(two := free_port())}", "port 8001": f"port {two}"}
    values["redis://127.0.0.1:6379/0"] = redis_server.url
    with ExitStack() as stack:
        for language, flag, code in examples(page):
            for placeholder, value in values.items():
                code = code.replace(placeholder, value)
            if flag.startswith("file="):
                Path(flag[5:]).write_text(code)
                assert language != "toml" or resolve_scheme(flag[5:])
            elif flag == "serve":
                stack.callback(
                    stack.enter_context(subprocess.Popen(["env", *code.split()])).terminate
                )
                wait_until(partial(is_listening, int(code.split()[-1])))
            elif language == "sh":
                printed = run("bash", "-ec", code)
                shown = re.findall(r"^(id|secret) +(\S+)$", printed, re.M)
                values |= {f"<{name}>": value for name, value in shown}
            elif language == "python":
                program.append(code)
        if program:
            run(sys.executable, "-c", "\n".join(program) + RUN_ITS_TESTS)


def saved_example(page, name):
    (code,) = [one[2] for one in examples(ROOT / "docs" / page) if one[1] == f"file={name}"]
    Path(name).write_text(code)
    return name


def test_the_guides_view_and_worker(monkeypatch):
    monkeypatch.setenv("STRIPE_WEBHOOK_SECRET", "whsec_1")
    views = runpy.run_path(saved_example("guides/receive-webhooks.md", "views.py"))
    body = b'{"type": "paid"}'
    queued = Signer("stripe", secret="whsec_1", clock=lambda: 1e9).sign("POST", "/", body)
    assert views["in_a_worker"](queued, body, 1e9 + 1) == {"type": "paid"}
    with django_with([]):
        answers = [
            views["stripe_view"](RequestFactory().post("/", body, "text/json", headers=headers))
            for headers in (Signer("stripe", secret="whsec_1").sign("POST", "/", body), queued)
        ]
    assert [one.content for one in answers] == [b"paid", b"stale_request"]


def test_mixed_separators_sign_what_the_page_says():
    signer = Signer(
        saved_example("custom-schemes.md", "parcels.toml"), secret="s", clock=lambda: 1e9
    )
    mac = hmac.digest(b"s", b"1000000000:v2.BODY", "sha256").hex()
    assert signer.sign("POST", "/", b"BODY") == {"Parcels-Signature": f"t=1000000000,s={mac}"}


def test_with_an_empty_prefix_the_whole_of_a_new_secret_decodes(cli):
    lines = 'extends = "rfc9421"\nsecret_encoding = "base64"\nsecret_prefix = ""\n'
    Path("bare.toml").write_text(lines)
    secret = json.loads(cli("keys", "create", "--scheme=bare.toml", "--json").stdout)["secret"]
    assert len(base64.b64decode(secret, validate=True)) == 32


def test_the_apps_own_settings_can_share_a_dotenv_with_ours():
    Path(".env").write_text("SIGNGATE_WINDOW=7\nDATABASE=main\n")
    (code,) = [one[2] for one in examples(ROOT / "docs/settings.md") if one[0] == "python"]
    exec(f"{code}    database: str", defined := {})
    assert (defined["AppSettings"]().database, Settings().window) == ("main", 7)


def test_the_vendors_are_described_on_one_page():
    vendors = re.compile("fulkruma|ripllo|plugipay|fwallet|vaults|fluxa", re.I)
    naming = [page.name for page in PAGES if vendors.search(page.read_text())]
    assert naming == ["README.md", "senders.md", "vendors.md"]


def field_names(kind):
    return [field.name for field in dataclasses.fields(kind)]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("settings", Options.__annotations__),
        ("keys", field_names(Key)),
        ("handlers", field_names(AuthContext)),
        ("custom-schemes", [*field_names(Scheme), *field_names(Jwt)]),
        ("schemes", sorted(set(field_names(Rfc9421)) - set(field_names(Scheme)))),
        ("logs", Entry._fields),
        ("tools", _MESSAGES),
    ],
)
def test_every_name_is_documented(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_list_for_an_auditor_leaves_nothing_out():
    text, source = (ROOT / "docs/architecture.md").read_text(), ROOT / "src/signgate"
    listed = re.findall(
        r"`([\w/]+(?:\.py|/))`", text.partition("## What to audit")[2].partition("## Layout")[0]
    )
    assert [name for name in listed if not (source / name).exists()] == []
    found = {
        str(one.relative_to(source))
        for name in ("gate", "schemes/common", "schemes/definition")
        for one in (source / name).rglob("*.py")
    }
    # These describe, validate or sign, and see no request that is being verified.
    others = {"__init__", "policy", "minting", "error_format", "description", "layout", "writing"}
    assert {Path(name).stem for name in found - set(listed)} == others


def test_the_refusals_are_listed_with_their_statuses():
    listed = re.findall(r"^\| `(\w+)` \| (\d+)", (ROOT / "docs/refusals.md").read_text(), re.M)
    assert {reason: int(status) for reason, status in listed} == REASON_STATUS


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", FENCE.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]
