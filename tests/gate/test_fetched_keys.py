"""Keys that a sender publishes. Nothing here leaves the machine: see tests/support/offline."""

import asyncio
import json
import runpy
import ssl
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import jwt
import pytest
import trustme

from signgate import (
    ConfigurationError,
    Key,
    SignatureMiddleware,
    VerificationError,
    verify,
)
from signgate.fastapi import SignedRouter
from signgate.gate.key_lookup import downloads, fetching
from signgate.helpers import allowances
from signgate.keys.asymmetric import generate_private_key
from signgate.keys.key_sets import read_key_set
from signgate.schemes.presets.loading import resolve_scheme
from signgate.signer import Signer
from tests.idempotency.test_true_copies import fates
from tests.schemes.senders import JSON, Sender, private_key
from tests.schemes.test_senders import LINES, call_of
from tests.support.calls import KEY, NOW, Call, Guarded, eventually, send_to
from tests.support.certificates import certificate_pem
from tests.support.servers import ROOT

CERTIFICATES = "https://api.paypal.com/v1/notifications/certs/CERT-"
GOOGLE, PAYPAL = Sender("google-oidc"), Sender("paypal")
RSA = private_key("rsa-v1_5-sha256")


def jwks(**keys):
    def jwk(key):
        kind = jwt.get_algorithm_by_name("RS256" if key.public.kind == "RSA" else "EdDSA")
        return kind.to_jwk(key.public.native, as_dict=True)

    return json.dumps({"keys": [jwk(key) | {"kid": kid} for kid, key in keys.items()]})


class Publisher:
    """A `fetch_key` that knows these documents, each by the end of its URL."""

    def __init__(self, **documents):
        self.documents, self.asked = documents, []

    def __call__(self, url):
        self.asked.append(url)
        return self.documents[url.replace("-", "/").rpartition("/")[2]]


def fetching_from(one, fetch_key, **options):
    return one.guarded(keys=None, fetch_key=fetch_key, **options)


def from_google(api, kid="key_1", key=RSA):
    signer = Signer(GOOGLE.scheme, key_id=kid, private_key=key, clock=api.clock)
    return Call("POST", "/a", b"%d" % time.time_ns(), signer.sign("POST", "/a"))


def from_paypal(api, name="real"):
    return PAYPAL.deliver(headers={"PayPal-Cert-Url": CERTIFICATES + name}, now=api.clock())


def from_a_stranger(name):
    return from_a_stranger.call.with_header("PayPal-Cert-Url", f"{CERTIFICATES}{name}")


from_a_stranger.call = PAYPAL.deliver().but(body=b"forged")


@pytest.mark.parametrize("is_async", [False, True])
async def test_one_fetch_serves_all_who_wait_and_all_who_come_later(is_async):
    published, loop, released = (
        Publisher(certs=jwks(key_1=RSA)),
        asyncio.get_running_loop(),
        threading.Event(),
    )

    def blocking(url):
        assert released.wait(5)
        return published(url)

    async def awaited(url):
        assert asyncio.get_running_loop() is loop
        return await asyncio.to_thread(blocking, url)

    api = fetching_from(GOOGLE, awaited if is_async else blocking)
    waiting = [asyncio.create_task(api.send(from_google(api))) for _ in range(20)]
    await asyncio.sleep(0.05)
    waiting.pop(0).cancel()  # The one that began the fetch.
    released.set()
    assert {one.status for one in await asyncio.gather(*waiting)} == {200}
    assert await fates(api, from_google(api)) == ["ran"]
    assert published.asked == ["https://www.googleapis.com/oauth2/v3/certs"]
    assert (api.runs[0].key_id, dict(api.runs[0].metadata)) == (
        "key_1",
        {"key_url": published.asked[0]},
    )


