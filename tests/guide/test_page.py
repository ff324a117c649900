import base64
import hashlib
import hmac
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from signgate import ConfigurationError, Settings
from signgate.errors import REASON_STATUS
from signgate.guide.examples import vectors
from signgate.guide.page import page
from signgate.guide.refusals import ADVICE
from signgate.guide.served import as_served
from tests.guide.schemes import EVERY, EXAMPLES, FULL_OF_MARKUP, HEADERS, MARKUP, USUAL, house

MARKDOWN = MarkdownIt("commonmark").enable("table")


def guide(name, **settings):
    return page(EVERY[name], Settings(**settings))


def hex_after(label, text):
    return bytes.fromhex(re.search(f"{label}[^`]*`([0-9a-f]+)`", text)[1])


@pytest.mark.full
def test_every_scheme_has_a_page_whose_example_is_its_first_vector():
    settings = Settings()
    for scheme in EVERY.values():
        text, first = page(scheme, settings), vectors(scheme)["vectors"][0]
        assert (json.dumps(first["signed_string"]) in text) == bool(first["signature"]), scheme.name
        assert first["signature"] in text, scheme.name
        assert not first["signature"] or f"{first['signature']}=" not in text, scheme.name
        assert not re.search(r"None|\bb'|\{\{|: \.$", text, re.M), scheme.name


@pytest.mark.parametrize("name", ["rfc9421", "fwallet", "svix", "kong", "ledger", "hex-secret"])
def test_the_example_can_be_worked_from_the_page_alone(name):
    text = guide(name)
    string = json.loads(re.search(r'```json\n(".*")\n', text)[1]).encode()
    assert hashlib.sha256(string).digest() == hex_after("To check yours", text)
    algorithm = re.search(r"ompute the HMAC-(\w+)", text)[1]
    mac = hmac.digest(hex_after("as key bytes", text), string, algorithm)
    assert mac == hex_after("The signature's bytes", text)


@pytest.mark.parametrize("name", ["rfc9421", "svix", "kong"])
def test_a_signature_in_base64_is_shown_with_its_padding(name):
    text, shown = guide(name), vectors(EVERY[name])["vectors"][0]["signature"]
    assert shown == base64.b64encode(hex_after("The signature's bytes", text)).decode()
    assert f"as it is written: `{shown}`" in text


def test_the_values_of_sigv4_lead_to_its_signature():
    text = guide("aws-sigv4")
    string = re.search(r"The string to sign:\n\n```text\n(.*?)\n```", text, re.S)[1].encode()
    mac = hmac.digest(hex_after("The derived key, in hex", text), string, "sha256")
    assert f"Signature={mac.hex()}" in text


@pytest.mark.parametrize("name", ["draft-cavage", "kong", "apisix", "tenants"])
def test_the_names_that_cavage_lists_are_those_that_are_signed(name):
    text = guide(name)
    listed = re.findall(r"^\d\. `(.*?)`", text, re.M)
    assert listed == re.search(r'headers="([^{]*?)"', text)[1].split()


@pytest.mark.parametrize("name", ["rfc9421", "uri", "picky"])
def test_the_components_that_rfc9421_lists_are_those_that_are_signed(name):
    found = {one["name"]: one for one in vectors(EVERY[name])["vectors"]}
    lines = found["every optional header"]["signed_string"].split("\n")[:-1]
    assert re.findall(r'^\d\. `(".*?)`', guide(name), re.M) == [n.split(": ")[0] for n in lines]


def test_what_a_signer_could_not_guess_is_said():
    assert "gives `B=&a=10&a=2&a-b=~%2A&b=x+y&c=%C3%A9`" in guide("fwallet")
    assert "| 409 | `IDEMPOTENCY_CONFLICT` |" in guide("fwallet")
    assert "leave out both the part and its separator" in guide("ripllo")
    assert "The signature does not cover the query." in guide("ripllo")
    assert "less any `whsec_` at its start, decoded from base64" in guide("svix")
    assert "webhook format" in guide("hubspot")
    assert "webhook format" not in guide("azure-communication")
    assert "until you get a 2xx" in guide("github")
    assert "gets an empty body" in guide("xero")
    assert "defined by a program" in guide("oauth1")


def test_every_refusal_of_the_gate_has_advice():
    assert REASON_STATUS.keys() - ADVICE == {"not_found", "key_conflict", "auth_misconfigured"}


def test_text_in_a_definition_stays_text():
    text = page(FULL_OF_MARKUP, Settings(require_idempotency_key=["/a/`<b>`"]))
    html = MARKDOWN.render(text)
    tags = "h1 h2 h3 p ul ol li code pre strong table thead tbody tr th td"
    assert set(re.findall(r"<(\w+)", html)) <= set(tags.split())
    assert (html.count("<h1>"), html.count("<h2>")) == (1, 5)
    assert all(one.isprintable() or one == "\n" for one in text)
    inline = [one for token in MARKDOWN.parse(text) for one in token.children or ()]
    assert [one.content for one in inline if one.type == "code_inline"].count(MARKUP) == 2


