"""Formats written in Python."""

import base64
import hashlib
from dataclasses import replace

import pytest
from oauthlib import oauth1

from signgate import ConfigurationError, Credentials, CustomScheme, Key
from tests.schemes.senders import FORM, HOST, JSON, Sender, example
from tests.support.calls import NOW, Call


class Nested(CustomScheme):
    """The style of some exchanges: a MAC over the path and a hash of the rest."""

    def read(self, message):
        return Credentials(
            signature=base64.b64decode(message.header("Sign")),
            key_id=message.header("Key"),
            timestamp=float(message.header("Time")),
        )

    def signed_bytes(self, message):
        inner = "\n".join([message.header("Time"), message.header("Tenant"), message.query, ""])
        return (
            f"{message.method} {message.path} ".encode()
            + hashlib.sha256(inner.encode() + message.body).digest()
        )

    def write(self, message, credentials):
        signature = base64.b64encode(credentials.signature).decode()
        headers = {"Key": credentials.key_id, "Time": f"{credentials.timestamp:.0f}"}
        return message.replace(headers=headers | {"Sign": signature})


@pytest.mark.parametrize("algorithm", ["sha512", "ed25519"])
async def test_it_gets_keys_the_clock_replay_and_the_signer(algorithm):
    one = Sender(Nested(name="nested", algorithm=algorithm))
    api, call = one.guarded(), one.sign("POST", "/a?b=c", b"\0{}")
    assert (await api.send(call.but(body=b"\0[]"))).code == "bad_signature"
    assert (await api.send(call.with_header("Key", "other"))).code == "invalid_key"
    assert (await api.send(one.sign(now=NOW - 301))).code == "stale_request"
    assert (await api.send(call)).status == 200
    assert (await api.send(call)).code == "replayed_request"
    assert (api.runs[0].key_id, api.runs[0].scheme) == ("key_1", "nested")


@pytest.mark.parametrize(
    ("name", "value"),
    [("Time", "nan"), ("Time", "inf"), ("Time", "x"), ("Time", None), ("Sign", None), ("Key", None), ("Key", "k" * 200), ("Tenant", "é")],
)  # fmt: skip
async def test_whatever_a_stranger_sends_gets_401(name, value):
    one = Sender(Nested(name="nested"))
    call = one.sign().with_header(name, value)
    assert one.refusal(call).reason in ("missing_auth", "bad_timestamp")
    assert (await one.guarded().send(call)).status == 401


def test_a_header_that_it_reads_must_come_once_and_says_who_acts():
    one = Sender(Nested(name="nested"))
    alice, bob = (one.sign(headers={"Tenant": who}) for who in ("alice", "bob"))
    assert one.context(alice) != one.context(bob)
    assert "more than once" in one.refusal(alice.but(extra_lines=[("Tenant", "b")])).message


async def test_credentials_in_the_body_and_a_nonce_of_the_formats_own():
    class InForm(CustomScheme):
        def read(self, message):
            (nonce,) = [value for name, value in message.form_pairs() if name == "nonce"]
            signature = bytes.fromhex(message.header("Sign"))
            return Credentials(signature=signature, key_id=message.header("Key"), nonce=nonce)

        def signed_bytes(self, message):
            return message.path.encode() + hashlib.sha256(message.body).digest()

        def write(self, message, credentials):
            headers = {"Key": credentials.key_id, "Sign": credentials.signature.hex()}
            body = b"nonce=%d&%b" % (credentials.timestamp * 1000, message.body)
            return message.replace(headers=headers, body=body)

    one = Sender(InForm(name="a", parses_body=True, unsigned=["timestamp", "method", "query"]))
    api = one.guarded()
    first, other = (one.sign(body=body, headers=FORM) for body in (b"a=1", b"a=2"))
    assert (await api.send(first)).status == 200
    assert (await api.send(other)).code == "replayed_request"


def test_an_error_in_mac_is_not_quoted():
    class Leaky(Nested):
        def mac(self, secret, signed, message):
            if message.header("Tenant"):
                raise ValueError(secret)
            return super().mac(secret, signed, message)

    one = Sender(Leaky(name="leaky"))
    assert one.refusal(one.sign().with_header("Tenant", "a")).cause == (
        "the scheme's mac raised ValueError"
    )


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"signed_bytes": lambda _, m: m.body}, "leaves out timestamp, method, path, query,"),
        ({"signed_bytes": lambda _, m: m.header("Sign").encode()}, "leave out the signature"),
        ({"read": lambda _, m: m.json()}, "cannot sign a sample.*parses_body=True"),
        ({"read": lambda s, m: replace(Nested.read(s, m), timestamp=5)}, "give back the timestamp"),
    ],
)
def test_a_mistake_shows_when_the_scheme_is_made(methods, cause):
    with pytest.raises(ConfigurationError, match=cause):
        type("Wrong", (Nested,), methods)(name="wrong")


