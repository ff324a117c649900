"""Schemes as data, and several schemes in one app."""

import base64
import hashlib
import hmac
import json
from dataclasses import replace
from pathlib import Path

import pytest

from signgate import ConfigurationError, Key, Scheme, preset
from signgate.explain import explain
from tests.support.calls import KEY, NOW, Call, Guarded
from tests.support.servers import ROOT

LEDGER, EXCHANGE = (ROOT / "examples/schemes" / name for name in ("ledger.toml", "exchange.toml"))
HOUSE = {
    "name": "house",
    "headers": {"Authorization": "HMAC {key_id}:{signature}", "Date": "{timestamp}"},
    "signed": ["method", "path_and_query", "timestamp", "body_hash"],
    "timestamp_format": "http_date",
    "encoding": "base64url",
}


async def test_the_ledger_example_against_a_signer_written_apart():
    lines = [
        "POST",
        "/a",
        "x=1&y=2",
        "2026-09-21T16:13:20+02:00",
        "n1",
        "text/plain",
        hashlib.sha512(b"hi").hexdigest(),
    ]
    mac = base64.b64encode(
        hmac.digest(KEY.secret.encode(), "\n".join(lines).encode(), "sha512")
    ).decode()
    header = f"Ledger mac={mac},nonce=n1, id={KEY.id}, ts={lines[3]}"
    call = Call(
        "POST", "/a?y=2&x=1", b"hi", {"Authorization": header, "Content-Type": "text/plain"}
    )
    api = Guarded(LEDGER)
    assert (await api.send(call.with_header("Content-Type", "text/html"))).json[
        "reason"
    ] == "SIGNATURE_MISMATCH"
    assert (await api.send(call)).status == 200
    assert (await api.send(call)).json["reason"] == "replayed_request"


async def test_the_exchange_example_against_a_signer_written_apart():
    mac = hmac.new(KEY.secret.encode(), b"%d123POST/orders?a=1{}" % NOW, "sha384").hexdigest()
    call = Call(
        "POST",
        "/orders?a=1",
        b"{}",
        {"Access-Key": KEY.id, "Access-Time": f"{NOW}123", "Access-Sign": mac},
    )
    api = Guarded(str(EXCHANGE))
    assert (await api.send(call.but(body=b"[]"))).status == 401
    assert (await api.send(call)).status == 200


@pytest.mark.parametrize("scheme", [LEDGER, EXCHANGE, Scheme(**HOUSE)])
async def test_a_defined_scheme_gets_the_signer_and_explain(scheme):
    api = Guarded(scheme)
    assert (await api.call("POST", "/a?b=c", b"{}")).status == 200
    assert (
        explain(api.sign("POST").but(body=b"{}").raw(), scheme=scheme, key=KEY).mistake
        == "empty_body"
    )


def test_and_the_commands(cli):
    created = json.loads(cli("keys", "create", "--scheme", EXCHANGE, "--json").stdout)
    assert (created["id"][:3], created["scheme"]) == ("ex_", "exchange")


async def test_another_brand_with_on_behalf_of_signed():
    Path("acme.toml").write_bytes(
        'extends = "fulkruma"\r\nname = "acme"\r\nbrand = "Acme"\r\n'
        'signed = ["method", "path_and_query", "timestamp", "body_hash", "on_behalf_of", "idempotency_key?"]'.encode(
            "utf-8-sig"
        )
    )
    api = Guarded("acme.toml", keys=[replace(KEY, scopes=["acme:platform:admin"])])
    call = api.sign(on_behalf_of="acc_2")
    assert call.headers["Authorization"].startswith("Acme-HMAC-SHA256 ")
    assert (await api.send(call)).status == 200
    assert (
        await api.send(call.with_header("X-Acme-On-Behalf-Of", "acc_3"))
    ).code == "invalid_signature"


@pytest.mark.parametrize("part", ["timestamp", "nonce", "method", "path", "body"])
def test_leaving_a_part_unsigned_must_be_on_purpose(part):
    signed = [
        one for one in ("timestamp", "nonce", "method", "path", "query", "body") if one != part
    ]
    definition = HOUSE | {"signed": signed, "headers": HOUSE["headers"] | {"Nonce": "{nonce}"}}
    with pytest.raises(ConfigurationError, match=f"signed: leaves out {part}"):
        Scheme(**definition)
    assert Scheme(**definition, unsigned=[part]).unsigned == (part,)