def test_the_servers_settings_show(cli):
    text = cli(
        "guide",
        scheme="rfc9421",
        authorities="pay.test,localhost:8000",
        window=45,
        rate_limit="10/5seconds",
        require_idempotency_key="POST /v1/pay",
        idempotency_ttl=600,
        max_body_bytes=2000,
        master_key="22" * 32,
    ).output
    for said in (
        "one of: `pay.test`, `localhost:8000`",
        '"@authority": pay.test',
        "within 45 seconds",
        "10 requests in any 5 seconds",
        "`Idempotency-Key`: `POST /v1/pay`",
        "`idempotency_key_required`",
        "For 600 seconds",
        "up to 2,000 bytes",
    ):
        assert said in text
    assert "2222" not in text
    plain = cli("guide", "--scheme=rfc9421", idempotency="false", replay="off").output
    assert "`api.example.com` stands for it" in plain
    assert "does not check whether" in plain
    assert "idempotency_conflict" not in plain


def test_a_webhook_beside_an_api_keeps_its_own_window(cli):
    beside = {"scheme": "fluxa", "scheme_routes": "/hook=stripe", "window": 45}
    assert "within 300 seconds" in cli("guide", "--scheme=stripe", **beside).output
    assert "within 45 seconds" in cli("guide", scheme="stripe", window=45).output


def test_a_scheme_in_python_is_named_by_its_module(cli):
    Path("house_format.py").write_text((EXAMPLES / "oauth1.py").read_text())
    assert "oauth_signature=" in cli("guide", "--scheme=house_format:scheme").output


def test_a_scheme_that_takes_no_sample_says_so():
    odd = house("odd", USUAL, HEADERS | {"X-Key": "{key_id}_end"})
    assert "There is no example" in page(odd, Settings())
    with pytest.raises(ConfigurationError, match="takes none of the sample requests"):
        vectors(odd)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("", "pass --scheme"),
        ("--scheme=fwalet", "Did you mean 'fwallet'"),
        ("--scheme=none.toml", "cannot read none.toml"),
        ("--scheme=app.py", "MODULE:NAME"),
        ("--scheme=no_such_module:scheme", "ModuleNotFoundError"),
        ("--scheme=json:loads", "is not a scheme object"),
        ("--scheme=fluxa --js --json", "not both"),
        ("--scheme=stripe --js", "it is a webhook format"),
        ("--scheme=aws-sigv4 --js", "its steps are code"),
        (f"--scheme={EXAMPLES}/binance.toml --js", "credentials in the query or the body"),
    ],
)
def test_a_mistake_is_named(cli, arguments, said):
    result = cli("guide", *arguments.split())
    assert (result.exit_code > 0, result.stdout) == (True, "")
    assert said in result.stderr


@pytest.mark.full
@pytest.mark.parametrize("form", [[], ["--json"], ["--js"]])
def test_two_runs_print_the_same(form):
    command = [sys.executable, "-m", "signgate", "guide", "--scheme=fwallet", *form]
    assert subprocess.check_output(command) == subprocess.check_output(command)


@pytest.mark.parametrize("form", [[], ["--json"], ["--js"]])
@pytest.mark.parametrize("name", ["rfc9421", "ripllo"])
def test_on_behalf_of_can_be_left_out(cli, name, form):
    shown = cli("guide", *form, scheme=name, document_on_behalf_of="false")
    assert shown.exit_code == 0
    assert not re.search("(?i)behalf|:admin", shown.output)


def test_a_signed_on_behalf_of_that_is_left_out_keeps_its_place():
    scheme = house("for", [*USUAL, "on_behalf_of"], HEADERS | {"X-For": "{on_behalf_of}"})
    settings = Settings(document_on_behalf_of=False)
    text = page(as_served(scheme, settings), settings)
    assert "\n5. Always empty.\n" in text
    assert not re.search("(?i)behalf|:admin|X-For", text)


def test_the_page_opens_with_a_call_and_warns_of_java_among_the_errors():
    sections = dict(one.split("\n", 1) for one in guide("rfc9421").split("\n## ")[1:])
    assert list(sections)[:2] == ["A first call", "Steps"]
    assert [name for name, text in sections.items() if "Java's" in text] == ["Errors"]


def test_only_errors_that_the_scheme_can_answer_are_listed():
    assert not re.search("stale_request|bad_timestamp|insufficient_scope", guide("github"))
    assert "`replayed_request`" in guide("github")
    assert "`replayed_request`" not in guide("dropbox")
