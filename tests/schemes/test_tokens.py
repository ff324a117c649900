"""Shared tokens, JWTs, and chains of certificates."""

import base64
import hashlib
import hmac
import json
import logging
import random
from pathlib import Path

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from signgate import ConfigurationError, Key, VerificationError, preset, verify
from signgate.explain import explain
from signgate.keys.asymmetric import generate_private_key
from signgate.keys.key_formats import read_public_key
from signgate.schemes.jwt import chains
from signgate.schemes.jwt.signatures import ALGORITHMS
from signgate.schemes.presets.loading import resolve_scheme
from tests.idempotency.test_true_copies import fates
from tests.schemes.senders import JSON, SECRET, Sender, private_key
from tests.support.calls import NOW, Call, Guarded
from tests.support.certificates import certificate, certificate_pem
from tests.support.servers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:The HMAC key is")

JWT = """
kind = "jwt"
name = "acme"
token_in = "header:Authorization"
token_word = "Bearer"
algorithms = ["HS256", "RS256"]
[claims]
kid = "{key_id}"
iss = ["a", "b"]
aud = "{expect:audience}"
iat = "{timestamp}"
jti = "{nonce}"
sha = "{body_hash}"
"""
CLAIMS = {"iss": "b", "aud": "us", "iat": NOW, "jti": "1", "sha": hashlib.sha256(b"a").hexdigest()}


def defined(text):
    Path("acme.toml").write_text(text)
    return resolve_scheme("acme.toml")


def acme(**changes):
    return defined(JWT).replace(expect={"audience": "us"}, **changes)


def bearing(token):
    return Call("POST", "/a", b"a", {"Authorization": f"Bearer {token}"})


def token(key=SECRET, algorithm="HS256", header=None, **changes):
    claims = {name: value for name, value in (CLAIMS | changes).items() if value is not None}
    payload = json.dumps(claims).encode()
    return jwt.api_jws.encode(payload, key, algorithm, {"kid": "key_1"} | (header or {}))


def segment(value):
    raw = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


async def test_every_event_has_the_same_token(caplog):
    caplog.set_level(logging.INFO)
    one = Sender("gitlab-token")
    api, call = one.guarded(), one.sign(body=b"1")
    others = [
        call.but(body=b"2"),
        call.but(target="/a?b"),
        call.with_header("Idempotency-Key", "2"),
    ]
    assert await fates(api, call, *others, call, *others) == ["ran"] * 4 + ["copy"] * 4
    assert {run.signature_verified for run in api.runs} == {False}
    for wrong in (
        SECRET[:-1],
        SECRET + "0",
        SECRET.upper(),
        hashlib.sha256(SECRET.encode()).hexdigest(),
    ):
        answer = await api.send(call.with_header("X-Gitlab-Token", wrong))
        assert answer.code == "bad_signature"
    assert (await api.send(call.but(extra_lines=[("X-Gitlab-Token", SECRET)]))).status == 401
    assert (await api.send(call.with_header("X-Gitlab-Token", " "))).code == "missing_auth"
    assert SECRET[:-1] not in caplog.text


@pytest.mark.parametrize(
    ("value", "code"),
    [
        ("Basic dXPDqXI6cDp3", None),
        ("basic  dXPDqXI6cDp3", None),
        ("Basic dXPDqXI6", "bad_signature"),
        ("Basic b3RoZXI6cDp3", "bad_signature"),
        ("Basic usér:p:w", "missing_auth"),
        ("Bearer dXPDqXI6cDp3", "missing_auth"),
        ("Basic", "missing_auth"),
        (None, "missing_auth"),
    ],
)
async def test_basic_authentication(value, code):
    api = Guarded("postmark", keys=[Key("postmark", "usér:p:w")])
    answer = await api.send(Call("POST", "/a", b"{}").with_header("Authorization", value))
    assert (answer.status == 200 and code is None) or answer.code == code
    assert answer.headers.get("www-authenticate") == (code and 'Basic realm="postmark"')


def test_a_token_of_ones_own_is_explained():
    one = Sender(
        defined('kind="token"\nname="a"\ntoken_in="header:Authorization"\ntoken_word="Key"')
    )
    call = one.deliver()
    assert call.headers["Authorization"] == f"Key {SECRET}"
    found = [
        str(explain(call.raw(), scheme=one.scheme, key=Key("a", s))) for s in (SECRET, "other")
    ]
    assert found == ["The token is correct.", "The token is not the key's secret."]


