"""Requests that the senders' own code signed or validated, each also altered."""

import base64
import json
import re
from functools import cache
from pathlib import Path

import pytest

from signgate import Key
from signgate.explain import explain
from signgate.schemes.common.authorities import with_authorities
from signgate.schemes.common.format import wire_format
from signgate.schemes.presets import PRESET_NAMES, preset
from tests.schemes.senders import example, private_key
from tests.support.calls import Call, Guarded

HOST = "api.example.com"
VECTORS = [
    json.loads(line)
    for line in (Path(__file__).parents[1] / "data/format-vectors.jsonl").read_text().splitlines()
]
each_vector = pytest.mark.parametrize(
    "vector", VECTORS, ids=[f"{number}-{one['format']}" for number, one in enumerate(VECTORS, 1)]
)
WITH_A_TARGET = {"hubspot", "aws-sigv4", "draft-cavage", "kong", "apisix", "rfc9421", "oauth1"}
WITH_A_TARGET |= {"azure-communication", "coinbase-exchange", "okx"}
WITH_A_URL = {"twilio", "square"}
WITH_A_QUERY = {"binance", "bybit", "shopify-app-proxy"}
# What stands in for a change to the body, where the body as a whole is not signed.
SIGNED_IN_BODY = {"mailgun": (b"5fec", b"5fed"), "adyen-standard": (b"1130", b"1131")}


@cache
def scheme_of(format_name):
    name = re.sub(r"(?<=rfc9421)-.*|-(form|json|v3|v1a|presigned)$", "", format_name)
    return with_authorities(preset(name) if name in PRESET_NAMES else example(name), [HOST])


def key_of(vector):
    held = {"secret": vector["secret"], "public_key": vector.get("public_key")}
    return Key(vector["key_id"] or "endpoint", account_id="acc_1", **held)


def call_of(vector):
    target = vector["url"].removeprefix(f"https://{HOST}")
    body = base64.b64decode(vector["body_b64"])
    return Call(vector["method"], target, body, dict(vector["headers"]))


def guarded(vector, key):
    api = Guarded(scheme_of(vector["format"]), keys=[key])
    api.clock.advance(vector["now"] - api.clock())
    return api


def alterations(name, call):
    path, mark, query = call.target.partition("?")
    if name in WITH_A_TARGET:
        yield call.but(method="PUT")
    if name in WITH_A_TARGET | WITH_A_URL:
        yield call.but(target=f"{path}x{mark}{query}")
    if name in WITH_A_TARGET | WITH_A_URL | WITH_A_QUERY:
        yield call.but(target=f"{path}?z=1{'&' * bool(query)}{query}")
    if name in SIGNED_IN_BODY:
        yield call.but(body=call.body.replace(*SIGNED_IN_BODY[name]))
    elif name != "shopify-app-proxy":
        yield call.but(body=call.body + b" ")
        if call.body:
            yield call.but(body=b"")

    # Each timestamp, wherever it travels, and each signature.
    earlier = r"(?<=17977054)\d|(?<=T1837)\d|(?<=18:37:)\d"
    signatures = r"[0-9a-f](?=[0-9a-f]{63}\b)|[A-Za-z0-9](?=[\w+/]{12}(=|%3D))|(?<=^MEYCIQ....)."
    for pattern in (earlier, signatures):
        other = lambda text, p=pattern: re.sub(p, lambda m: "01"[m[0] == "0"], text)  # noqa: E731
        changed = call.but(
            target=other(call.target),
            headers={name: other(value) for name, value in call.headers.items()},
            body=other(call.body.decode()).encode(),
        )
        assert changed != call or pattern == earlier
        if changed != call:
            yield changed


def test_none_is_missing():
    assert len(VECTORS) == 69


@each_vector
async def test_it_verifies_until_it_is_stale_and_no_alteration_of_it_does(vector):
    api, call = guarded(vector, key_of(vector)), call_of(vector)
    for altered in alterations(api.scheme.name, call):
        assert (await api.send(altered)).status == 401, altered
    assert not api.runs
    assert (await api.send(call)).status == 200
    assert api.runs[0].signature_verified

    api.clock.advance(
        3700 + api.scheme.retry_period * ("timestamp" in wire_format(api.scheme).signed)
    )
    late = await api.send(call)
    if "timestamp" in wire_format(api.scheme).signed:
        assert (late.status, late.code) == (401, "stale_request")
    else:
        assert late.status == 200


@each_vector
async def test_another_key_does_not_verify_it(vector):
    if vector["secret"]:
        other = Key(vector["key_id"] or "endpoint", "00" * 32)
    else:
        kind = "ecdsa-p256-sha256" if vector["format"] == "sendgrid" else "ed25519"
        other = Key(vector["key_id"] or "endpoint", public_key=private_key(kind).public.pem)
    assert (await guarded(vector, other).send(call_of(vector))).status == 401


@each_vector
def test_explain_agrees(vector):
    scheme, call = scheme_of(vector["format"]), call_of(vector)
    options = {"scheme": scheme, "key": key_of(vector)}
    assert explain(call.raw(), **options).mistake is None
    assert explain(next(alterations(scheme.name, call)).raw(), **options).mistake is not None
