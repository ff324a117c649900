import base64
import hashlib
import hmac
import json
import subprocess
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
import requests
from http_message_signatures import (
    HTTPMessageSigner,
    HTTPMessageVerifier,
    HTTPSignatureKeyResolver,
    algorithms,
)

from signgate import ConfigurationError, Key, Rfc9421
from tests.schemes.senders import Sender
from tests.support.calls import KEY, NOW, Call, Guarded, signed

FULL = ("@method", "@authority", "@path", "@query", "content-digest")


class Secrets(HTTPSignatureKeyResolver):
    def resolve_private_key(self, key_id):
        return KEY.secret.encode()

    resolve_public_key = resolve_private_key


PEER = {"signature_algorithm": algorithms.HMAC_SHA256, "key_resolver": Secrets()}


def from_peer(
    covered=FULL,
    method="POST",
    host="api.test",
    body=b"{}",
    digest="sha256",
    headers=None,
    **options,
):
    hashed = base64.b64encode(hashlib.new(digest, body).digest()).decode()
    headers = {
        "Host": host,
        "Content-Digest": f"{digest[:3]}-{digest[3:]}=:{hashed}:",
        **(headers or {}),
    }
    request = requests.Request(method, f"https://{host}/a%20b?x=1", headers, data=body).prepare()
    if "content-digest" not in covered:
        del request.headers["Content-Digest"]
    options = {
        "created": datetime.fromtimestamp(NOW, UTC),
        "use_existing_digest": "content-digest" in covered,
    } | options
    HTTPMessageSigner(**PEER).sign(request, key_id=KEY.id, covered_component_ids=covered, **options)
    return Call(method, "/a%20b?x=1", body, dict(request.headers))


@pytest.fixture
def api():
    return Guarded(
        "rfc9421", authorities=["api.test"], keys=[replace(KEY, scopes=["platform:admin"])]
    )


async def test_the_rfcs_own_example():
    """RFC 9421, appendix B.2.5."""
    secret = (
        "uzvJfB4u3N0Jy4T7NZ75MDVcr8zSTInedJtkgcu46YW4XByzNJjxBdtjUkdJPBtbmHhIDi6pcl8jsasjlTMtDQ=="
    )
    headers = {
        "Host": "example.com",
        "Date": "Tue, 20 Apr 2021 02:07:55 GMT",
        "Content-Type": "application/json",
        "Signature-Input": 'sig-b25=("date" "@authority" "content-type");created=1618884473;keyid="test-shared-secret"',
        "Signature": "sig-b25=:pxcQw6G3AjtMBQjwo8XzkZf/bws5LelbaMk5rGIGtE8=:",
    }
    call = Call("POST", "/foo?param=Value&Pet=dog", b'{"hello": "world"}', headers)
    strict = Rfc9421(authorities=["example.com"], secret_encoding="base64")
    policy = {"covered": ["date", "@authority", "content-type"], "require_digest": False}
    with pytest.raises(ConfigurationError, match="covered: leaves out method, path"):
        strict.replace(**policy)
    relaxed = strict.replace(**policy, unsigned=["method", "path"])
    options = {"keys": [Key("test-shared-secret", secret)], "clock": lambda: 1618884473}
    assert (
        "must cover @method, @path, @query" in (await Guarded(strict, **options).send(call)).message
    )
    assert (
        await Guarded(relaxed, **options).send(call.with_header("Content-Type", "text/html"))
    ).status == 401
    assert (await Guarded(relaxed, **options).send(call)).status == 200


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"digest": "sha512"},
        {"covered": ("@method", "@target-uri", "content-digest")},
        {
            "covered": ("@method", "@authority", "@request-target", "@scheme", "content-digest"),
            "include_alg": False,
        },
    ],
)
async def test_the_python_peer(api, options):
    call = from_peer(**options)
    for changed in (
        call.but(method="PUT"),
        call.but(target="/a%20b?x=2"),
        call.but(target="/a?x=1"),
        call.but(body=b"[]"),
        call.but(body=b""),
    ):
        assert (await api.send(changed)).status == 401
    assert (await api.send(call, scheme="http")).status == 200
    assert (await api.send(call)).code == "replayed_request"


def test_the_python_peer_accepts_our_signer():
    call = signed("rfc9421", "POST", "/a?b=c", b"{}")
    request = requests.Request(
        "POST", "https://api.test/a?b=c", call.headers, data=call.body
    ).prepare()
    assert HTTPMessageVerifier(**PEER).verify(request)[0].parameters["keyid"] == KEY.id


