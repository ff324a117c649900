"""Coverage-guided fuzzing of our own parsers: `make fuzz`. Only a refusal may be raised."""

import sys
from contextlib import suppress
from pathlib import Path

import atheris

from signgate.idempotency.sameness import signed_context
from signgate.schemes.common.search import search

with atheris.instrument_imports(include=["signgate"]):
    from signgate import ConfigurationError, Key, preset
    from signgate.asgi.place import Place
    from signgate.cli.key_import import read_keys
    from signgate.errors import Refusal
    from signgate.explain.captures import read_capture
    from signgate.helpers.network import Proxies, normalize_origin
    from signgate.helpers.textfiles import decode_text
    from signgate.keys.key import secrets_at
    from signgate.keys.key_formats import read_private_key
    from signgate.schemes.common.message import FIELD_LIMITS, BytesBody
    from signgate.schemes.presets import PRESET_NAMES
    from tests.schemes.senders import EXAMPLES, FORM, JSON, Sender, event, example, private_key
    from tests.schemes.structured_fields import assert_the_readers_agree
    from tests.support.calls import Call

SENDERS = [Sender(one) for one in (*PRESET_NAMES, *map(example, EXAMPLES))]
SENDERS += [Sender(name, "ecdsa-p256-sha256") for name in ("rfc9421", "draft-cavage")]
SCHEMES = {one.scheme.name: one.scheme for one in SENDERS}
PROXIES = Proxies(("127.0.0.1", "10.0.0.0/8"))


def read_request(data):
    request, bodies = read_capture(data)
    PROXIES.client_address("127.0.0.1", request.header_lines)
    PROXIES.may_be_forged("192.0.2.1", request.header_lines)
    normalize_origin(request.headers.get(b"origin", b"").decode("latin-1"))
    Place(request.method, request.path.decode("latin-1"), "/api").readings()
    for one in SENDERS:
        wire = one.wire
        wire.stable_query(request.query)
        # The gate skips no scheme, but most would only report a missing header.
        if not (wire.is_attempted(request) | wire.recognizes(request)):
            continue
        with suppress(Refusal):
            request.check_target()
            request.body = bodies[0] if wire.parses_body else b""
            credentials = wire.parse(request)
            assert credentials.signatures or credentials.fields["bearer"]
            assert all(
                credentials.fields[name].isascii() for name in FIELD_LIMITS.keys() - {"body_hash"}
            )
            body = BytesBody(bodies[0], credentials.body_algorithm)
            search(wire, request, credentials, body, secrets_at(one.key, 0))
            signed_context(wire, credentials)
    for value in request.headers.values():
        assert_the_readers_agree(value)


def check(data):
    with suppress(ConfigurationError):
        read_request(data)
    with suppress(ConfigurationError):
        read_keys(decode_text(data, "keys"), schemes=SCHEMES)
    with suppress(ConfigurationError):
        Key("k", public_key=data)
    with suppress(ConfigurationError):
        read_private_key("k", data)


def seeds():
    headers = {
        "Idempotency-Key": "a",
        "Origin": "https://a.test",
        "X-Forwarded-For": "::1, 10.0.0.1",
    }
    for one in SENDERS:
        yield one.sign("POST", "/a?b=%C3%A9&A=~", event(), headers | JSON).raw()
        if one.scheme.name in ("twilio", "mailgun", "binance", "oauth1"):
            yield one.sign("POST", "/a", b"a=1&b=%C3%A9", FORM).raw()
    presigned = Sender("aws-sigv4").signer().presign("GET", "https://api.test/a/./b?c")
    yield Call("GET", presigned.removeprefix("https://api.test")).raw()
    upload = b'--x\r\nContent-Disposition: form-data; name="token"\r\n\r\na\r\n--x--'
    yield Call("POST", "/", upload, {"Content-Type": "multipart/form-data; boundary=x"}).raw()
    covered = preset("rfc9421").replace(covered=["@method", "@target-uri", '@query-param;name="a"'])
    yield Sender(covered.replace(tag="t")).sign("GET", "/?a=b").raw()
    yield private_key("ecdsa-p256-sha256").public.pem.encode()
    yield b'{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "%b", "alg": "EdDSA"}]}' % (b"B" * 43)
    yield b"curl -sS -XPOST 'https://api.test/a?b' -H 'X-API-Key: k' --data-raw $'a\\x20' -G"
    yield b'id;secret;scopes;expires;allowed_ips;metadata\nk;s;a b;2030-01-01;10.0.0.0/8;"{}"\n'
    yield b'{"keys": [{"id": "k", "secret": "s", "scheme": "fluxa", "expires_at": 2e9}]}'


if __name__ == "__main__":
    corpus = Path("build/corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup([*sys.argv, "-artifact_prefix=build/", "-timeout=5", str(corpus)], check)
    atheris.Fuzz()
