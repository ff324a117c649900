"""A format of a new kind needs nothing of the gate: here are a shared token and a JWT."""

import base64
import json
from dataclasses import dataclass
from functools import cached_property

import pytest

from signgate import Key, VerificationError, verify
from signgate.schemes.common.bodies import unreadable
from signgate.schemes.common.format import BaseScheme, WireFormat
from signgate.schemes.common.message import (
    BLANK_FIELDS,
    BytesBody,
    Signed,
    UnverifiedCredentials,
    header_value,
    wrong_hash,
)
from signgate.schemes.common.signatures import Signatures, SignedString
from tests.schemes.senders import Sender
from tests.support.calls import NOW, Call


class Comparison(Signatures):
    is_token = True

    def keyed(self, key, algorithm):
        return key

    def mac(self, keyed, string):
        return keyed


class Token(WireFormat):
    signed, has_key_id = frozenset(), False

    def __init__(self, scheme):
        super().__init__(scheme, Comparison(scheme, "hex", ["sha256"]), "Token")

    def recognizes(self, request):
        return b"x-token" in request.headers

    def parse(self, request):
        token = header_value(request.headers, b"x-token").hex().encode()
        return UnverifiedCredentials(BLANK_FIELDS.copy(), None, [token], "sha256")

    def signed_strings(self, request, credentials, body):
        yield SignedString(b"", body)

    def sign_request(self, request, *, key_id, secret, now, nonce):
        return Signed({"X-Token": secret}, request.query, request.body)


class Jwt(WireFormat):
    signed = frozenset({"timestamp", "nonce", "body"})

    def __init__(self, scheme):
        super().__init__(scheme, Signatures(scheme, "base64url", ["sha256", "ed25519"]), "Bearer")

    def recognizes(self, request):
        return b"x-jwt" in request.headers

    def parse(self, request):
        text, _, signature = header_value(request.headers, b"x-jwt").rpartition(b".")
        try:
            head, claims = (
                json.loads(base64.urlsafe_b64decode(p + b"==")) for p in text.split(b".")
            )
        except ValueError:
            raise unreadable("The token is malformed.") from None
        named = {"key_id": head["kid"], "nonce": claims["jti"], "body_hash": claims["sha256"]}
        fields = BLANK_FIELDS | {name: value.encode() for name, value in named.items()}
        return UnverifiedCredentials(fields, claims["iat"], [signature], "sha256", details=text)

    def check_body(self, credentials, body):
        if credentials.fields["body_hash"] != body.digest.hex().encode():
            raise wrong_hash("The claim sha256", body.size)

    def signed_strings(self, request, credentials, body):
        yield SignedString(credentials.details, body)

    def sign_request(self, request, *, key_id, secret, now, nonce):
        body = BytesBody(request.body, "sha256")
        parts = {"kid": key_id}, {"iat": now, "jti": nonce, "sha256": body.digest.hex()}
        text = b".".join(
            base64.urlsafe_b64encode(json.dumps(p).encode()).strip(b"=") for p in parts
        )
        token = text + b"." + self.signatures.sign(secret, SignedString(text, body))
        return Signed({"X-JWT": token.decode()}, request.query, request.body)


@dataclass(frozen=True, kw_only=True)
class NewScheme(BaseScheme):
    @cached_property
    def _format(self):
        return {"token": Token, "jwt": Jwt}[self.name](self)


async def test_a_shared_token():
    one = Sender(NewScheme(name="token", delivery_id=["body"]))
    api, first, second = one.guarded(), one.sign(body=b"1"), one.sign(body=b"2")
    answers = [await api.send(call) for call in (first, second, first)]
    assert [(one.status, one.body) for one in answers] == [(200, b"1"), (200, b"2"), (200, b"1")]
    assert [run.signature_verified for run in api.runs] == [False, False]
    assert (await api.send(first.with_header("X-Token", "guess"))).code == "bad_signature"
    assert (await api.send(Call("POST"))).code == "missing_auth"


@pytest.mark.parametrize("algorithm", [None, "ed25519"])
async def test_a_jwt(algorithm):
    one = Sender(NewScheme(name="jwt"), algorithm)
    api, call = one.guarded(), one.sign(body=b"1")
    assert (await api.send(call.but(body=b"2"))).code == "bad_content_hash"
    assert (await api.send(one.sign(now=NOW - 301))).code == "stale_request"
    assert ((await api.send(call)).status, api.runs[0].signature_verified) == (200, True)
    assert (await api.send(call)).code == "replayed_request"
    request = {"headers": call.headers, "body": call.body, "now": NOW}
    assert verify(one.scheme, keys=[one.key], **request).key_id == one.key.id
    with pytest.raises(VerificationError, match="does not match"):
        verify(one.scheme, keys=[Key(one.key.id, "another")], **request)