@pytest.mark.parametrize("left_out", FULL)
async def test_the_server_decides_what_must_be_covered(api, left_out):
    answer = await api.send(from_peer([one for one in FULL if one != left_out]))
    assert f"must cover {left_out}" in answer.message


@pytest.mark.parametrize("name", ["on-behalf-of", "idempotency-key"])
async def test_optional_headers_must_be_covered_when_sent(api, name):
    assert f"must cover {name}" in (await api.send(from_peer(headers={name: "acc_2"}))).message
    assert (await api.send(from_peer((*FULL, name), headers={name: "acc_2"}))).status == 200
    assert "acc_2" in (api.runs[0].account_id, api.runs[0].idempotency_key)


async def test_a_signature_for_another_host_is_refused(api):
    call = from_peer(host="other.test")
    assert "not an authority" in (await api.send(call)).message
    assert (await api.send(call.with_header("Host", "api.test"))).code == "bad_signature"


async def test_created_expires_and_nonce(api):
    def at(offset):
        return datetime.fromtimestamp(NOW + offset, UTC)

    assert (await api.send(from_peer(created=at(-301)))).code == "stale_request"
    assert (await api.send(from_peer(created=at(-9), expires=at(-1)))).code == "stale_request"
    assert (await api.send(from_peer(created=at(-301), expires=at(999)))).code == "stale_request"
    reads = [from_peer(method="GET"), from_peer(method="GET")]
    reads += [from_peer(method="GET", nonce="n", created=at(offset)) for offset in (0, 1)]
    assert [(await api.send(call)).status for call in reads] == [200, 200, 200, 401]
    strict = Guarded(Rfc9421(authorities=["api.test"], require_nonce=True))
    assert "needs nonce" in (await strict.send(from_peer())).message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("hmac-sha256", "ed25519", "algorithm"),
        ("created", "made", "created"),
        ('keyid="ak_live_1"', "keyid=1", "keyid"),
        ('"@path"', '"@path" "@path"', "once"),
        ('"@path"', '"@path";req', "parameters"),
        ('"@path"', '"@status"', "may cover only"),
        ('"@path"', '"@path" "date"', "date header is missing"),
        ("pyhms=", "a=(), pyhms=", "exactly one"),
        ("pyhms=", "other=", "labelled other"),
        (")", "", "structured-field"),
        (";alg", ';expires="soon";alg', "whole Unix seconds"),
        ('"@path"', '"@path" 1', "may cover only"),
        ('"@path"', " ".join(f'"h{n}"' for n in range(33)), "at most 32"),
        ("ak_live_1", "k" * 129, "keyid as a string of up to 128"),
        ("pyhms=", "pyhms=" + " " * 4096, "too long"),
    ],
)
async def test_malformed_input(api, old, new, cause):
    call = from_peer()
    answer = await api.send(
        call.with_header("Signature-Input", call.headers["Signature-Input"].replace(old, new))
    )
    assert answer.status == 401
    assert cause in answer.message


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("Signature-Input", "pyhms=1", "no list of components"),
        ("Signature", "pyhms=1", "no bytes"),
        ("Content-Digest", "sha-256=1", "needs sha-256"),
        ("Content-Digest", "sha-256=::", "needs sha-256"),
    ],
)
async def test_a_value_of_the_wrong_type(api, name, value, cause):
    assert cause in (await api.send(from_peer().with_header(name, value))).message


@pytest.mark.parametrize("name", ["Host", "Content-Digest", "On-Behalf-Of", "Idempotency-Key"])
async def test_a_header_that_decides_something_must_come_once(api, name):
    call = from_peer().but(extra_lines=[(name, "a"), (name, "b")])
    assert "more than once" in (await api.send(call)).message


async def test_a_signature_that_has_yet_to_expire(api):
    assert (await api.send(from_peer(expires=datetime.fromtimestamp(NOW, UTC)))).status == 200


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"covered": ["@metod"]}, "^covered: the"),
        ({"authorities": ["https://a"]}, "^authorities"),
        ({"window": 0}, "^window"),
    ],
)
def test_a_mistake_in_the_policy_is_reported_by_field(fields, cause):
    with pytest.raises(ConfigurationError, match=cause):
        Rfc9421(**fields)