async def test_an_unsigned_nonce_does_not_identify_a_request():
    scheme = Scheme(
        **HOUSE | {"headers": HOUSE["headers"] | {"Nonce": "{nonce}"}, "unsigned": ["nonce"]}
    )
    api = Guarded(scheme)
    call = api.sign("POST")
    await api.send(call)
    assert (await api.send(call.with_header("Nonce", "other"))).code == "replayed_request"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"algorithm": "md5"}, "^algorithm: .*'sha256'"),
        ({"window": 0}, "^window"),
        ({"signed": "method"}, "^signed: must be a list"),
        ({"signed": ["methd"]}, "^signed: .*Did you mean 'method'"),
        ({"signed": ["nonce"]}, "^signed: nonce is signed, but no header"),
        ({"signed": ["method", "path", "timestamp", "body"]}, 'query = "unsigned"'),
        ({"signed": [*HOUSE["signed"], "header:A?", "header:B?"]}, "^signed: only one part"),
        ({"headers": {"Date": "{timestamp}"}}, "^headers: no header carries"),
        ({"headers": {"A": "{key_id}{signature}"}}, "^headers: A: name each field once"),
        ({"headers": {"A": "{sig}"}}, "^headers: A: the field 'sig'"),
        ({"headers": {"A B": "{signature}"}}, "not a header name"),
        ({"codes": {"bad_sig": "X"}}, "^codes: .*bad_signature"),
        ({"statuses": {"bad_signature": 200}}, "^statuses.bad_signature"),
        ({"error_body": '{"a": $code}'}, "^error_body"),
        ({"signed": [*HOUSE["signed"], "header:Date"]}, "^signed: names a header that carries"),
        ({"signed": [*HOUSE["signed"], "header:a b"]}, "^signed: 'a b' is not a header name"),
        ({"signed": [*HOUSE["signed"], "body?"]}, "^signed: the body is signed even when empty"),
        ({"headers": {"A": "H {key_id}:{timestamp}:{signature}"}}, "^headers: a value holds"),
        ({"name": "a b"}, "^name"),
        ({"rate_limit": "fast"}, "^rate_limit"),
        ({"signed": []}, "^signed: needs at least one"),
        ({"signed": [*HOUSE["signed"], "body", "body"]}, "body at most once"),
        ({"signed": [*HOUSE["signed"], "cookie:a"]}, "'cookie:a' is unknown"),
        ({"signed": [*HOUSE["signed"], "text:"]}, "'text:' is unknown"),
        ({"separator": "\0"}, "^separator"),
        ({"headers": {"A": "{signature}", "B": "{signature}"}}, "in more than one header"),
        ({"headers": {"A": "{signature}", "a": "{key_id}"}}, "named twice"),
        ({"headers": {"A": "{signature} {actor_id}"}}, "a header of its own"),
        ({"headers": {"A": "v1"}}, "names no field"),
        ({"headers": {"A": "{signature} {signature}"}}, "name each field once"),
        *(({"headers": {"A": "{signature}" + text}}, "stray brace") for text in "{}é\n"),
        ({"key_prefix": "a b"}, "^key_prefix"),
        ({"self": 1}, "'self' is unknown"),
        ({"colour": "red"}, "'colour' is unknown"),
    ],
)
def test_a_mistake_is_reported_by_field(change, cause):
    with pytest.raises(ConfigurationError, match=cause):
        Scheme(**HOUSE).replace(**change)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("name = ", "line 1|end of document"), ('name = "a"', "headers: is required")],
)
def test_a_mistake_in_a_file_names_the_file(text, cause):
    Path("house.toml").write_text(text)
    with pytest.raises(ConfigurationError, match=f"^house.toml: .*({cause})"):
        Guarded("house.toml")


def bound(scheme, **fields):
    return replace(KEY, id=f"{scheme}_key", scheme=scheme, **fields)


