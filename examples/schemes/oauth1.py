"""OAuth 1.0 with no token, in the Authorization header: a format written in Python."""

import hashlib
import hmac
from base64 import b64decode, b64encode
from functools import partial
from urllib.parse import quote, unquote

from signgate import Credentials, CustomScheme, Message

escape = partial(quote, safe="")
HASHES = {"HMAC-SHA1": "sha1", "HMAC-SHA256": "sha256"}


def oauth(message: Message) -> dict[str, str]:
    return {name: unquote(v) for name, v in message.parameters("Authorization", "OAuth").items()}


def body_hash(message: Message) -> str:
    return b64encode(hashlib.sha1(message.body).digest()).decode()


class OAuth1(CustomScheme):
    def read(self, message: Message) -> Credentials:
        sent = oauth(message)
        if sent.get("oauth_token"):
            raise ValueError("tokens are not supported")
        return Credentials(
            signature=b64decode(sent["oauth_signature"], validate=True),
            key_id=sent["oauth_consumer_key"],
            timestamp=int(sent["oauth_timestamp"]),
            nonce=sent["oauth_nonce"],
        )

    def signed_bytes(self, message: Message) -> bytes:
        sent, form = oauth(message), message.form_pairs()
        needs_hash = "oauth_body_hash" in sent or (message.body and form is None)
        if needs_hash and sent.get("oauth_body_hash") != body_hash(message):
            raise ValueError("oauth_body_hash is not the body's")
        own = [pair for pair in sent.items() if pair[0] not in ("realm", "oauth_signature")]
        pairs = sorted(
            (escape(n), escape(v)) for n, v in message.query_pairs() + (form or []) + own
        )
        url, listed = f"https://{message.host}{message.path}", "&".join(map("=".join, pairs))
        return "&".join([message.method, escape(url), escape(listed)]).encode()

    def mac(self, secret: bytes, signed: bytes, message: Message) -> bytes:
        algorithm = HASHES[oauth(message)["oauth_signature_method"]]
        return hmac.digest(f"{escape(secret)}&".encode(), signed, algorithm)

    def write(self, message: Message, credentials: Credentials) -> Message:
        sent = {
            "consumer_key": credentials.key_id,
            "nonce": credentials.nonce,
            "timestamp": str(int(credentials.timestamp or 0)),
            "signature_method": "HMAC-SHA256",
            "signature": b64encode(credentials.signature).decode(),
        }
        if message.body and message.form_pairs() is None:
            sent["body_hash"] = body_hash(message)
        listed = ", ".join(f'oauth_{name}="{escape(value)}"' for name, value in sent.items())
        return message.replace(headers={"Authorization": f"OAuth {listed}"})


scheme = OAuth1(name="oauth1", window=600)
