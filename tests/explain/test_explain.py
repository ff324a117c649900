import base64
import hashlib
import hmac
import itertools
import json
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from signgate import ConfigurationError, Key
from signgate.explain import explain
from tests.support.calls import KEY, NOW, Call, Guarded, signed
from tests.support.servers import ROOT

BODY = b'{"b": 1,"a":"x"}'
TARGET = "/v1/pay?z=a%20b&a=1"
HASH = hashlib.sha256(BODY).hexdigest()
RIGHT = f"POST\n{TARGET}\n{NOW}\n{HASH}\nidem"


def hashed(body):
    return RIGHT.replace(HASH, hashlib.sha256(body).hexdigest())


def client(text=RIGHT, secret=KEY.secret, encode=bytes.hex, timestamp=NOW, brand="Fulkruma"):
    """A hand-written client, mistakes and all."""
    signature = encode(hmac.digest(secret.encode(), text.encode(), "sha256"))
    headers = {
        "Authorization": f"{brand}-HMAC-SHA256 keyId={KEY.id}, signature={signature}",
        f"X-{brand}-Timestamp": str(timestamp),
        "Idempotency-Key": "idem",
    }
    return Call("POST", TARGET, BODY, headers)


MISTAKES = [
    (None, client()),
    ("query_not_signed", client(RIGHT.replace("?z=a%20b&a=1", ""))),
    ("query_sorted", client(RIGHT.replace("z=a%20b&a=1", "a=1&z=a%20b"))),
    ("query_reencoded", client(RIGHT.replace("%20", "+"))),
    ("path_prefix", client(RIGHT.replace("/v1", "/api/v1"))),
    ("path_prefix", client(RIGHT.replace("/v1", ""))),
    ("path_spelling", client(RIGHT.replace("/pay", "/pay/"))),
    ("json_reserialized", client(hashed(b'{"a":"x","b":1}'))),
    ("json_reserialized", client(hashed(b'{"b": 1, "a": "x"}'))),
    ("empty_body", client(hashed(b""))),
    ("body_whitespace", client().but(body=BODY + b"\n")),
    ("idempotency_key_not_signed", client(RIGHT.removesuffix("\nidem"))),
    ("lowercase_method", client(RIGHT.replace("POST", "post"))),
    ("trailing_newline", client(RIGHT + "\n")),
    ("crlf", client(RIGHT.replace("\n", "\r\n"))),
    ("literal_newline", client(RIGHT.replace("\n", "\\n"))),
    ("line_order", client(f"{HASH}\nPOST\n{NOW}\n{TARGET}\nidem")),
    ("key_id_as_secret", client(secret=KEY.id)),
    ("secret_whitespace", client(secret=KEY.secret + "\n")),
    ("signature_encoding", client(encode=lambda mac: base64.b64encode(mac).decode())),
    ("timestamp_milliseconds", client(RIGHT.replace(str(NOW), f"{NOW}417"))),
    ("timestamp_milliseconds", client(RIGHT.replace(str(NOW), f"{NOW}417"), timestamp=f"{NOW}417")),
    ("other_scheme", client(f"POST\n/v1/pay\na=1&z=a%20b\n{NOW}\n{HASH}")),
    ("other_scheme", client(brand="Ripllo")),
    ("unknown", client(secret="another")),
    ("malformed", client(timestamp="noon")),
]


@pytest.mark.parametrize(("mistake", "call"), MISTAKES, ids=[str(name) for name, _ in MISTAKES])
def test_the_mistake_is_named_and_no_signature_shown(mistake, call):
    explanation = explain(call.raw(), scheme="fulkruma", key=KEY)
    assert explanation.mistake == mistake
    assert client().headers["Authorization"][-64:] not in repr(explanation)
    assert KEY.secret not in repr(explanation)


def test_mistakes_that_need_another_scheme():
    assert explain(client(brand="Ripllo").raw(), scheme="ripllo", key=KEY).mistake == "query_signed"
    mac = hmac.new(
        KEY.secret.encode(), f"POST\n/v1/pay\nz=a%20b&a=1\n{NOW}\n{HASH}".encode(), "sha256"
    )
    call = Call(
        "POST",
        TARGET,
        BODY,
        {"X-API-Key": KEY.id, "X-Timestamp": str(NOW), "X-Signature": mac.hexdigest()},
    )
    assert explain(call.raw(), scheme="fluxa", key=KEY).mistake == "query_unsorted"
    for scheme in ("fwallet", "rfc9421", "stripe"):
        call = signed(scheme, "POST", body=b'{"a":1}').but(body=b'{"a": 1}')
        assert explain(call.raw(), scheme=scheme, key=KEY).mistake == "json_reserialized"


def test_with_no_match_the_canonical_string_is_shown():
    text = str(explain(client(secret="another").raw(), scheme="fulkruma", key=KEY))
    assert text.endswith(RIGHT.replace("\n", "\\n\n"))


