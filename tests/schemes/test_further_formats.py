"""Real formats that have no preset, written with the public interface alone.

Each request is signed here by its vendor's published recipe, and not by our signer.
"""

import hashlib
import hmac
import json
from base64 import b64decode, b64encode
from email.utils import formatdate, parsedate_to_datetime
from urllib.parse import quote

import pytest

from signgate import Credentials, CustomScheme, Key, Scheme
from tests.schemes.senders import FORM, HOST, JSON, SECRET, Sender
from tests.support.calls import NOW, Call

BODY = '{"note": "Zoë"}'.encode()
WEBHOOK = {"query": "unsigned", "separator": "", "replay": "all", "redelivery": True}
DATE = "Mon, 21 Sep 2026 14:13:20 GMT"


def mac(text, algorithm="sha256", secret=SECRET):
    text, secret = (one if isinstance(one, bytes) else one.encode() for one in (text, secret))
    return hmac.digest(secret, text, algorithm)


def b64(raw):
    return b64encode(raw).decode()


def box(names=("Primary", "Secondary")):
    scheme = Scheme(
        name="box",
        headers={
            "Box-Delivery-Timestamp": "{timestamp}",
            "Box-Signature-Primary": "{signature}",
            "Box-Signature-Secondary": "{signature}",
        },
        several_signatures=True,
        signed=["body", "timestamp"],
        unsigned=["method", "path"],
        timestamp_format="iso8601",
        encoding="base64",
        **WEBHOOK,
    )
    time, secrets = "2026-09-21T07:13:20-07:00", {"Primary": "older", "Secondary": SECRET}
    headers = {
        f"Box-Signature-{name}": b64(mac(BODY + time.encode(), secret=secrets[name]))
        for name in names
    }
    return scheme, Call("POST", "/a", BODY, headers | {"Box-Delivery-Timestamp": time})


def calendly():
    scheme = Scheme(
        name="calendly",
        headers={"Calendly-Webhook-Signature": "t={timestamp},v1={signature}"},
        signed=["timestamp", "text:.", "body"],
        unsigned=["method", "path"],
        **WEBHOOK,
    )
    signature = mac(b"%d.%b" % (NOW, BODY)).hex()
    return scheme, Call(
        "POST", "/a", BODY, {"Calendly-Webhook-Signature": f"t={NOW},v1={signature}"}
    )


def intercom():
    scheme = Scheme(
        name="intercom",
        headers={"X-Hub-Signature": "sha1={signature}"},
        signed=["body"],
        unsigned=["timestamp", "method", "path"],
        algorithm="sha1",
        **WEBHOOK,
    )
    return scheme, Call("POST", "/a", BODY, {"X-Hub-Signature": "sha1=" + mac(BODY, "sha1").hex()})


def bitfinex():
    scheme = Scheme(
        name="bitfinex",
        headers={"bfx-apikey": "{key_id}", "bfx-nonce": "{timestamp}", "bfx-signature": "{signature}"},
        signed=["text:/api", "path", "timestamp", "body"],
        separator="",
        unsigned=["method"],
        query="unsigned",
        algorithm="sha384",
        timestamp_format="unix_us",
    )  # fmt: skip
    nonce = f"{NOW}000123"
    signature = mac(f"/api/v2/auth/w/order{nonce}".encode() + BODY, "sha384").hex()
    headers = {"bfx-apikey": "key_1", "bfx-nonce": nonce, "bfx-signature": signature}
    return scheme, Call("POST", "/v2/auth/w/order", BODY, headers)


class Docusign(CustomScheme):
    """One numbered header for each of the account's secrets."""

    def read(self, message):
        names = [one for one in message.header_names if one.startswith("x-docusign-signature-")]
        first, *others = (b64decode(message.header(name)) for name in names)
        return Credentials(signature=first, other_signatures=others)

    def signed_bytes(self, message):
        return message.body

    def write(self, message, credentials):
        return message.replace(headers={"X-Docusign-Signature-1": b64(credentials.signature)})


def docusign(secrets=("older", SECRET)):
    headers = {
        f"X-Docusign-Signature-{number}": b64(mac(BODY, secret=secret))
        for number, secret in enumerate(secrets, 1)
    }
    scheme = Docusign(name="docusign", unsigned=["timestamp", "method", "path", "query"])
    return scheme, Call("POST", "/a", BODY, headers)


