import base64
import json
import random
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest

from signgate import ConfigurationError
from signgate.guide.example_keys import example_keys
from signgate.guide.examples import vectors
from signgate.guide.javascript import signer_module, why_no_signer
from signgate.guide.traits import is_required, layout_of
from signgate.schemes.presets import PRESET_NAMES
from signgate.signer import Signer
from tests.guide.schemes import EVERY, FULL_OF_MARKUP, VARIED
from tests.support.calls import KEY
from tests.support.servers import AppServer

COVERED = [one for one in EVERY.values() if not why_no_signer(one)]
SIGN_EACH = """
const results = [];
for (const { scheme, key, now, nonce, request } of input) {
  const { createSigner } = await import(`./${scheme}.mjs`);
  const options = { keyId: key.id, secret: key.secret, clock: () => now * 1000, nonce: () => nonce };
  const body = Buffer.from(request.body_base64, "base64");
  try {
    results.push(await createSigner(options).sign({ ...request, body }));
  } catch (error) {
    results.push(error.message);
  }
}
console.log(JSON.stringify(results));
"""


def node(program, given, schemes):
    for scheme in schemes:
        Path(f"{scheme.name}.mjs").write_text(signer_module(scheme))
    Path("input.json").write_text(json.dumps(given))
    reading = 'import fs from "node:fs"; const input = JSON.parse(fs.readFileSync("input.json"));'
    Path("main.mjs").write_text(reading + program)
    return json.loads(subprocess.check_output(["node", "main.mjs"]))


def test_which_schemes_it_covers():
    covered = {one.name for one in COVERED}
    presets = "rfc9421 fulkruma ripllo plugipay fwallet vaults fluxa"
    examples = "azure-communication bybit coinbase-exchange exchange ledger okx"
    assert covered & set(PRESET_NAMES) == set(presets.split())
    assert covered - set(PRESET_NAMES) == {*examples.split(), *(one.name for one in VARIED)}
    assert why_no_signer(EVERY["rsa-pss-sha512"]) == "it takes only key pairs"


def test_the_module_can_stand_inside_a_script_element():
    module = signer_module(FULL_OF_MARKUP)
    assert module.isascii()
    assert "</" not in module
    assert "<!" not in module


@pytest.mark.full
def test_it_reproduces_the_vectors():
    cases = [
        vector | {"scheme": scheme.name}
        for scheme in COVERED
        for vector in vectors(scheme)["vectors"]
        if "secret" in vector["key"]
    ]
    for case, added in zip(cases, node(SIGN_EACH, cases, COVERED), strict=True):
        headers = case["request"]["headers"] | added
        assert headers == case["signed_request"]["headers"], (case["scheme"], case["name"])


def generated(rng, scheme):
    def text(extra=""):
        return "".join(rng.choices("aAbB019-_.~*!() +&=/:@,;%é😀ｚ" + extra, k=rng.randrange(4)))  # noqa: RUF001

    def escaped(safe):
        written = quote(text("'\"?#"), safe=rng.choice(["", safe]))
        return rng.choice([written, written.lower(), written.replace("%20", "+")])

    def pairs():
        names = ["a", "b", "amount", escaped("*!()"), escaped("/:@,;")]
        pieces = [
            rng.choice(names) + rng.choice(["=", "=", ""]) + escaped("*!()=/:@,;")
            for _ in range(rng.randrange(6))
        ]
        return "&".join(pieces)

    document = {"a": [{"b": rng.choice([text('"\\'), None, True])}], "n": 0}
    number = rng.choice(["1.50", "-0", "1E+3", "12345678901234567890123"])
    kind, body = rng.choice(
        [
            (None, b""),
            ("application/octet-stream", rng.randbytes(rng.choice([1, 50, 20_000]))),
            ("Application/X-WWW-Form-Urlencoded; charset=utf-8", pairs().encode()),
            ("application/json", json.dumps(document).replace(": 0", f": {number}").encode()),
        ]
    )
    headers = {"Content-Type": kind} if kind else {}
    layout, value = layout_of(scheme), rng.choice(["1", "a b", '"$&"'])
    optional = {"Idempotency-Key": value, "On-Behalf-Of": "acc_2", "X-Id": "msg_7"}
    for one in layout.headers if layout else ():
        if not is_required(one):
            optional[one.name] = one.write({one.fields[0]: value.encode()})
    headers |= {n.lower(): v for n, v in optional.items() if rng.random() < 0.4}
    headers |= {"X-Tenant": " north  pole "} if rng.random() < 0.9 else {}
    origin = rng.choice(["https://API.test", "http://localhost:8000", "https://[::1]:8443"])
    origin = origin.lower() if scheme.name == "named" else origin  # As `fetch` sends its Host.
    path = "".join(f"/x{escaped('*!()+&=:@,;')}" for _ in range(rng.randrange(3)))
    query = "&".join(filter(None, [pairs(), f"id={escaped('*')}" * (scheme.name == "picky")]))
    return {
        "method": rng.choice(["GET", "post", "PUT", "patch", "DELETE"]),
        "url": origin + path + (query and f"?{query}"),
        "headers": headers,
        "body_base64": base64.b64encode(body).decode(),
    }


