"""Learns what a format in Python carries and signs, by signing samples and altering them.

So its author declares nothing that could be declared wrongly.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from signgate.errors import ConfigurationError
from signgate.schemes.common.bodies import FORM, decode_pairs
from signgate.schemes.common.message import HASHES, Request
from signgate.schemes.custom.interface import Credentials, CustomInterface, Message

SAMPLE_SECRET = b"sample secret of thirty-two byte"

_HOST = "example.test"
_SENT = Credentials(signature=b"", key_id="key1", timestamp=1.7e9, nonce="1001", message_id="m1")
_OTHER: dict[str, Any] = {"timestamp": 1.7e9 + 1000, "nonce": "1002", "message_id": "m2"}
_BODIES = {FORM: b"note=sample", b"application/json": b'{"note": "sample"}'}


class Survey(NamedTuple):
    carried: frozenset[str]
    signed: frozenset[str]
    """Of the fields, and of method, host, path, query and body."""
    headers: dict[bytes, bytes]
    """Those that signing adds, with a sample of each value."""
    parameters: frozenset[bytes]
    """The names that signing adds to the query."""
    writes_body: bool


def survey(scheme: CustomInterface) -> Survey:
    """A format may refuse one kind of body, but not both."""
    found, failures = [], []
    for content_type, body in _BODIES.items():
        lines = [(b"host", _HOST.encode()), (b"content-type", content_type)]
        sample = Request("POST", b"/sample", b"q=sample", lines, body=body)
        try:
            found.append(_survey_one(scheme, sample))
        except ConfigurationError:
            raise
        except Exception as error:
            failures.append(error)
    if not found:
        hint = "" if scheme.parses_body else " If read needs the body, pass parses_body=True."
        raise ConfigurationError(
            f"{scheme.name}: cannot sign a sample request and read it back: {failures[0]!r}.{hint}"
        ) from failures[0]
    result = found[0]._replace(signed=frozenset.intersection(*(one.signed for one in found)))
    needed = ["timestamp", *{"nonce"} & result.carried, "method", "path", "query", "body"]
    missing = [name for name in needed if name not in result.signed]
    if not_meant := [name for name in missing if name not in scheme.unsigned]:
        raise ConfigurationError(
            f"{scheme.name}: signed_bytes leaves out {', '.join(not_meant)}, which anyone could "
            f"then change. If that is on purpose, pass unsigned={missing}"
        )
    return result


def _survey_one(scheme: CustomInterface, sample: Request) -> Survey:
    def signature(message: Message) -> bytes:
        signed = scheme.signed_bytes(message)
        if scheme.algorithm not in HASHES:
            return HASHES["sha256"](signed).digest()
        return scheme.mac(SAMPLE_SECRET, signed, message)

    def read(request: Request) -> Credentials:
        return scheme.read(Message(request if scheme.parses_body else request.but(body=b""), _HOST))

    plain = Message(sample, _HOST)
    expected = signature(scheme.write(plain, _SENT))
    given = replace(_SENT, signature=expected)
    sent = scheme.write(plain, given)._request
    found = read(sent)
    carried = {name for name in ("key_id", *_OTHER) if getattr(found, name)}
    # A format may make its own nonce or message id, as from the time.
    for name in ("signature", *sorted(carried & {"key_id", "timestamp"})):
        if getattr(found, name) != getattr(given, name):
            raise ConfigurationError(
                f"{scheme.name}: read does not give back the {name} that write was given"
            )
    if signature(Message(sent, _HOST)) != expected:
        raise ConfigurationError(f"{scheme.name}: signed_bytes must leave out the signature itself")

    altered = {"method": Message(sent.but(method="PUT"), _HOST)}
    for change in _OTHER.items():
        other = scheme.write(plain, replace(given, **dict([change])))
        for name in carried & _OTHER.keys():
            if getattr(read(other._request), name) != getattr(found, name):
                altered[name] = other
    altered["host"] = Message(sent.with_headers({"Host": "other.test"}), "other.test")
    for part in ("path", "query", "body"):
        value = getattr(sent, part)
        changed = value.replace(b"sample", b"simple") if b"sample" in value else value + b"x"
        altered[part] = Message(sent.but(**{part: changed}), _HOST)
    return Survey(
        frozenset(carried),
        frozenset(name for name, one in altered.items() if _breaks(signature, one, expected)),
        {name: value for name, value in sent.header_lines if name not in sample.headers},
        frozenset(name for name, _ in decode_pairs(sent.query, "query")) - {b"q"},
        sent.body != sample.body,
    )


def _breaks(signature: Callable[[Message], bytes], altered: Message, expected: bytes) -> bool:
    try:
        return signature(altered) != expected
    except Exception:  # Such as a hash that no longer matches the body.
        return True