class Kraken(CustomScheme):
    """The nonce is the time in milliseconds, inside the form."""

    def nonce(self, message):
        (nonce,) = [value for name, value in message.form_pairs() if name == "nonce"]
        return nonce

    def read(self, message):
        return Credentials(
            signature=b64decode(message.header("API-Sign")),
            key_id=message.header("API-Key"),
            timestamp=int(self.nonce(message)) / 1000,
        )

    def signed_bytes(self, message):
        inner = hashlib.sha256(self.nonce(message).encode() + message.body)
        return message.path.encode() + inner.digest()

    def write(self, message, credentials):
        headers = {"API-Key": credentials.key_id, "API-Sign": b64(credentials.signature)}
        body = b"nonce=%d&%b" % (credentials.timestamp * 1000, message.body)
        return message.replace(headers=headers, body=body)


def kraken():
    options = {"algorithm": "sha512", "secret_encoding": "base64", "parses_body": True}
    body, path = b"nonce=%d000&pair=XBTUSD&note=Zo" % NOW, "/0/private/AddOrder"
    inner = hashlib.sha256(b"%d000" % NOW + body).digest()
    signature = b64(mac(path.encode() + inner, "sha512", b64decode(SECRET)))
    call = Call("POST", path, body, FORM | {"API-Key": "key_1", "API-Sign": signature})
    return Kraken(name="kraken", unsigned=["method", "query"], **options), call


class Gemini(CustomScheme):
    """The whole request is JSON in a header, and names its path."""

    def read(self, message):
        return Credentials(
            signature=bytes.fromhex(message.header("X-Gemini-Signature")),
            key_id=message.header("X-Gemini-Apikey"),
            timestamp=json.loads(b64decode(message.header("X-Gemini-Payload")))["nonce"],
        )

    def signed_bytes(self, message):
        payload = message.header("X-Gemini-Payload")
        if json.loads(b64decode(payload))["request"] != message.path or message.body:
            raise ValueError("the payload is for another path, or there is a body")
        return payload.encode()

    def write(self, message, credentials):
        payload = json.dumps({"request": message.path, "nonce": credentials.timestamp})
        headers = {
            "X-Gemini-Apikey": credentials.key_id,
            "X-Gemini-Payload": b64(payload.encode()),
            "X-Gemini-Signature": credentials.signature.hex(),
        }
        return message.replace(headers=headers, body=b"")


def gemini(nonce=NOW):
    payload = b64(json.dumps({"request": "/v1/order/new", "nonce": nonce}).encode())
    headers = {
        "X-Gemini-Apikey": "key_1",
        "X-Gemini-Payload": payload,
        "X-Gemini-Signature": mac(payload, "sha384").hex(),
    }
    scheme = Gemini(name="gemini", algorithm="sha384", unsigned=["method", "query"])
    return scheme, Call("POST", "/v1/order/new", b"", headers)


class Duo(CustomScheme):
    """Version 2: the signature is the password of Basic authentication."""

    def read(self, message):
        key_id, _, signature = (
            b64decode(message.header("Authorization")[6:]).decode().partition(":")
        )
        time = parsedate_to_datetime(message.header("Date").replace("-0000", "GMT")).timestamp()
        return Credentials(signature=bytes.fromhex(signature), key_id=key_id, timestamp=time)

    def signed_bytes(self, message):
        form = message.form_pairs()
        if message.body and form is None:
            raise ValueError("only a form can be signed")
        escaped = (
            (quote(n, safe=""), quote(v, safe="")) for n, v in message.query_pairs() + (form or [])
        )
        pairs = "&".join(map("=".join, sorted(escaped)))
        lines = [message.header("Date"), message.method, message.host, message.path, pairs]
        return "\n".join(lines).encode()

    def write(self, message, credentials):
        basic = b64(f"{credentials.key_id}:{credentials.signature.hex()}".encode())
        date = formatdate(credentials.timestamp)
        return message.replace(headers={"Authorization": f"Basic {basic}", "Date": date})