async def test_a_label_picks_one_of_several_signatures():
    api = Guarded(Rfc9421(authorities=["api.test"], label="pyhms"))
    by_a_proxy = [
        ("Signature-Input", 'proxy=();created=1;keyid="p"'),
        ("Signature", "proxy=:AA==:"),
    ]
    assert (await api.send(from_peer().but(extra_lines=by_a_proxy))).status == 200
    assert (await api.call()).status == 200
    assert "labelled pyhms" in (await api.send(Call(headers=dict(by_a_proxy)))).message


def written_out(components, target="/x", headers=None):
    """Signed over exactly these values, whatever the request says."""
    listed = " ".join(f'"{name}"' for name in components)
    parameters = f'({listed});created={NOW};keyid="{KEY.id}"'
    lines = [f'"{name}": {value}' for name, value in components.items()]
    base = "\n".join([*lines, f'"@signature-params": {parameters}'])
    signature = base64.b64encode(hmac.digest(KEY.secret.encode(), base.encode(), "sha256"))
    signing = {"Signature-Input": f"a={parameters}", "Signature": f"a=:{signature.decode()}:"}
    return Call("GET", target, headers=(headers or {}) | signing)


@pytest.mark.parametrize(
    ("components", "host", "status"),
    [
        ({"@target-uri": "https://api.test/x?"}, "api.test", 200),
        ({"@target-uri": "https://api.test:443/x"}, "api.test:443", 200),
        ({"@target-uri": "https://api.test/x"}, "api.test:443", 200),
        ({"@target-uri": "https://API.test/x"}, "API.test", 200),
        ({"@authority": "api.test:80", "@request-target": "/x"}, "api.test:80", 200),
        ({"@authority": "api.test", "@request-target": "/x?"}, "api.test:80", 200),
        ({"@target-uri": "https://api.test/x", "x-note": "a\tb"}, "api.test", 200),
        ({"@target-uri": "https://api.test:8443/x"}, "api.test:8443", 401),
        ({"@target-uri": "http://api.test/x"}, "api.test", 401),
    ],
)
async def test_the_spellings_that_honest_signers_use(api, components, host, status):
    call = written_out({"@method": "GET", **components}, headers={"Host": host, "X-Note": "a\tb"})
    assert (await api.send(call.but(target="/x?a"))).status == 401
    assert (await api.send(call)).status == status


async def test_a_covered_field_cannot_start_a_line(api):
    components = {"@method": "GET", "@target-uri": "https://api.test/x", "x-note": "a\nb"}
    call = written_out(components, headers={"X-Note": "a\nb"})
    assert "control character" in (await api.send(call)).message


async def test_a_401_says_what_to_sign(api):
    assert (await api.send(Call())).headers["accept-signature"] == (
        'sig=("@method" "@authority" "@path" "@query" "content-digest");created'
    )


def test_strangers_cannot_grow_the_cache_of_component_lists():
    one = Sender("rfc9421")
    for number in range(300):
        components = {"@method": "GET", "@target-uri": "", f"h{number}": ""}
        assert not one.accepts(written_out(components))
    assert one.wire._coverage.cache_info().currsize == 256


@pytest.mark.full
async def test_the_npm_peer(api):
    Path("package.json").write_text("{}")
    subprocess.run(
        ["npm", "install", "--silent", "--ignore-scripts", "http-message-signatures@1"], check=True
    )
    script = """
        const { httpbis, createSigner } = require("http-message-signatures");
        const [secret, id, now, fields] = JSON.parse(process.argv[1]);
        const digest = require("crypto").createHash("sha256").update("{}").digest("base64");
        const message = { method: "POST", url: "https://api.test/a?x=1", headers: { "content-digest": `sha-256=:${digest}:` } };
        const key = createSigner(Buffer.from(secret), "hmac-sha256", id);
        httpbis.signMessage({ key, fields, paramValues: { created: new Date(now * 1000) } }, message)
            .then((signed) => console.log(JSON.stringify(signed.headers)));
    """
    headers = json.loads(
        subprocess.check_output(["node", "-e", script, json.dumps([KEY.secret, KEY.id, NOW, FULL])])
    )
    assert (await api.send(Call("POST", "/a?x=2", b"{}", headers))).code == "bad_signature"
    assert (await api.send(Call("POST", "/a?x=1", b"{}", headers))).status == 200
