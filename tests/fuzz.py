"""Coverage-guided fuzzing of our own parsers: `make fuzz`. Only a refusal may be raised."""

import sys
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["signgate"]):
    from signgate import ConfigurationError, preset
    from signgate.cli.key_import import read_keys
    from signgate.errors import Refusal
    from signgate.explain.captures import read_capture
    from signgate.helpers.network import (
        client_address,
        is_forwarded,
        normalize_origin,
        parse_networks,
    )
    from signgate.helpers.routes import readings
    from signgate.helpers.textfiles import decode_text
    from signgate.schemes.base import wire_format
    from signgate.schemes.loading import resolve_scheme
    from signgate.schemes.message import BytesBody
    from signgate.schemes.presets import PRESET_NAMES
    from tests.schemes.structured_fields import assert_the_readers_agree
    from tests.support.calls import KEY, signed

SCHEMES = [
    *(preset(name) for name in PRESET_NAMES if name != "rfc9421"),
    preset("rfc9421").replace(authorities=["api.test"]),
    *map(resolve_scheme, sorted(Path("examples/schemes").glob("*.toml"))),
]
PROXIES = parse_networks("trusted_proxies", ("127.0.0.1", "10.0.0.0/8"))


def read_request(data):
    request, bodies = read_capture(data)
    is_forwarded(client_address("127.0.0.1", request.header_lines, PROXIES), request.header_lines)
    normalize_origin(request.headers.get(b"origin", b"").decode("latin-1"))
    readings(request.path.decode("latin-1"), "/api")
    for wire in (wire_format(scheme) for scheme in SCHEMES):
        with suppress(Refusal):
            request.check_target()
            credentials = wire.parse(request)
            body = BytesBody(bodies[0], credentials.body_algorithm)
            wire.verify(request, credentials, body, [KEY.secret])
    for value in request.headers.values():
        assert_the_readers_agree(value)


def check(data):
    with suppress(ConfigurationError):
        read_request(data)
    with suppress(ConfigurationError):
        read_keys(decode_text(data, "keys"), schemes={one.name: one for one in SCHEMES})


def seeds():
    headers = {
        "Idempotency-Key": "a",
        "Origin": "https://a.test",
        "X-Forwarded-For": "::1, 10.0.0.1",
    }
    for scheme in SCHEMES:
        yield signed(scheme, "POST", "/a?b=%C3%A9&A=~", b"{}", headers).raw()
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