@pytest.mark.parametrize("name", sorted(ALGORITHMS.keys() - {"Ed25519"}))
async def test_each_algorithm_both_ways_with_pyjwt(name):
    one = Sender(acme(algorithms=[name]))
    key = one.credential.get("secret") or one.credential["private_key"].native
    api, call = one.guarded(), bearing(token(key, name))
    assert [(await api.send(call)).status for _ in range(2)] == [200, 401]
    assert (api.runs[0].key_id, api.runs[0].signature_verified) == ("key_1", True)
    ours = one.sign(body=b"a").headers["Authorization"].removeprefix("Bearer ")
    held = one.key.secret or one.key.public_key
    claims = jwt.decode(
        ours, held, [name], audience="us", issuer="a", options={"verify_iat": False}
    )
    assert claims["sha"] == CLAIMS["sha"]


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"aud": ["them", "us"]}, None),
        ({"iat": NOW + 0.5, "exp": NOW - 60, "nbf": NOW}, None),
        ({"aud": "them"}, "wrong_receiver"),
        ({"aud": "u"}, "wrong_receiver"),
        ({"aud": []}, "wrong_receiver"),
        ({"aud": None}, "wrong_receiver"),
        ({"aud": {"us": 1}}, "wrong_receiver"),
        ({"iss": "c"}, "missing_auth"),
        ({"iss": None}, "missing_auth"),
        ({"jti": None}, "missing_auth"),
        ({"jti": "a\nb"}, "missing_auth"),
        ({"jti": ["a"]}, "missing_auth"),
        ({"iat": None}, "missing_auth"),
        ({"iat": "soon"}, "bad_timestamp"),
        ({"exp": True}, "bad_timestamp"),
        ({"iat": 10**60}, "stale_request"),
        ({"iat": NOW - 301, "exp": NOW + 100}, "stale_request"),
        ({"exp": NOW - 61}, "stale_request"),
        ({"nbf": NOW + 60}, None),
        ({"nbf": NOW + 61}, "stale_request"),
        ({"padding": "a" * 8000}, None),
        ({"sha": None}, "missing_auth"),
        ({"sha": hashlib.sha256(b"b").hexdigest()}, "bad_content_hash"),
        ({"header": {"kid": "other"}}, "invalid_key"),
        ({"algorithm": "HS512"}, "missing_auth"),
    ],
)
async def test_claims(changes, code):
    answer = await Sender(acme()).guarded().send(bearing(token(**changes)))
    assert (None if answer.status == 200 else answer.code) == code


@pytest.mark.parametrize(
    "text",
    [
        "a.b",
        "a.b.c.d",
        "é.é.é",
        f"{segment([])}.{segment(CLAIMS)}.",
        f"{segment({'alg': 'HS256', 'kid': 1})}.{segment(CLAIMS)}.AAAA",
        f"{segment({'alg': ['HS256']})}.{segment(CLAIMS)}.AAAA",
        f"{segment({'alg': 'HS256'})}.{segment([1])}.AAAA",
        f"{segment({'alg': 'HS256', 'kid': 'key_1'})}.{segment(CLAIMS)}.",
        f"{segment(b'[' * 2900)}.{segment(CLAIMS)}.AAAA",
        f"{segment({'alg': 'HS256'})}.{segment(b'[' * 2900)}.AAAA",
    ],
    ids=range(10),
)
async def test_what_is_no_token(text):
    assert (await Sender(acme()).guarded().send(bearing(text))).status == 401


async def test_a_token_chooses_neither_its_algorithm_nor_its_key():
    one, theirs = Sender(acme(), "rsa-v1_5-sha256"), generate_private_key("rsa-v1_5-sha256")
    fetched = []
    api = one.guarded(fetch_key=fetched.append)
    jwk = jwt.algorithms.RSAAlgorithm.to_jwk(theirs.public.native, as_dict=True)
    x5c = [base64.b64encode(certificate(theirs).public_bytes(Encoding.DER)).decode()]
    hints = {"jwk": jwk, "x5c": x5c, "jku": "https://127.0.0.1/a", "x5u": "https://127.0.0.1/b"}
    forged = [token(theirs.native, "RS256", hints)]
    for name in ("none", "None", "HS256"):
        text = f"{segment({'alg': name, 'kid': 'key_1'})}.{segment(CLAIMS)}"
        mac = hmac.digest(one.key.public_key.encode(), text.encode(), "sha256")
        forged += [f"{text}.", f"{text}.{segment(mac)}"]
    assert await fates(api, *map(bearing, forged)) == [401] * len(forged)
    genuine = bearing(token(one.credential["private_key"].native, "RS256", hints))
    assert (await fates(api, genuine), fetched) == (["ran"], [])


