"""An example, written out with every value on the way to its signature."""

import hashlib
import json
from collections.abc import Iterator, Mapping

from signgate.guide.examples import Example, text_of
from signgate.guide.markdown import block, bullets, code, paragraphs
from signgate.guide.steps.sigv4 import sigv4_values
from signgate.guide.traits import digest_header, hidden_fields, layout_of
from signgate.helpers.moments import to_iso
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.custom import CustomScheme
from signgate.schemes.sigv4 import AwsSigV4


def worked(scheme: BaseScheme, example: Example) -> str:
    sample, sent = example.sample, example.sent
    as_sent = _http(example, sent.query.decode(), {**sample.headers, **example.added}, sent.body)
    if example.is_token:
        return paragraphs(
            f"The request, as it is sent with the secret {code(str(example.key.signing))}:", as_sent
        )
    return paragraphs(
        "The request, before it is signed:",
        _http(example, sample.query, sample.headers, sample.body),
        bullets(_inputs(scheme, example)),
        *_key_pair(example),
        *_parts(scheme, example),
        *_signed_string(example.signed_string),
        *_signature(scheme, example),
        "The request, as it is sent:",
        as_sent,
    )


def _http(example: Example, query: str, headers: Mapping[str, str], body: bytes) -> str:
    first = f"{example.sample.method} {example.url(query).removeprefix(example.origin)} HTTP/1.1"
    length = {"Content-Length": str(len(body))} if body else {}
    given = {name: value for name, value in headers.items() if name.title() not in length}
    lines = [
        f"{name}: {value}" for name, value in {"Host": example.host, **given, **length}.items()
    ]
    content = ["", body.decode(errors="backslashreplace")] if body else []
    return block("\n".join([first, *lines, *content]), "http")


def _inputs(scheme: BaseScheme, example: Example) -> Iterator[str]:
    wire, key, content = wire_format(scheme), example.key, example.content
    if wire.has_key_id:
        yield f"Key id: {code(key.id)}"
    if isinstance(key.signing, str):
        yield f"Secret: {code(key.signing)}"
        yield f"The secret as key bytes, in hex: `{wire.signatures.key_bytes(key.signing).hex()}`"
    if example.credentials.timestamp is not None:
        written = example.credentials.fields["timestamp"].decode()
        as_signed = f", and is signed as {code(written)}" if written else ""
        yield f"Time: {to_iso(example.now)}, which is {example.now} in Unix seconds{as_signed}"
    if nonce := example.credentials.fields["nonce"]:
        yield f"Nonce: {code(nonce.decode())}"
    body = example.sample.body
    ends_plainly = body and not body.endswith(b"\n")
    yield f"Body: {len(body)} bytes" + (", with no line feed at the end" if ends_plainly else "")
    if example.credentials.fields["body_hash"] or isinstance(scheme, AwsSigV4):
        yield f"The body's hash, in hex: `{content.digest.hex()}`"
    if (name := digest_header(scheme)) in example.added:
        yield f"`{name}`: {code(example.added[name or ''])}"


def _key_pair(example: Example) -> Iterator[str]:
    key = example.key
    if isinstance(key.signing, str):
        return
    yield f"The key pair, for `{key.algorithm}`:"
    yield block(key.private_pem + key.signing.public.pem.rstrip())
    if key.algorithm.startswith("ecdsa") or "pss" in key.algorithm:
        how = "with an empty salt" if "pss" in key.algorithm else "as in RFC 6979"
        yield (
            f"This algorithm is randomised, and the example was signed {how}. Your signature may "
            "differ and still be right, so compare the signed string."
        )


def _parts(scheme: BaseScheme, example: Example) -> Iterator[str]:
    if layout := layout_of(scheme):
        values = example.credentials.fields | {"body": example.content.data}
        shown = {
            part: code(values[part].decode(errors="backslashreplace")) if values[part] else "empty"
            for part in layout.parts
            if not part.startswith("text:") and part not in {"secret", *hidden_fields(scheme)}
        }
        yield "The parts:"
        yield bullets(f"{code(part)}: {value}" for part, value in shown.items())


def _signed_string(string: bytes) -> Iterator[str]:
    text = text_of(string)
    if text is None:
        yield from (f"The signed string has {len(string)} bytes. In hex:", block(string.hex()))
        return
    yield f"The signed string has {len(string)} bytes:"
    yield block(text)
    yield "The same as a JSON string, which shows every line feed and where the string ends:"
    yield block(json.dumps(text), "json")
    yield f"To check yours, its SHA-256 hash in hex is `{hashlib.sha256(string).hexdigest()}`."


def _signature(scheme: BaseScheme, example: Example) -> Iterator[str]:
    wire, secret = wire_format(scheme), example.key.signing
    if isinstance(scheme, AwsSigV4) and isinstance(secret, str):
        time = example.added["X-Amz-Date"]
        text, key = sigv4_values(
            scheme, wire.signatures.key_bytes(secret), time, example.signed_string
        )
        yield from ("The string to sign:", block(text), f"The derived key, in hex: `{key.hex()}`")
    raw = wire.signatures.decode(example.signature.encode())
    lines = [f"The signature's bytes, in hex: `{raw.hex()}`"]
    if wire.signatures.encoding != "hex" and not isinstance(scheme, CustomScheme):
        lines.append(f"The signature, as it is written: `{example.signature}`")
    yield bullets(lines)
