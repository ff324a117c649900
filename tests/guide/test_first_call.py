"""The programs that open a guide, run as a partner would run them."""

import hashlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from fastapi import FastAPI, Request

from signgate import Key, Settings, SignatureMiddleware
from signgate.guide.page import page
from tests.guide.schemes import EVERY, HEADERS, USUAL, house, rfc9421
from tests.support.servers import AppServer

SECRET = "sk_é$'x"
PLAIN = [
    house("no-separator", ['text:say "v1"\n', *USUAL], separator="", algorithm="sha512"),
    house("odd-separator", ["host", *USUAL], separator="'\\`😀{x}", timestamp_format="unix_ms"),
    house("quoted", headers=HEADERS | {"X-Mac": 'mac="{signature}"'}, encoding="base64url"),
    rfc9421("tagged", tag="payments", label="a", covered=["@path", "content-digest", "@method"]),
]
NAMES = "rfc9421 fulkruma ripllo plugipay fwallet vaults fluxa okx"
SCHEMES = {one.name: one for one in (*map(EVERY.get, NAMES.split()), *PLAIN)}
CALLS = [
    ("POST", "/v1/caf%C3%A9?b=x%20y&a=2&a=10&B=~*", '{"note": "é 😀"}'),
    ("get", "/v1/orders", ""),
    ("DELETE", "/v1/orders/7?empty=", ""),
]


def programs(scheme):
    return dict(re.findall(r"^```(python|js)\n(.*?)^```", page(scheme, Settings()), re.M | re.S))


def every_scheme():
    app = FastAPI()

    @app.api_route("/{path:path}", methods=["GET", "POST", "DELETE"])
    async def echo(request: Request):
        return [request.auth.key_id, hashlib.sha256(await request.body()).hexdigest()]

    return SignatureMiddleware(
        app,
        protect={f"/{name}/*": scheme for name, scheme in SCHEMES.items()},
        keys=[Key(name, SECRET, "acc_1", scheme=name) for name in SCHEMES],
        require_idempotency_key=["POST /*"],
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = AppServer(tmp_path_factory.mktemp("api"), f"{__name__}:every_scheme")
    server.env["SIGNGATE_AUTHORITIES"] = f"127.0.0.1:{server.port}"
    with server:
        yield server


@pytest.mark.full
@pytest.mark.parametrize("language", ["python", "js"])
@pytest.mark.parametrize("name", SCHEMES)
def test_it_is_accepted_with_the_right_secret_only(server, name, language):
    runner, file = (
        ([sys.executable, "-S"], "call.py") if language == "python" else (["node"], "call.mjs")
    )
    Path(file).write_text(programs(SCHEMES[name])[language])

    def call(method, target, body, secret=SECRET):
        command = [
            *runner,
            file,
            method,
            f"{server.url}/{name}/{language}{target}",
            *filter(None, [body]),
        ]
        printed = subprocess.check_output(
            command, env=os.environ | {"KEY_ID": name, "SECRET": secret}
        )
        return int(printed[:3]), json.loads(printed[4:])

    for method, target, body in CALLS:
        assert call(method, target, body) == (
            200,
            [name, hashlib.sha256(body.encode()).hexdigest()],
        )
    assert call(*CALLS[0], secret="wrong")[0] == 401


@pytest.mark.full
@pytest.mark.parametrize(("language", "runner"), [("python", sys.executable), ("js", "node")])
def test_a_named_operation_is_recorded(server, language, runner):
    file = Path("call.mjs" if language == "js" else "call.py")
    file.write_text(programs(SCHEMES["rfc9421"])[language])
    env = os.environ | {"KEY_ID": "rfc9421", "SECRET": SECRET}
    calls = [[runner, file, "POST", f"{server.url}/rfc9421/a", body, language] for body in "112"]
    assert [subprocess.check_output(one, env=env)[:3] for one in calls] == [b"200", b"200", b"422"]


def test_retries_are_called_safe_only_where_they_are():
    no_key_id = house("one", headers={"X-Time": "{timestamp}", "X-Mac": "{signature}"})
    cases = [(EVERY["rfc9421"], True), (EVERY["rfc9421"], False), (no_key_id, True)]
    pages = [page(scheme, Settings(idempotency=is_on)) for scheme, is_on in cases]
    assert all("call.py" in one for one in pages)
    assert ["fourth argument" in one for one in pages] == [True, False, False]


@pytest.mark.parametrize(
    "scheme",
    [
        *map(EVERY.get, ["stripe", "aws-sigv4", "binance", "markup", "picky", "uri", "hex-secret"]),
        *map(EVERY.get, ["pairs", "decoded", "lower", "message", "named", "json"]),
        *(house("x", [f"text:{one}", *USUAL]) for one in ("'", "\\", "`", "$", "{nonce}", "\r")),
        house(
            "tenants", headers={"X-Time": "{timestamp}", "X-Mac": "{signature}"}, key_id_from="host"
        ),
        rfc9421("braces", tag="{nonce}"),
    ],
    ids=lambda scheme: scheme.name,
)
def test_a_scheme_that_needs_more_has_no_program_rather_than_a_wrong_one(scheme):
    assert programs(scheme) == {}