@pytest.mark.parametrize("method", ["HMAC-SHA1", "HMAC-SHA256"])
@pytest.mark.parametrize(("body", "headers"), [("b=two+words&a=%C3%A9&a=1", FORM), ("{}", JSON)])
async def test_the_oauth1_example_against_oauthlib(method, body, headers):
    client = oauth1.Client(
        "key_1", "a secret/+", signature_method=method, timestamp=str(NOW), realm="r"
    )
    target = "/a%20b?x=1&x=0&e=&t=~*"
    _, signed, _ = client.sign(f"https://{HOST}{target}", "POST", body, headers)
    api = Sender(example("oauth1")).guarded(keys=[Key("key_1", "a secret/+")])
    call = Call("POST", target, body.encode(), signed)
    assert (await api.send(call.but(body=b"[]"))).status == 401
    assert [(await api.send(call)).status for _ in range(2)] == [200, 401]


class InJson(Nested):
    def read(self, message):
        return replace(super().read(message), key_id=message.json().get("key", "key1"))


@pytest.mark.parametrize("key", [b"7", b"null", b"[]"])
async def test_a_key_id_that_is_not_text_gets_401(key):
    one = Sender(InJson(name="a", parses_body=True))
    answer = await one.guarded().send(one.sign(body=b'{"key": %b}' % key, headers=JSON))
    assert (answer.status, answer.code) == (401, "missing_auth")


def test_json_cannot_be_relabelled_as_a_form():
    one = Sender(InJson(name="a", parses_body=True))
    call = one.sign(body=b'{"note": "&amount=9&"}', headers=JSON)
    assert one.accepts(call)
    assert "that of a form" in one.refusal(call.with_header(*next(iter(FORM.items())))).message
    assert "more than once" in one.refusal(call.but(extra_lines=FORM.items())).message


def test_a_definition_and_a_class_read_a_form_alike():
    one = Sender(example("oauth1"))
    call = one.sign(body=b"to=ann&note=a%3Bto%3Deve", headers=FORM)
    assert "Percent-encode" in one.refusal(call.but(body=b"to=ann&note=a;to=eve")).message


class Hook(CustomScheme):
    """Its `mac` signs the topic, which `signed_bytes` does not give."""

    def read(self, message):
        return Credentials(signature=bytes.fromhex(message.header("Sign")))

    def signed_bytes(self, message):
        return message.body

    def mac(self, secret, signed, message):
        return super().mac(secret + message.header("Topic").encode(), signed, message)

    def write(self, message, credentials):
        return message.replace(headers={"Sign": credentials.signature.hex()})


def test_a_delivery_is_known_by_all_that_is_signed_and_not_by_the_secret():
    scheme = Hook(name="hook", unsigned=["timestamp", "method", "path", "query"])
    old, new = Sender(scheme, secret="old"), Sender(scheme, secret="new")
    paid = old.identity(old.sign(headers={"Topic": "paid"}))
    assert paid == new.identity(new.sign(headers={"Topic": "paid"}))
    assert paid != old.identity(old.sign(headers={"Topic": "refunded"}))


async def test_moving_bytes_into_the_nonce_makes_no_new_request():
    class RunTogether(Nested):
        def read(self, message):
            return replace(super().read(message), nonce=message.header("Nonce"))

        def signed_bytes(self, message):
            return (
                super().signed_bytes(message)
                + (message.header("Nonce") + message.header("Note")).encode()
            )

        def write(self, message, credentials):
            return super().write(message, credentials).replace(headers={"Nonce": credentials.nonce})

    one = Sender(RunTogether(name="a"))
    api, call = one.guarded(), one.sign(headers={"Note": "xy"})
    moved = call.with_header("Nonce", call.headers["Nonce"] + "x").with_header("Note", "y")
    assert (await api.send(call)).status == 200
    assert (await api.send(moved)).code == "replayed_request"