async def test_a_new_key_works_at_once_and_a_withdrawn_one_stops_within_the_hour():
    published, newer = Publisher(certs=jwks(key_1=RSA)), generate_private_key("rsa-v1_5-sha256")
    api = fetching_from(GOOGLE, published)
    assert await fates(api, from_google(api)) == ["ran"]
    published.documents["certs"] = jwks(key_1=RSA, key_2=newer)
    assert await fates(api, from_google(api, "key_2", newer), from_google(api, "key_1", newer)) == [
        "ran",
        401,
    ]
    published.documents["certs"] = jwks(key_2=newer)
    api.clock.advance(3600)
    assert (await api.send(from_google(api))).code == "invalid_key"
    assert len(published.asked) == 3


@pytest.mark.parametrize(
    "failure", [None, "", "<html>", '{"keys": []}', "[1]", 7, "x" * 2**18], ids=range(7)
)
async def test_known_keys_outlast_an_outage_and_others_get_503(failure, caplog):
    published = Publisher(certs=jwks(key_1=RSA))
    api = fetching_from(GOOGLE, published)
    assert await fates(api, from_google(api)) == ["ran"]
    published.documents = {} if failure is None else {"certs": failure}
    api.clock.advance(86400 * 7)
    answer = await api.send(from_google(api, "key_2"))
    assert (answer.status, answer.code, answer.headers["retry-after"]) == (
        503,
        "key_unavailable",
        "1",
    )
    assert "cannot fetch https://www.googleapis.com" in caplog.text
    assert await fates(api, *(from_google(api) for _ in range(10))) == ["ran"] * 10
    assert len(published.asked) == 4


async def test_a_fetch_that_hangs(monkeypatch):
    monkeypatch.setattr(downloads, "FETCH_SECONDS", 0.1)
    monkeypatch.setattr(fetching, "_PATIENCE_WITH_A_KEY_SECONDS", 0.01)
    released, answers = threading.Event(), [None, jwks(key_1=RSA), None]
    api = fetching_from(
        GOOGLE, lambda url: answers.pop(0) or (released.wait(10) and jwks(late=RSA))
    )
    assert await fates(api, from_google(api), from_google(api)) == [503, "ran"]
    api.clock.advance(3600)
    assert await fates(api, from_google(api)) == ["ran"]
    released.set()


async def test_the_apps_own_error_is_not_logged(caplog):
    def fetch_key(url):
        raise RuntimeError("proxy password")

    api = fetching_from(GOOGLE, fetch_key)
    assert await fates(api, from_google(api)) == [503]
    assert "fetch_key raised RuntimeError" in caplog.text
    assert "password" not in caplog.text


async def test_strangers_who_name_unknown_ids_cause_few_fetches():
    published = Publisher(certs=jwks(key_1=RSA))
    api = fetching_from(GOOGLE, published)
    answers = [await api.send(from_google(api, f"made-up-{n}")) for n in range(30)]
    assert [one.status for one in answers] == [401] * 3 + [503] * 27
    assert (await fates(api, from_google(api)), len(published.asked)) == (["ran"], 3)
    published.documents["certs"] = jwks(key_2=RSA)
    api.clock.advance(int(answers[-1].headers["retry-after"]))
    assert await fates(api, from_google(api, "key_2")) == ["ran"]


async def test_a_request_for_another_receiver_or_time_causes_none():
    published = Publisher()
    api = fetching_from(GOOGLE, published)
    theirs = Sender(GOOGLE.scheme.replace(expect={"audience": "theirs"})).deliver()
    assert (await fates(api, theirs, GOOGLE.deliver(now=NOW - 9000)), published.asked) == (
        [403, 401],
        [],
    )


