"""Answers a sender's test of the endpoint, in place of the handler."""

import hmac
from collections.abc import Callable

from signgate.asgi.body import Limits, ReceivedBody
from signgate.asgi.reading import Arrival
from signgate.asgi.responses import Response
from signgate.errors import Refusal
from signgate.gate.active_schemes import ActiveScheme, Schemes
from signgate.gate.matching import Match
from signgate.keys.key import secrets_at
from signgate.keys.secrets import secret_bytes
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.handshakes import Handshake, Values

MAX_HANDSHAKE_BYTES = 16384


def is_unsigned_get(schemes: Schemes, request: Arrival) -> bool:
    """Such a handshake comes to the path of a route that may take only POST."""
    handshakes = (one for scheme in schemes for one in scheme.unsigned_handshakes)
    return request.method == "GET" and any(one.read(request) for one in handshakes)


async def answer_unsigned(
    scheme: ActiveScheme, schemes: Schemes, request: Arrival, body: ReceivedBody, limits: Limits
) -> Response | None:
    """Never where the request may be a genuine one under another of the route's `schemes`."""
    for handshake in scheme.unsigned_handshakes:
        if request.method != "GET" and any(
            one is not scheme and one.wire.recognizes(request) for one in schemes
        ):
            return None
        if handshake.may_be_in_body_of(request):
            declared = request.headers.get(b"content-length", b"")
            if declared.isdigit() and (len(declared) > 19 or int(declared) > MAX_HANDSHAKE_BYTES):
                continue
            await body.read(request, "sha256", limits)
        if values := _read(handshake, request, body):
            return _answer(scheme, handshake, values, None)
    return None


def answer_signed(
    scheme: ActiveScheme, request: Arrival, body: ReceivedBody, match: Match
) -> Response | None:
    """For a request that has been verified, and for no other: a MAC here is a signature."""

    def mac(text: bytes) -> bytes:
        secret, signatures = (
            secrets_at(match.signer.key, 0)[match.is_retiring],
            scheme.wire.signatures,
        )
        raw = hmac.digest(signatures.key_bytes(secret), text, signatures.algorithms[0])
        return ENCODINGS[signatures.encoding].encode(raw)

    for handshake in scheme.signed_handshakes if match.identity else ():
        if values := _read(handshake, request, body):
            return _answer(scheme, handshake, values, mac)
    return None


def _read(handshake: Handshake, request: Arrival, body: ReceivedBody) -> Values | None:
    return handshake.read(request, body.data) if body.size <= MAX_HANDSHAKE_BYTES else None


def _answer(
    scheme: ActiveScheme, handshake: Handshake, values: Values, mac: Callable[[bytes], bytes] | None
) -> Response:
    for part, name in handshake.expect.items():
        expected = secret_bytes(scheme.definition.expect[name].get_secret_value())
        if not hmac.compare_digest(values[part], expected):
            raise Refusal("wrong_receiver", f"The {name} is not the one that this server expects.")
    kind, content = handshake.write(values, mac)
    headers = [
        (b"content-type", kind),
        (b"x-content-type-options", b"nosniff"),
        (b"cache-control", b"no-store"),
    ]
    if handshake.status != 204:
        headers.append((b"content-length", b"%d" % len(content)))
    return Response(handshake.status, headers, content)