def as_curl(call, data):
    headers = [f"-H {shlex.quote(f'{name}: {value}')}" for name, value in call.headers.items()]
    return (
        " \\\n  ".join([f"curl -sS -o out 'https://api.test{call.target}'", *headers, data]) + "\n"
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("form", ["http", "curl", "curl from a browser", "curl with a file"])
def test_the_command_reads_pasted_requests(cli, encoding, newline, form):
    call = client(RIGHT + "\n")
    Path("body.json").write_bytes(BODY)
    text = {
        "http": call.raw().decode().replace("\r\n", "\n") + "\n",
        "curl": as_curl(call, f"-d '{BODY.decode()}'"),
        "curl from a browser": as_curl(
            call, """-XPOST --data-raw $'{"b":\\x201,"a":"\\u0078"}' --compressed"""
        ),
        "curl with a file": as_curl(call, "--data-binary @body.json"),
    }[form]
    Path("request.txt").write_bytes(text.replace("\n", newline).encode(encoding))
    result = cli("explain", "request.txt", "--scheme=fulkruma", "--json", secret=KEY.secret)
    assert (result.exit_code, json.loads(result.output)["mistake"]) == (1, "trailing_newline")


def test_the_command_finds_the_stored_key_and_its_scheme(cli):
    created = json.loads(cli("keys", "create", "--scheme=fluxa", "--json").stdout)
    call = signed("fluxa", key=Key(created["id"], created["secret"]))
    assert cli("explain", input=call.raw()).exit_code == 0
    cli("keys", "rotate", created["id"])
    assert "before the key was rotated" in cli("explain", input=call.raw()).output
    assert "no key with this id" in cli("explain", input=signed("fluxa").raw()).output
    assert "request line" in cli("explain", input="hello").output


def test_the_function_opens_no_file():
    Path("body.json").write_bytes(BODY)
    with pytest.raises(ConfigurationError, match="paste the body"):
        explain(as_curl(client(), "-d @body.json"), scheme="fulkruma", key=KEY)


@pytest.mark.parametrize(
    ("setting", "environment", "hinted"),
    [(True, "test", True), (True, "live", False), (False, "test", False)],
)
async def test_hints_are_opt_in_and_for_test_keys_only(setting, environment, hinted):
    api = Guarded(
        "fulkruma", keys=[replace(KEY, environment=environment)], explain_test_keys=setting
    )
    answer = await api.send(client(RIGHT + "\n"))
    assert (answer.status, "ended in a newline" in answer.message, api.runs) == (401, hinted, [])


async def test_hints_have_a_bounded_cost(monkeypatch):
    monkeypatch.setattr("signgate.gate.hints.monotonic", lambda: 100)
    api = Guarded("fulkruma", keys=[replace(KEY, environment="test")], explain_test_keys=True)
    assert "Hint" not in (await api.send(client().but(body=bytes(20_000)))).message
    hinted = ["Hint" in (await api.send(client(secret="wrong"))).message for _ in range(30)]
    assert 5 <= sum(hinted) <= 10


async def test_a_slow_hint_uses_up_the_allowance(monkeypatch):
    moments = itertools.count(100, 0.15)
    monkeypatch.setattr("signgate.gate.hints.monotonic", lambda: next(moments))
    api = Guarded("fulkruma", keys=[replace(KEY, environment="test")], explain_test_keys=True)
    hinted = ["Hint" in (await api.send(client(secret="wrong"))).message for _ in range(3)]
    assert hinted == [True, False, False]


@pytest.mark.parametrize(("depth", "mistake"), [(5, "json_reserialized"), (50, "unknown")])
def test_deep_json_is_not_tried_indented(depth, mistake):
    body = b"[" * depth + b"]" * depth
    call = client(hashed(json.dumps(json.loads(body), indent=2).encode())).but(body=body)
    assert explain(call.raw(), scheme="fulkruma", key=KEY).mistake == mistake


@pytest.mark.parametrize(
    ("data", "mistake"),
    [("--json {}", None), ("-d {}", "unknown"), ("--json {} -H Content-Type:", "unknown")],
)
def test_the_content_type_that_curl_adds_counts(data, mistake):
    ledger = ROOT / "examples/schemes/ledger.toml"
    call = signed(ledger, "POST", body=b"{}", headers={"Content-Type": "application/json"})
    command = as_curl(call.with_header("Content-Type", None), data)
    assert explain(command, scheme=ledger, key=KEY).mistake == mistake


async def test_a_revoked_test_key_gets_no_hint():
    keys = [replace(KEY, environment="test", status="revoked")]
    api = Guarded("fulkruma", keys=keys, explain_test_keys=True)
    assert "Hint" not in (await api.send(client(RIGHT + "\n"))).message