@pytest.mark.parametrize("stranger", ["192.0.2.1", "2001:db8::{}"])
async def test_a_stranger_cannot_use_up_the_real_senders_turns(stranger):
    published = Publisher(real=certificate_pem(RSA))
    api = fetching_from(PAYPAL, published)
    for number in range(200):
        answer = await api.send(from_a_stranger(number // 2), client=(stranger.format(number), 1))
        assert answer.status == 503
    assert len(published.asked) == 6
    assert (await api.send(from_paypal(api), client=("198.51.100.1", 1))).status == 200


async def test_behind_one_proxy_the_senders_retry_gets_past_a_flood():
    published = Publisher(real=certificate_pem(RSA))
    api = fetching_from(PAYPAL, published)
    await fates(api, *map(from_a_stranger, range(100)))
    assert await fates(api, from_paypal(api), from_a_stranger(100), from_paypal(api)) == [
        503,
        503,
        "ran",
    ]
    assert len(published.asked) == 4


async def test_many_addresses_cause_few_fetches_too_and_a_listed_url_is_not_rationed(monkeypatch):
    monkeypatch.setattr(allowances, "_MAX_BUCKETS", 16)
    published = Publisher(real=certificate_pem(RSA))
    one = Sender(PAYPAL.scheme.replace(key_urls=[CERTIFICATES + "real", *PAYPAL.scheme.key_urls]))
    api = fetching_from(one, published)
    for number in range(200):
        await api.send(from_a_stranger(number), client=(f"192.0.2.{number}", 1))
    assert len(published.asked) == 20
    assert await fates(api, from_paypal(api)) == ["ran"]
    (fetched,) = api.app._gate.fetched.values()
    assert len(fetched._allowances._spent) <= 16


async def test_strangers_cannot_push_out_a_key_that_has_signed(monkeypatch):
    monkeypatch.setattr(fetching, "MAX_DOCUMENTS", 4)
    published = Publisher(**dict.fromkeys(["real", *map(str, range(12))], certificate_pem(RSA)))
    api = fetching_from(PAYPAL, published)
    assert await fates(api, from_paypal(api)) == ["ran"]
    for number in range(12):
        api.clock.advance(60)
        assert await fates(api, from_a_stranger(number)) == [401]
    published.documents.clear()
    assert await fates(api, from_paypal(api)) == ["ran"]
    assert [len(one._documents) for one in api.app._gate.fetched.values()] == [4]


async def test_another_url_of_the_same_key_does_not_make_a_new_delivery():
    api = fetching_from(PAYPAL, lambda url: certificate_pem(RSA))
    call = from_paypal(api)
    assert await fates(api, call, call.with_header("PayPal-Cert-Url", CERTIFICATES + "b")) == [
        "ran",
        "copy",
    ]


async def test_the_first_certificate_counts_and_only_until_it_expires():
    issuer = generate_private_key("rsa-v1_5-sha256")
    chain = certificate_pem(RSA, until=NOW + 10) + certificate_pem(issuer)
    api = fetching_from(PAYPAL, Publisher(real=chain))
    assert await fates(api, from_paypal(api)) == ["ran"]
    api.clock.advance(10)
    assert (await api.send(from_paypal(api))).message == "This API key is expired."


SNS = "https://sns.us-east-1.amazonaws.com/SimpleNotificationService-01ab.pem"


@pytest.mark.parametrize(
    ("old", "new", "is_allowed"),
    [
        ("us-east-1", "us-gov-west-1", True),
        ("us-east-1.amazonaws.com", "cn-north-1.amazonaws.com.cn", True),
        ("us-east-1", "s3", False),
        ("us-east-1", "s3-us-west-2", False),
        ("us-east-1", "s3-website-us-east-1", False),
        ("us-east-1", "s3.us-east-1", False),
        ("us-east-1", "a.execute-api.us-east-1", False),
        ("https", "http", False),
        ("sns.", "snsx", False),
        ("sns.", "a.sns.", False),
        (".com/", ".com.example.test/", False),
        (".com/", ".com@example.test/", False),
        (".com/", ".com:8443/", False),
        (".com/", ".com\\@example.test/", False),
        ("01ab", "/../a", False),
        ("01ab", "a?Action=b&c=", False),
        ("01ab", "%2e", False),
        (".pem", ".pem#", False),
    ],
)
async def test_only_a_url_that_the_scheme_allows_is_fetched(old, new, is_allowed):
    one, asked, url = Sender("amazon-sns"), [], SNS.replace(old, new)
    api = fetching_from(one, lambda url: asked.append(url) or certificate_pem(RSA))
    call = one.sign(body=json.dumps({"Message": "a", "SigningCertURL": url}).encode(), headers=JSON)
    assert (await fates(api, call), asked) == ((["ran"], [url]) if is_allowed else ([401], []))


async def test_where_no_key_is_named_a_wrong_signature_brings_a_fresh_look():
    one, older = Sender("fal"), generate_private_key("ed25519")
    published = Publisher(**{"jwks.json": jwks(a=older, rsa=RSA)})
    api = fetching_from(one, published)
    assert await fates(api, *(one.deliver() for _ in range(5))) == [401] * 5
    assert len(published.asked) == 3
    published.documents["jwks.json"] = jwks(a=older, b=one.credential["private_key"])
    api.clock.advance(10)
    assert await fates(api, one.deliver()) == ["ran"]
    published.documents.clear()
    api.clock.advance(60)
    unknown = Signer(one.scheme, private_key=generate_private_key("ed25519"), clock=api.clock)
    assert await fates(api, Call("POST", "/a", b"", unknown.sign("POST", "/a"))) == [503]


async def test_a_key_with_no_id_does_not_hide_its_successor():
    published, newer = (
        Publisher(certs=certificate_pem(RSA)),
        generate_private_key("rsa-v1_5-sha256"),
    )
    api = fetching_from(GOOGLE, published)
    assert await fates(api, from_google(api)) == ["ran"]
    published.documents["certs"] = jwks(**{"key_2": newer, "no id": RSA})
    assert await fates(api, from_google(api, "key_2", newer), from_google(api)) == ["ran", 401]


async def test_hung_fetches_are_bounded_and_an_overdue_one_is_ignored(monkeypatch):
    monkeypatch.setattr(downloads, "FETCH_SECONDS", 0.02)
    released, answers = threading.Event(), [None, jwks(key_1=RSA), None, jwks(key_2=RSA)]
    api = fetching_from(GOOGLE, lambda url: answers.pop(0) or (released.wait(10) and jwks(old=RSA)))
    (fetched,) = api.app._gate.fetched.values()
    assert await fates(api, from_google(api)) == [503]
    monkeypatch.setattr(downloads, "FETCH_SECONDS", 5)
    fetched._fetches[GOOGLE.scheme.key_urls[0]].started -= 5
    assert await fates(api, from_google(api)) == ["ran"]
    overdue = fetched._threads[0]
    monkeypatch.setattr(fetching, "_MAX_THREADS", 1)
    assert (await fates(api, from_google(api, "key_2")), len(answers)) == ([503], 2)
    released.set()
    overdue.join()
    assert [[*one.keys] for one in fetched._documents.values()] == [["key_1"]]


def test_verify_shares_keys_among_receivers_and_a_few_strangers_do_not_starve_it():
    published = Publisher(real=certificate_pem(RSA))

    def check(call, webhook_id):
        request = {"headers": call.headers, "body": call.body, "now": NOW}
        return verify("paypal", **request, expect={"webhook_id": webhook_id}, fetch_key=published)

    for number in range(10):
        with pytest.raises(VerificationError):
            check(from_a_stranger(number // 2), "a")
    for name in "abc":
        one = Sender(PAYPAL.scheme.replace(expect={"webhook_id": name}))
        assert check(one.deliver(headers={"PayPal-Cert-Url": CERTIFICATES + "real"}), name)
    assert published.asked.count(CERTIFICATES + "real") == 1


async def test_web_bot_auth_with_a_fixed_list_of_agents():
    (vector,) = [row for row in map(json.loads, LINES) if row["format"] == "web-bot-auth"]
    directories = {
        f"https://{n}.test/.well-known/http-message-signatures-directory": n for n in "ab"
    }
    agents = resolve_scheme(ROOT / "examples/web-bot-auth.toml").replace(key_urls=[*directories])
    keys = [{name: one for name, one in vector["jwks"]["keys"][0].items() if name != "kid"}]
    documents = {"b": json.dumps({"keys": keys})}  # The other agent's is down.
    api = Guarded(
        agents,
        keys=None,
        authorities=["api.example.com"],
        fetch_key=lambda url: documents[directories[url]],
    )
    api.clock.now = vector["now"]
    assert await fates(api, call_of(vector), call_of(vector)) == ["ran", 401]
    assert (api.runs[0].key_id, api.runs[0].metadata["key_url"][8]) == (vector["key_id"], "b")


def test_the_forms_in_which_keys_are_published():
    pem, odd = certificate_pem(RSA), [7, {"kty": "oct", "k": "AAAA"}, {"kty": "RSA", "alg": 1}]
    members = json.loads(jwks(a=RSA))["keys"]
    for document in ({"keys": odd + members}, members[0], {"a": pem, "b": 1, "c": "AAAA" * 11}):
        assert [key_id for key_id, _ in read_key_set(json.dumps(document).encode())] == ["a"]


async def test_keys_that_the_app_gives_are_used_in_place_of_fetching(redis_server):
    published = Publisher(certs=jwks(key_1=RSA))
    api = GOOGLE.guarded(fetch_key=published)
    assert (await fates(api, from_google(api)), published.asked) == (["ran"], [])

    # Another scheme's keys do not count, and neither does it matter that there is no master key.
    beside = Guarded(
        [GOOGLE.scheme, "github"], keys=[Key("a", "b", scheme="github")], fetch_key=published
    )
    alone = fetching_from(
        GOOGLE, published, store_url=redis_server.url, seal_responses=False, environment="test"
    )
    for api in (beside, alone):
        assert await fates(api, from_google(api)) == ["ran"]
    await alone.app.aclose()


async def test_an_outage_is_not_hidden_by_another_scheme_on_the_route():
    keys = [Key("key_1", KEY.secret, scheme="vonage")]
    api = Guarded(["vonage", GOOGLE.scheme], keys=keys, fetch_key=Publisher())
    assert await fates(api, from_google(api)) == [503]


def test_verify_fetches_once_for_all_threads():
    published, call = Publisher(certs=jwks(key_1=RSA)), GOOGLE.deliver()

    def check(fetch_key=published):
        expect = {"audience": ["our-audience"], "email": "our-email"}
        return verify(
            "google-oidc",
            headers=call.headers,
            body=b"",
            now=NOW,
            expect=expect,
            fetch_key=fetch_key,
        )

    assert check().key_id == "key_1"
    with ThreadPoolExecutor(4) as pool:
        assert {one.key_id for one in pool.map(lambda _: check(), range(8))} == {"key_1"}
    assert len(published.asked) == 1
    for failing, cause in ((Publisher(), "raised KeyError"), (asyncio.sleep, "cannot await")):
        with pytest.raises(VerificationError) as raised:
            check(failing)
        assert (raised.value.status, cause in raised.value.__notes__[0]) == (503, True)


@pytest.mark.parametrize(
    ("name", "urls", "cause"),
    [
        ("fal", ["http://a.test/keys"], "like https://example.com"),
        ("fal", ["https://u:p@a.test/keys"], "like https://example.com"),
        ("paypal", ["https://*.a.test/keys"], "none in the host"),
        ("fal", ["https://a.test/*"], "no request names its key"),
        ("github", ["https://a.test/keys"], "to take public keys"),
    ],
)
def test_a_mistake_in_key_urls(name, urls, cause):
    with pytest.raises(ConfigurationError, match=cause):
        SignedRouter(Sender(name).scheme.replace(key_urls=urls))
    with pytest.raises(ConfigurationError, match="fetch_key: must be a function"):
        SignatureMiddleware(None, scheme=GOOGLE.scheme, fetch_key="https://a.test/")


@contextmanager
def tls_server(monkeypatch, *, name="localhost", is_trusted=True):
    asked, authority = [], trustme.CA()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            body = jwks(key_1=RSA).encode() + b" " * 2**17 * (self.path == "/large")
            status = {"/moved": b"302 Found\r\nLocation: /keys", "/gone": b"404 No"}.get(
                self.path, b"200 OK"
            )
            answer = b"HTTP/1.0 %b\r\n\r\n%b" % (status, body)
            slow_from = {"/slow-head": 0, "/slow-body": 30}.get(self.path, len(answer))
            with suppress(OSError):
                self.wfile.write(answer[:slow_from])
                for at in range(slow_from, len(answer)):
                    time.sleep(0.05)
                    self.wfile.write(answer[at : at + 1])

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(context)
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path("ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(Path("ca.pem").absolute()))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"https://localhost:{server.server_port}", asked
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("path", "server", "cause"),
    [
        ("/keys", {}, ""),
        ("/moved", {}, "the status 302"),
        ("/gone", {}, "the status 404"),
        ("/large", {}, "more than 131072 bytes"),
        ("/slow-head", {}, "cannot fetch"),
        ("/slow-body", {}, "more than 0.5 s"),
        ("/keys", {"name": "other.test"}, "SSLCertVerificationError"),
        ("/keys", {"is_trusted": False}, "SSLCertVerificationError"),
    ],
)
async def test_over_tls(path, server, cause, monkeypatch, caplog):
    if "slow" in path:
        monkeypatch.setattr(downloads, "FETCH_SECONDS", 0.5)
    with tls_server(monkeypatch, **server) as (origin, asked):
        api = fetching_from(Sender(GOOGLE.scheme.replace(key_urls=[origin + path])), None)
        assert await fates(api, from_google(api)) == [503 if cause else "ran"]
        assert (cause in caplog.text, asked) == (True, [] if server else [path])

        async def has_let_go():
            (fetched,) = api.app._gate.fetched.values()
            return not fetched._fetches

        await eventually(has_let_go, 3)


def test_explain_fetches_the_key_and_checks_expect(cli, monkeypatch):
    with tls_server(monkeypatch) as (origin, _):
        Path("a.toml").write_text(f'extends = "google-oidc"\nkey_urls = ["{origin}/keys"]')
        found = [
            cli(
                "explain",
                "--scheme=a.toml",
                input=GOOGLE.deliver().raw(),
                expect=f"audience=our-audience,email={email}",
            )
            for email in ("our-email", "theirs")
        ]
    assert [one.exit_code for one in found] == [0, 1]
    assert "The email is not the one" in found[1].output


def test_the_suite_would_notice_any_other_look_up_or_connection(offline_log):
    # Only the interpreter's notice of each is raised here. Nothing is looked up or sent.
    for event in (
        ("socket.getaddrinfo", "a.test", 443),
        ("socket.connect", None, ("192.0.2.1", 443)),
    ):
        with pytest.raises(OSError, match="tests stay on this machine"):
            sys.audit(*event)
    child = [sys.executable, "-c", "import sys; sys.audit('socket.gethostbyname', 'b.test')"]
    assert subprocess.run(child, capture_output=True).returncode == 1
    assert offline_log.read_text().split()[1::2] == ["a.test", "192.0.2.1", "b.test"]
    offline_log.unlink()


async def test_the_example_that_asks_plaid(monkeypatch):
    for name in ("PLAID_CLIENT_ID", "PLAID_SECRET"):
        monkeypatch.setenv(name, "made-up")
    monkeypatch.setenv("PLAID_URL", "http://127.0.0.1:1")
    one, asked = Sender("plaid"), []
    jwk = jwt.algorithms.ECAlgorithm.to_jwk(one.credential["private_key"].public.native, True)

    def plaids_api(request):
        asked.append(key_id := json.loads(request.content)["key_id"])
        keys = {"live": jwk | {"expired_at": None}, "old": jwk | {"expired_at": NOW}}
        return (
            httpx.Response(200, json={"key": keys[key_id]})
            if key_id in keys
            else httpx.Response(400)
        )

    monkeypatch.setattr(
        httpx, "AsyncClient", partial(httpx.AsyncClient, transport=httpx.MockTransport(plaids_api))
    )
    app = runpy.run_path(str(ROOT / "examples/plaid_webhooks.py"))["app"]

    async def status(key_id):
        body = b'{"webhook_type": "ITEM"}'
        headers = Signer("plaid", key_id=key_id, **one.credential).sign("POST", "/", body)
        return (await send_to(app, Call("POST", "/webhooks/plaid", body, JSON | headers))).status

    found = [await status(name) for name in ("live", "old", *"abcdefghij", "live")]
    assert (found, len(asked)) == ([200] + [401] * 9 + [503, 503, 200], 10)