async def test_a_users_token_does_not_pass_for_a_delivery_with_no_body():
    joining_a_room = token(iss="key_1", nbf=NOW, exp=NOW + 600)
    call = Call("POST", "/a", b"", {"Authorization": joining_a_room})
    assert await fates(Sender("livekit").guarded(), call) == [401]


async def test_vonages_get_needs_no_hash():
    call = bearing(token(iss="Vonage", api_key="key_1"))
    assert await fates(Sender("vonage").guarded(), call, call.but(method="GET", body=b"")) == [
        401,
        "ran",
    ]


def test_a_token_that_demands_an_extension_or_has_a_vast_header():
    def passes(header):
        one = Sender(
            defined(JWT).replace(
                token_in="json:a", token_word="", claims={}, unsigned=["timestamp", "body"]
            )
        )
        text = f"{segment({'alg': 'HS256'} | header)}.{segment({})}"
        signature = segment(hmac.digest(SECRET.encode(), text.encode(), "sha256"))
        return one.accepts(
            Call("POST", "/", json.dumps({"a": f"{text}.{signature}"}).encode(), JSON)
        )

    headers = [{}, {"crit": ["b64"], "b64": True}, {"a": "a" * 16384}]
    assert list(map(passes, headers)) == [True, False, False]


async def test_where_no_time_is_demanded_a_tokens_own_still_hold():
    digest, api = CLAIMS["sha"], Sender("netlify").guarded()
    calls = [
        Call(
            "POST",
            "/a",
            b"a",
            {
                "X-Webhook-Signature": token(
                    iss="netlify", sha256=digest, nbf=NOW + start, exp=NOW + end
                )
            },
        )
        for start, end in ((-3600, 3600), (3600, 7200), (-7200, -3600))
    ]
    assert await fates(api, *calls) == ["ran", 401, 401]


async def test_no_token_lives_beyond_thirty_days():
    scheme = acme()
    one = Sender(scheme.replace(claims={**scheme.claims, "exp": "{expires}"}))
    calls = [
        bearing(token(iat=NOW - 86400 * days, exp=NOW + 60, jti=str(days))) for days in (30, 31)
    ]
    assert await fates(one.guarded(), *calls) == ["ran", 401]


@pytest.mark.parametrize("name", ["https://a.test/tenant", "a.tenant", "kid"])
def test_a_condition_on_a_claim_with_dots_or_on_the_keys_id(name):
    one = Sender(
        acme().replace(
            claims={"aud": "{expect:audience}", f"{name}?": "key_1"}, unsigned=["timestamp", "body"]
        )
    )
    for value in ("key_1", "other"):
        text = token(header={"kid": value}) if name == "kid" else token(**{name: value})
        assert one.accepts(bearing(text)) == (value == "key_1")
    assert one.accepts(one.sign())


async def test_a_password_alone_takes_any_name():
    one = Sender("postmark", secret="p")
    calls = [
        Call("POST", f"/{n}", b"", {"Authorization": f"Basic {segment(n.encode())}"})
        for n in ("a:p", "p:a")
    ]
    assert await fates(one.guarded(), *calls, one.deliver()) == ["ran", 401, "ran"]


async def test_googles_token_lasts_until_it_expires_and_so_does_its_record():
    one = Sender("google-oidc")
    claims = {"iss": "accounts.google.com", "aud": "our-audience", "email": "our-email"}
    claims |= {"exp": NOW + 3600, "email_verified": True}
    key = one.credential["private_key"].native
    api, call = one.guarded(idempotency_ttl=1), bearing(token(key, "RS256", **claims))
    for changes in ({"email_verified": False}, {"email_verified": None}, {"exp": None}):
        assert await fates(api, bearing(token(key, "RS256", **claims | changes))) == [401]
    assert await fates(api, call) == ["ran"]
    api.clock.advance(3660)
    assert await fates(api, call, call.but(body=b"b")) == ["copy", "ran"]
    api.clock.advance(1)
    assert await fates(api, call) == [401]


