"""Seals keys and recorded responses for a store.

Format 1: version byte, 8-byte master key fingerprint, 12-byte nonce, then the key as JSON
under AES-256-GCM. The version, the fingerprint and the key id are authenticated with it, so a
record cannot be edited, or moved to another id, by someone who can only write to the store.

Format 2 is the same, for a key with a public key. Release 0.1 refuses it by its version byte.

A response is the byte 3, the fingerprint, a nonce, and its packed form under AES-256-GCM. Each
record's id gives it a cipher key of its own. That binds the response to its record, and however
many there are, no key meets enough random nonces for two to collide.
"""

import base64
import binascii
import json
import os
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from signgate.errors import ConfigurationError, MasterKeyError
from signgate.helpers.concealing import concealing
from signgate.keys.key import Key, fields_in_use
from signgate.keys.secrets import is_binary

_WITH_SECRET, _WITH_PUBLIC_KEY = b"\x01", b"\x02"
SEALED_RESPONSE = b"\x03"
_HEADER_BYTES = 9
_NONCE_BYTES = 12


def generate_master_key() -> str:
    return os.urandom(32).hex()


@concealing
def decode_master_key(text: str) -> bytes:
    text = text.strip()
    try:
        if len(text) == 64:
            return binascii.a2b_hex(text)
        raw = base64.b64decode(text.rstrip("=") + "=", altchars=b"-_", validate=True)
    except ValueError:
        raw = b""
    if len(raw) != 32:
        raise ConfigurationError(
            "master_key: must be 32 random bytes in hex or base64; `signgate master-key` makes one"
        )
    return raw


class Sealer:
    """Seals with the first master key, and opens with any."""

    @concealing
    def __init__(self, master_keys: Sequence[str]) -> None:
        self._ciphers: dict[bytes, AESGCM] = {}
        self._response_keys: dict[bytes, HMAC] = {}
        for master_key in map(decode_master_key, master_keys):
            derived = HKDF(SHA256(), 40, None, b"signgate key record").derive(master_key)
            for_responses = HKDF(SHA256(), 32, None, b"signgate response").derive(master_key)
            self._response_keys[derived[32:]] = HMAC(for_responses, SHA256())
            self._ciphers[derived[32:]] = AESGCM(derived[:32])
        self._fingerprint = next(iter(self._ciphers))

    def is_current(self, sealed: bytes) -> bool:
        return sealed[1:_HEADER_BYTES] == self._fingerprint

    @concealing
    def seal(self, key: Key) -> bytes:
        if is_binary(key.secret + (key.previous_secret or "")):
            raise ConfigurationError("secret: a stored one must be text, or bytes in UTF-8")
        try:
            plain = json.dumps(fields_in_use(key), allow_nan=False)
        except (TypeError, ValueError):
            raise ConfigurationError("metadata: a stored key takes JSON values only") from None
        nonce = os.urandom(_NONCE_BYTES)
        header = (_WITH_PUBLIC_KEY if key.mode == "public" else _WITH_SECRET) + self._fingerprint
        cipher = self._ciphers[self._fingerprint]
        return header + nonce + cipher.encrypt(nonce, plain.encode(), header + key.id.encode())

    @concealing
    def open(self, key_id: str, sealed: bytes) -> Key:
        header, rest = sealed[:_HEADER_BYTES], sealed[_HEADER_BYTES:]
        if not header.startswith((_WITH_SECRET, _WITH_PUBLIC_KEY)):
            raise MasterKeyError(f"key {key_id} is damaged, or was stored by a newer signgate")
        if header[1:] not in self._ciphers:
            raise MasterKeyError(
                f"wrong master key: key {key_id} was sealed with another one "
                f"(fingerprint {header[1:].hex()}). Add that one to SIGNGATE_MASTER_KEY"
            )
        try:
            plain = self._ciphers[header[1:]].decrypt(
                rest[:_NONCE_BYTES], rest[_NONCE_BYTES:], header + key_id.encode()
            )
        except (InvalidTag, ValueError):
            raise MasterKeyError(f"the record of key {key_id} is damaged or was altered") from None
        return Key(**json.loads(plain))

    def seal_response(self, record_id: bytes, packed: bytes) -> bytes:
        header, nonce = SEALED_RESPONSE + self._fingerprint, os.urandom(_NONCE_BYTES)
        return (
            header + nonce + self._response_cipher(header, record_id).encrypt(nonce, packed, header)
        )

    def open_response(self, record_id: bytes, sealed: bytes) -> bytes:
        header, rest = sealed[:_HEADER_BYTES], sealed[_HEADER_BYTES:]
        if header[1:] not in self._response_keys:
            raise MasterKeyError(
                f"it was sealed with another master key (fingerprint {header[1:].hex()}). "
                "Add that one to SIGNGATE_MASTER_KEY"
            )
        try:
            cipher = self._response_cipher(header, record_id)
            return cipher.decrypt(rest[:_NONCE_BYTES], rest[_NONCE_BYTES:], header)
        except (InvalidTag, ValueError):
            raise MasterKeyError("it is damaged, or belongs to another record") from None

    def _response_cipher(self, header: bytes, record_id: bytes) -> AESGCM:
        mac = self._response_keys[header[1:]].copy()
        mac.update(record_id)
        return AESGCM(mac.finalize())
