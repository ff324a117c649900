"""Holds the quick readers of RFC 9421's headers to the library's, for tests and for fuzzing."""

from base64 import b64decode
from contextlib import suppress

from signgate.errors import Refusal
from signgate.schemes.rfc9421 import fields


def assert_the_readers_agree(text):
    headers = {b"signature-input": text, b"signature": text}

    def signature_input(read):
        with suppress(Refusal):
            return read(headers, b"", b"")

    def byte_sequences(read):
        with suppress(Refusal):
            return {label: b64decode(one) for label, one in read(headers, b"signature").items()}

    assert signature_input(fields.read_signature_input) == signature_input(
        fields.read_any_signature_input
    )
    assert byte_sequences(fields.read_byte_sequences) == byte_sequences(
        fields.read_any_byte_sequences
    )