@pytest.mark.parametrize(
    ("url", "target", "passes"),
    [
        ("https://API.test:443/a?b=%20", "/a?b=%20", True),
        ("https://api.test", "/", True),
        ("https://api.test/é", "/%C3%A9", True),
        ("https://api.test/a", "/a?b", False),
        ("https://api.test/a?b=%26", "/a?b=&", False),
        ("https://api.test/a", "/a/b", False),
        ("https://other.test/a", "/a", False),
        ("https://api.test@other.test/a", "/a", False),
        ("/a", "/a", False),
    ],
)
def test_the_url_in_a_claim(url, target, passes):
    digest = segment(hashlib.sha256(b"").digest()) + "="
    text = token(iss="Upstash", sub=url, nbf=NOW, exp=NOW + 300, body=digest)
    assert (
        Sender("qstash").accepts(Call("POST", target, b"", {"Upstash-Signature": text})) == passes
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"HS256"', '"none"', "algorithms.0"),
        ('algorithms = ["HS256", "RS256"]', "", "algorithms: is required"),
        ("header:Authorization", "query:a", "write header:NAME or json:PATH"),
        ("header:Authorization", "json:a", "cannot hold its own"),
        ('"Bearer"', '"Bearer "', "must be one word"),
        ('sha = "{body_hash}"', "", "leaves out body"),
        ('iat = "{timestamp}"', "", "leaves out timestamp"),
        ("{nonce}", "{nonse}", "Did you mean 'nonce'"),
        ("{nonce}", "{key_id}", "in more than one claim"),
        ("{nonce}", "{expires}", "can only be in exp"),
        ('["a", "b"]', "[1.5]", "claims.iss: must be text, a whole number"),
        ("[claims]", 'certificate_chain = ["1.99.1"]\n[claims]', "certificate_chain.0"),
        ('jti = "', 'data.jti = "', "Put a name with dots in quotes"),
        ('sha = "{body_hash}"', "window = 5", "is written below"),
        ("[claims]", 'certificate_chain = [""]\n[claims]', "takes only RSA and ECDSA"),
    ],
)
def test_a_mistake_in_a_definition(old, new, cause):
    with pytest.raises(ConfigurationError, match=cause):
        defined(JWT.replace(old, new))


LEAF_MARK, MIDDLE_MARK = preset("apple-app-store").certificate_chain
EXPECT = {"bundle_id": "com.example", "environment": "Production"}
DATA = {"data": {"bundleId": "com.example", "environment": "Production", "appAppleId": 7}}


class Pki:
    """Of the shape of Apple's: a leaf on P-256, below two on P-384."""

    def __init__(self, leaf=(), middle=(), root=()):
        self.root_key, middle_key = (generate_private_key("ecdsa-p384-sha384") for _ in "ab")
        self.leaf_key = private_key("ecdsa-p256-sha256")
        self.root = certificate(self.root_key, "root", is_ca=True, **dict(root))
        above = {"is_ca": True, "mark": MIDDLE_MARK} | dict(middle)
        self.middle = certificate(middle_key, "middle", (self.root_key, "root"), **above)
        own = {"mark": LEAF_MARK} | dict(leaf)
        self.leaf = certificate(self.leaf_key, "leaf", (middle_key, "middle"), **own)

    def body(self, *chain, key=None, claims=DATA, signed_at=NOW):
        sent = chain or (self.leaf, self.middle, self.root)
        x5c = [base64.b64encode(one.public_bytes(Encoding.DER)).decode() for one in sent]
        payload = {"signedDate": signed_at * 1000, "notificationUUID": "1"} | claims
        text = jwt.encode(payload, (key or self.leaf_key).native, "ES256", {"x5c": x5c})
        return json.dumps({"signedPayload": text})


def reason(body, root, now=NOW, **expect):
    try:
        verify(
            "apple-app-store",
            public_key=root,
            headers=JSON,
            body=body,
            now=now,
            expect=EXPECT | expect,
        )
    except VerificationError as error:
        return error.reason
    return None


def test_a_root_in_any_form():
    pki, other = Pki(), Pki()
    forms = [pki.root, pki.root.public_bytes(Encoding.DER), pki.root.public_bytes(Encoding.PEM)]
    for root in forms:
        assert reason(pki.body(), root) is None
        assert reason(pki.body(pki.leaf, pki.middle), root) is None
    assert reason(pki.body(), pki.root_key.public.pem) is None
    assert reason(pki.body(), [other.root, pki.root]) is None


def test_a_chain_that_does_not_lead_to_our_root():
    pki, other = Pki(), Pki()
    direct = certificate(pki.leaf_key, "leaf", (pki.root_key, "root"), mark=LEAF_MARK)
    for root in (pki.root, pki.root_key.public.pem):
        for body in (
            other.body(),
            pki.body(other.leaf, other.middle, pki.root),
            pki.body(other.leaf, pki.middle, pki.root),
            pki.body(direct, other.middle, pki.root),
            pki.body(key=generate_private_key("ecdsa-p256-sha256")),
        ):
            assert reason(body, root) == "bad_signature"
    assert reason(pki.body(pki.leaf), pki.root) == "missing_auth"
    assert reason(pki.body(pki.leaf, pki.middle, pki.root, pki.root), pki.root) == "missing_auth"


