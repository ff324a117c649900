"""The one loop in which signatures are checked, and the bound on what it may cost.

A request may have been signed in several spellings, under several algorithms, with any of several
secrets, and may carry several signatures. Every secret must be tried, or its owner's genuine
requests would be refused. The rest shares one budget: four times the cost of trying each secret
once, and 0.6 ms to spare. The likeliest come first, and what the budget does not reach is refused.

Costs are estimates in microseconds, and no clock is read, so a request always gets the same answer.
"""

from collections.abc import Collection, Iterator
from itertools import product

from signgate.errors import ConfigurationError, Refusal
from signgate.keys.key import Credential
from signgate.schemes.common.format import WireFormat
from signgate.schemes.common.message import Body, Request, UnverifiedCredentials
from signgate.schemes.common.signatures import HMAC_HASHES, SignedString

PASSES = 4
SPARE_COST = 600

_STRING_COST = 10
_MAC_COST = 3
_PUBLIC_KEY_COSTS = {"Ed25519": 150, "P-256": 150, "P-384": 750, "RSA": 150}
_HASHED_BYTES_PER_COST = 1000
_ESCAPED_BYTES_PER_COST = 50
_LONG_PASS_COST = 400
_LONG_TARGET_BYTES = 2048

_OVER_BUDGET = (
    "a request had more signatures or spellings than are tried, and the first did not match. If it "
    "is genuine, have its sender send fewer signatures, and let no proxy rewrite its URL"
)


class NoMatch(Refusal):
    def __init__(self, cause: str = "") -> None:
        super().__init__("bad_signature", "The signature does not match the request.", cause=cause)


def search(
    wire: WireFormat,
    request: Request,
    credentials: UnverifiedCredentials,
    body: Body,
    secrets: Collection[Credential],
) -> tuple[SignedString, bytes, list[Credential]]:
    """What was signed, bytes that identify it, and the secrets that signed it, in their order."""
    wire.check_body(credentials, body)
    signatures, seen, spent, budget = wire.signatures, set(), 0, 0
    claims = signatures.claimed(credentials)
    string_cost = _STRING_COST + _target_size(request) // _ESCAPED_BYTES_PER_COST
    for string in _strings(wire, request, credentials, body):
        size = len(string.text) + signatures.marks_body * body.size
        budget = budget or PASSES * (string_cost + _pass_cost(secrets, size)) + SPARE_COST
        spent += string_cost
        identities: dict[Credential, bytes] = {}
        is_new = (string.text, string.omits_upload) not in seen
        seen.add((string.text, string.omits_upload))
        for (algorithm, sent), secret in product(claims if is_new else (), secrets):
            if not _can_use(secret, algorithm):
                continue
            if (spent := spent + _try_cost(secret, size)) > budget:
                break
            try:
                if identity := signatures.identify(secret, algorithm, string, sent):
                    identities[secret] = identity
            except ConfigurationError:  # An unusable secret must not hide the others.
                continue
            if len(identities) in (len(secrets), len(credentials.signatures)):
                break
        if identities:
            signers = [one for one in secrets if one in identities]
            return string, identities[signers[0]], signers
        if spent > budget:
            raise NoMatch(_OVER_BUDGET)
    raise NoMatch


def _strings(
    wire: WireFormat, request: Request, credentials: UnverifiedCredentials, body: Body
) -> Iterator[SignedString]:
    yield from wire.signed_strings(request, credentials, body)
    for spelling in request.other_spellings():
        yield from wire.signed_strings(spelling, credentials, body)


def may_be_long(request: Request, body: Body, secrets: Collection[Credential]) -> bool:
    """Whether a search could take more than about 2 ms, and so belongs off the event loop."""
    return (
        _pass_cost(secrets, body.size) > _LONG_PASS_COST
        or _target_size(request) > _LONG_TARGET_BYTES
    )


def _can_use(secret: Credential, algorithm: str) -> bool:
    """The key fixes the kind of algorithm, so a public key is never taken for a secret."""
    return algorithm in (HMAC_HASHES if isinstance(secret, str) else secret.algorithms)


def _target_size(request: Request) -> int:
    return len(request.path) + len(request.query)


def _try_cost(secret: Credential, size: int) -> int:
    fixed = _MAC_COST if isinstance(secret, str) else _PUBLIC_KEY_COSTS[secret.kind]
    return fixed + size // _HASHED_BYTES_PER_COST


def _pass_cost(secrets: Collection[Credential], size: int) -> int:
    return sum([_try_cost(secret, size) for secret in secrets])