@pytest.mark.full
def test_it_signs_generated_requests_as_the_python_signer_does(monkeypatch):
    rng, cases, expected = random.Random(15), [], []
    for scheme in COVERED:
        secret = example_keys(scheme)[0].signing + "é" * (scheme.secret_encoding == "utf8")
        key = {"id": 'k"$&\\1', "secret": secret}
        for _ in range(150):
            now, nonce = rng.randrange(8 * 10**9, 16 * 10**9) / 8, rng.randbytes(8).hex()
            monkeypatch.setattr("signgate.signer.uuid.uuid4", lambda nonce=nonce: nonce)
            signer = Signer(scheme, key_id=key["id"], secret=secret, clock=lambda now=now: now)
            request = generated(rng, scheme)
            body = base64.b64decode(request["body_base64"])
            try:
                added = signer.sign(request["method"], request["url"], body, request["headers"])
            except ConfigurationError:
                added = None
            expected.append(added)
            cases.append(
                {"scheme": scheme.name, "key": key, "now": now, "nonce": nonce, "request": request}
            )
    for case, ours, theirs in zip(cases, node(SIGN_EACH, cases, COVERED), expected, strict=True):
        assert ours == theirs if theirs else str(ours).startswith("Cannot sign: "), case
    assert expected.count(None) < len(expected) / 20


@pytest.mark.full
def test_bad_input_is_named_and_the_secret_is_not():
    program = """
    const { createSigner } = await import("./picky.mjs");
    const good = { keyId: "k", secret: "c2VjcmV0" }, url = "https://a.test/?id=1";
    const attempts = [
      () => createSigner({ keyId: "k" }),
      () => createSigner({ keyId: "k", secret: "hush!" }),
      () => createSigner({ ...good, keyId: "a b" }),
      () => createSigner(good).sign({ url, body: { a: 1 } }),
      () => createSigner(good).sign({ url }),
      () => createSigner(good).sign({ url, headers: { "X-Tenant": "é" } }),
      async () => { throw new Error(JSON.stringify(createSigner(good))); },
    ];
    const said = await Promise.all(attempts.map(async (one) => one()).map((one) => one.catch(String)));
    console.log(JSON.stringify(said));
    """
    assert [one.removeprefix("Error: Cannot sign: ") for one in node(program, 0, VARIED)] == [
        "the secret must be a string, and not empty.",
        "this scheme needs a secret in base64.",
        "the key id must be 1 to 128 ASCII characters, with no space or comma.",
        "the body must be a string or bytes. For a form or a Blob, use signer.fetch.",
        "the x-tenant header is missing.",
        "the x-tenant header must be printable ASCII.",
        "Error: {}",
    ]


@pytest.mark.full
@pytest.mark.parametrize("name", ["rfc9421", "fwallet"])
def test_through_a_real_server(name, tmp_path):
    program = """
    const { createSigner } = await import(`./${input.name}.mjs`);
    const signer = createSigner(input.key), form = new FormData();
    form.append("file", new Blob(["one\\ntwo"]), "a.txt");
    const once = { method: "patch", headers: { "Idempotency-Key": "a" }, body: "é" };
    const answers = [
      await signer.fetch(`${input.url}/a b/é|^[]?z=it's é&a=1&a=~*#part`),
      await signer.fetch(`${input.url}/a?`, { method: "POST" }),
      await signer.fetch(`${input.url}/a`, { method: "POST", body: new URLSearchParams({ a: "b c" }) }),
      await signer.fetch(new Request(`${input.url}/api/v1/uploads/image`, { method: "POST", body: form })),
      await signer.fetch(`${input.url}/a`, once),
      await signer.fetch(`${input.url}/a`, once),
      await signer.fetch(`${input.url}/redirect?to=/health`, { method: "POST" }),
      await createSigner({ ...input.key, secret: "wrong" }).fetch(`${input.url}/a`),
    ];
    console.log(JSON.stringify(answers.map((one) => [one.status, one.headers.has("idempotent-replayed")])));
    """
    server = AppServer(tmp_path, "tests.support.apps:listed_shop", scheme=name)
    server.env["SIGNGATE_AUTHORITIES"] = f"127.0.0.1:{server.port}"
    with server:
        given = {"name": name, "url": server.url, "key": {"keyId": KEY.id, "secret": KEY.secret}}
        answers = node(program, given, [EVERY[name]])
    assert answers == [[200, False]] * 5 + [[200, True], [307, False], [401, False]]