def test_a_root_that_has_expired_cannot_be_written_anew():
    pki = Pki(root={"until": NOW - 1})
    forger = generate_private_key("ecdsa-p384-sha384")
    renewed = certificate(pki.root_key, "root", (forger, "root"), is_ca=True)
    assert reason(pki.body(), pki.root) == "bad_signature"
    assert reason(pki.body(pki.leaf, pki.middle, renewed), pki.root) == "bad_signature"


@pytest.mark.parametrize(
    ("flaw", "expected"),
    [
        ({"leaf": {"mark": ""}}, "invalid_key"),
        ({"middle": {"mark": LEAF_MARK}}, "invalid_key"),
        ({"leaf": {"until": NOW - 1}}, "invalid_key"),
        ({"middle": {"until": NOW - 1}}, "invalid_key"),
        ({"middle": {"is_ca": False}}, "bad_signature"),
    ],
)
def test_a_flawed_chain(flaw, expected):
    pki = Pki(**flaw)
    assert reason(pki.body(), pki.root) == expected


async def test_dates_are_judged_when_it_was_signed():
    pki = Pki(leaf={"until": NOW - 100})
    api = Guarded("apple-app-store", keys=[Key("apple", public_key=pki.root)], expect=EXPECT)
    calls = [
        Call("POST", "/a", pki.body(signed_at=NOW - ago).encode(), JSON) for ago in (157 * 3600, 99)
    ]
    assert await fates(api, *calls, calls[0]) == ["ran", 401, "copy"]


@pytest.mark.parametrize("x5c", [None, "a", [1, 2], ["", ""], ["AAAA", "AAAA"], [[], {}]])
def test_what_is_no_chain(x5c):
    claims = {"signedDate": NOW * 1000, "notificationUUID": "1"} | DATA
    text = f"{segment({'alg': 'ES256', 'x5c': x5c})}.{segment(claims)}.AAAA"
    root = certificate_pem(private_key("ecdsa-p256-sha256"))
    assert reason(json.dumps({"signedPayload": text}), root) == "missing_auth"


@pytest.mark.filterwarnings("ignore")  # `cryptography` warns of some faults, and goes on.
@pytest.mark.parametrize("position", range(3))
def test_a_damaged_certificate_is_only_ever_refused(position):
    pki, rng = Pki(), random.Random(position)
    chain = [one.public_bytes(Encoding.DER) for one in (pki.leaf, pki.middle, pki.root)]
    claims = segment({"signedDate": NOW * 1000, "notificationUUID": "1"} | DATA)
    for _ in range(60):
        damaged = [bytearray(one) for one in chain]
        damaged[position][rng.randrange(len(chain[position]))] = rng.randrange(256)
        header = {"alg": "ES256", "x5c": [base64.b64encode(one).decode() for one in damaged]}
        body = json.dumps({"signedPayload": f"{segment(header)}.{claims}.{'A' * 86}"})
        assert reason(body, pki.root) in ("missing_auth", "invalid_key", "bad_signature")


def test_each_kind_of_apples_notifications_names_its_app():
    pki, ours = Pki(), DATA["data"]
    for kind in ("data", "summary", "appData"):
        for changes, expected in (
            ({}, None),
            ({"bundleId": "other"}, "wrong_receiver"),
            ({"environment": "Sandbox"}, "wrong_receiver"),
            ({"appAppleId": 8}, "wrong_receiver"),
        ):
            assert (
                reason(pki.body(claims={kind: ours | changes}), pki.root, app_apple_id=7)
                == expected
            )
    purchase = {"externalPurchaseToken": {"bundleId": "com.example"}}
    assert reason(pki.body(claims=purchase), pki.root) is None
    assert (
        reason(pki.body(claims=purchase | {"data": {"bundleId": "b"}}), pki.root)
        == "wrong_receiver"
    )
    assert reason(pki.body(claims={}), pki.root) == "wrong_receiver"


def test_apples_real_chain():
    """Its public certificates, from the tests of Apple's library for the App Store."""
    real = json.loads((ROOT / "tests/data/apple-chain.json").read_text())
    chain = chains.read(real["x5c"], [LEAF_MARK, MIDDLE_MARK], real["valid_at"])
    leaf = chains.leaf_key(chain, read_public_key("root", real["x5c"][2]))
    assert leaf.kind == "P-256"
    assert "Apple" in leaf.certificate.subject.rfc4514_string()