async def test_schemes_that_look_alike_are_told_apart_by_the_key():
    names = ["vaults", "fluxa", "ripllo", "fwallet"]
    api = Guarded(
        names, keys=[*map(bound, names), Key("bearer", "token", mode="secret", scheme="fwallet")]
    )
    for name in names:
        for key_name in names:
            answer = await api.call(scheme=name, target="/a?b=c", key=bound(key_name))
            assert answer.status == (200 if name == key_name else 401)
    assert [run.scheme for run in api.runs] == names
    late = {"clock": lambda: NOW - 100}
    assert (await api.call(scheme="fluxa", key=bound("fluxa"), **late)).status == 200
    assert (await api.call(scheme="vaults", key=bound("vaults"), **late)).code == "stale_request"
    assert (await api.send(Call(headers={"X-API-Key": "token"}))).status == 200
    forged = api.sign(scheme="ripllo", key=Key("ripllo_key", "wrong"))
    assert (await api.send(forged.with_header("X-API-Key", "token"))).code == "BAD_SIGNATURE"


async def test_a_signature_is_never_accepted_under_a_weaker_recipe():
    api = Guarded(["fulkruma", "ripllo"], keys=[bound("fulkruma")])
    headers = api.sign(scheme="fulkruma", key=bound("fulkruma")).headers
    relabelled = {
        n.replace("Fulkruma", "Ripllo"): v.replace("Fulkruma", "Ripllo") for n, v in headers.items()
    }
    assert (await api.send(Call(target="/items?all=1", headers=relabelled))).code == "INVALID_KEY"


async def test_with_several_schemes_every_key_and_scheme_must_be_distinct():
    class Source:
        async def get(self, key_id):
            return KEY

    with pytest.raises(ConfigurationError, match="needs scheme="):
        Guarded(["vaults", "fluxa"])
    with pytest.raises(ConfigurationError, match="two different schemes"):
        Guarded(["fluxa", preset("fluxa").replace(query="unsigned")])
    assert (await Guarded(["vaults", "fluxa"], keys=Source()).call(scheme="vaults")).status == 401


async def test_schemes_by_route():
    api = Guarded(
        scheme_routes={"/webhooks/stripe": "stripe"},
        keys=[bound("fluxa"), bound("stripe", secret="whsec_1")],
    )
    statuses = [
        (await api.call("POST", target, scheme=name, key=key)).status
        for target in ("/items", "/webhooks/stripe")
        for name, key in (("fluxa", bound("fluxa")), ("stripe", bound("stripe", secret="whsec_1")))
    ]
    assert statuses == [200, 401, 401, 200]
    assert (
        await api.call("POST", "/webhooks/stripe", scheme="stripe", key=bound("fluxa"))
    ).status == 401


async def test_bytes_cannot_move_into_a_timestamp_or_a_nonce():
    run_together = Scheme(
        name="flat",
        headers={"K": "{key_id}", "T": "{timestamp}", "N": "{nonce}", "S": "{signature}"},
        signed=["method", "path_and_query", "timestamp", "body", "nonce"],
        separator="",
    )
    api = Guarded(run_together)
    call = api.sign("DELETE", "/orders/100", b"memo=x")
    assert (await api.send(call.but(target="/orders/1").with_header("T", f"00{NOW}"))).status == 401
    assert (await api.send(call)).status == 200
    shifted = call.but(body=b"memo=").with_header("N", "x" + call.headers["N"])
    assert (await api.send(shifted)).code == "replayed_request"


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("Date", "Mon, 21 Sep 2026 14:13:20 +0000", "an HTTP date"),
        ("Authorization", "HMAC ak_live_1", "is malformed"),
        ("Tenant", "a\0b", "control character"),
    ],
)
async def test_a_defined_scheme_names_what_is_malformed(name, value, cause):
    api = Guarded(Scheme(**HOUSE).replace(signed=[*HOUSE["signed"], "header:Tenant"]))
    assert cause in (await api.send(api.sign().with_header(name, value))).message


async def test_a_body_hash_and_an_idempotency_header_of_its_own():
    headers = HOUSE["headers"] | {"Digest": "{body_hash}", "Retry-Token": "{idempotency_key}"}
    api = Guarded(Scheme(**HOUSE | {"headers": headers, "body_hash_algorithm": "sha512"}))
    call = api.sign("POST", headers={"Retry-Token": "a"})
    assert base64.urlsafe_b64decode(call.headers["Digest"] + "==") == hashlib.sha512().digest()
    await api.send(call)
    assert api.runs[0].idempotency_key == "a"