def duo():
    date = DATE.replace("GMT", "-0000")
    signature = mac(f"{date}\nPOST\n{HOST}\n/auth\nfactor=push&user=Zo%C3%AB%20A", "sha512").hex()
    headers = {"Date": date, "Authorization": "Basic " + b64(f"key_1:{signature}".encode())}
    call = Call("POST", "/auth", b"user=Zo%C3%AB+A&factor=push", FORM | headers)
    return Duo(name="duo", algorithm="sha512"), call


class AzureStorage(CustomScheme):
    """Azure Storage's Shared Key Lite, which signs every x-ms- header that is sent."""

    def read(self, message):
        account, _, signature = message.header("Authorization").split()[1].partition(":")
        time = parsedate_to_datetime(message.header("x-ms-date")).timestamp()
        return Credentials(signature=b64decode(signature), key_id=account, timestamp=time)

    def signed_bytes(self, message):
        lines = [message.method, *map(message.header, ("Content-MD5", "Content-Type", "Date"))]
        lines += [f"{n}:{message.header(n)}" for n in message.header_names if n[:5] == "x-ms-"]
        return "\n".join([*lines, f"/{self.read(message).key_id}{message.path}"]).encode()

    def write(self, message, credentials):
        value = f"SharedKeyLite {credentials.key_id}:{b64(credentials.signature)}"
        date = formatdate(credentials.timestamp, usegmt=True)
        return message.replace(headers={"Authorization": value, "x-ms-date": date})


def azure():
    text = f"PUT\n\napplication/json\n\nx-ms-date:{DATE}\nx-ms-meta-to:Zo\n/key_1/c/b"
    signature = b64(mac(text, secret=b64decode(SECRET)))
    headers = {"x-ms-meta-to": "Zo", "x-ms-date": DATE, **JSON}
    call = Call(
        "PUT", "/c/b", b"{}", headers | {"Authorization": f"SharedKeyLite key_1:{signature}"}
    )
    return AzureStorage(name="azure", secret_encoding="base64", unsigned=["query", "body"]), call


@pytest.mark.parametrize(
    "case", [box, calendly, intercom, bitfinex, docusign, kraken, gemini, duo, azure]
)
async def test_it_verifies_once_and_not_when_altered(case):
    scheme, call = case()
    one = Sender(scheme)
    api = one.guarded()
    altered = call.but(body=call.body.replace(b"Zo", b"Jo") or b"x")
    if case is azure:
        altered = call.with_header("x-ms-meta-added", "1")
    assert (await api.send(altered)).status == 401
    assert (await api.send(call)).status == 200
    await api.send(call)
    assert len(api.runs) == 1
    assert one.accepts(one.sign(body=b"a=1", headers=FORM))


@pytest.mark.parametrize(
    ("case", "stripped"), [(box, ["Primary"]), (box, ["Secondary"]), (docusign, [SECRET])]
)
async def test_dropping_one_of_several_signatures_makes_no_new_delivery(case, stripped):
    scheme, call = case()
    rotated = Key("key_1", SECRET, previous_secret="older", previous_secret_expires_at=NOW + 60)
    api = Sender(scheme).guarded(keys=[rotated])
    assert [(await api.send(one)).status for one in (call, case(stripped)[1])] == [200, 200]
    assert len(api.runs) == 1


def test_signatures_in_several_headers_are_bounded_and_sent_once():
    scheme, call = box()
    one = Sender(scheme)
    assert "Primary header is missing" in one.refusal(box([])[1]).message
    twice = call.but(extra_lines=[("Box-Signature-Secondary", "AAAA")])
    assert "more than once" in one.refusal(twice).message
    many = call.with_header("Box-Signature-Secondary", " ".join(["AAAA"] * 8))
    assert "at most 8" in one.refusal(many).message
    assert one.wire.recognizes(one.request(box(["Secondary"])[1]))
    scheme, call = docusign([SECRET] * 9)
    assert "at most 8" in Sender(scheme).refusal(call).message


@pytest.mark.parametrize("nonce", [str(NOW), [NOW], {}, True, None])
async def test_a_value_of_another_type_from_a_strangers_json_gets_401(nonce):
    scheme, call = gemini(nonce)
    assert (await Sender(scheme).guarded().send(call)).code == "bad_timestamp"
