"""Decides whether a request was made with one of its candidate keys."""

import asyncio
import hmac
from dataclasses import dataclass

from signgate.asgi.body import ReceivedBody
from signgate.asgi.reading import Arrival
from signgate.errors import ConfigurationError, Refusal, SigngateError, StoreUnavailableError
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.candidates import Candidate, CandidateFinder, Candidates, unknown_key
from signgate.gate.hints import Hints
from signgate.gate.rules import Rule
from signgate.keys.key import hash_secret, secrets_at, state_at
from signgate.keys.labels import MAX_ENDPOINT_KEYS, too_many_keys
from signgate.keys.secrets import HAS_QUOTES, is_quoted
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.format import WireFormat
from signgate.schemes.common.message import Body, BytesBody, Request, UnverifiedCredentials


@dataclass(slots=True, repr=False)
class Proof:
    signer: Candidate
    identity: bytes
    """Stands for what was signed. A bearer token has none."""
    is_retiring: bool
    """Made with the secret that a rotation has replaced."""
    siblings: Candidates = ()
    """Other keys that a copy of the request might verify under."""
    delivery_id: bytes = b""
    """Stands for the unsigned parts that its scheme names. Once set, `identity` includes it."""


class Prover:
    def __init__(self, keys: CandidateFinder, gives_hints: bool) -> None:
        self._keys = keys
        self._hints = Hints() if gives_hints else None

    async def prove(
        self,
        request: Arrival,
        body: ReceivedBody,
        rule: Rule,
        scheme: ActiveScheme,
        credentials: UnverifiedCredentials,
        candidates: Candidates,
        now: float,
    ) -> Proof:
        if not credentials.signatures:
            return prove_bearer(candidates, credentials.fields["bearer"], now)
        wire = scheme.wire
        try:
            for is_last_try in (False, True):
                if body.spill is not None and wire.signs_raw_body:
                    attempt = wire, request, credentials, body, rule, candidates, now
                    proof = await asyncio.to_thread(try_forms, *attempt)
                else:
                    proof = try_forms(wire, request, credentials, body, rule, candidates, now)
                if proof is not None:
                    return proof
                # A secret issued a moment ago must work, though the cache has not seen it yet.
                tried = candidates
                if not is_last_try:
                    candidates = await self._keys.find(scheme, credentials, afresh=True)
                if candidates is tried:
                    break
            raise mismatch(scheme, credentials, candidates)
        except Refusal as refusal:
            if self._hints:
                self._hints.add_to(refusal, scheme, request, body, candidates)
            raise


def prove_bearer(candidates: Candidates, token: bytes, now: float) -> Proof:
    presented = hash_secret(token)
    for candidate in candidates:
        for position, known in enumerate(secrets_at(candidate.key, now)):
            if isinstance(known, str) and hmac.compare_digest(presented, known):
                return Proof(candidate, b"", position > 0)
    raise unknown_key()


def try_forms(
    wire: WireFormat,
    request: Arrival,
    credentials: UnverifiedCredentials,
    body: Body,
    rule: Rule,
    candidates: Candidates,
    now: float,
) -> Proof | None:
    """The request as it came, and then as else its client may have signed it."""
    if proof := _try_keys(wire, request, credentials, body, candidates, now):
        return proof
    for spelling in request.other_spellings():
        if proof := _try_keys(wire, spelling, wire.parse(spelling), body, candidates, now):
            return proof
    if wire.signs_multipart_as_empty and _is_upload(request):
        nothing = BytesBody(b"", credentials.body_algorithm)
        proof = _try_keys(wire, request, credentials, nothing, candidates, now)
        if proof and not rule.takes_unsigned_uploads:
            message = "The signature does not cover the upload, which this route requires."
            raise Refusal("bad_signature", message)
    return proof


def _try_keys(
    wire: WireFormat,
    request: Request,
    credentials: UnverifiedCredentials,
    body: Body,
    candidates: Candidates,
    now: float,
) -> Proof | None:
    proofs, unusable = [], None
    for candidate in candidates:
        try:
            for position, secret in enumerate(secrets_at(candidate.key, now)):
                if identity := wire.verify(request, credentials, body, (secret,)):
                    proofs.append(Proof(candidate, identity, position > 0))
                    break
        except ConfigurationError as error:
            if state_at(candidate.key, now) == "active":
                unusable = f"key {candidate.key.id}: {error}"
        if proofs and len(candidates) == 1:
            return proofs[0]
        if proofs and len(credentials.signatures) == 1 and _is_active(proofs[-1], now):
            break
    if proofs:
        return _best(proofs, candidates, now)
    if unusable:
        raise StoreUnavailableError(unusable)
    return None


def _best(proofs: list[Proof], candidates: Candidates, now: float) -> Proof:
    """A webhook may be signed with a retired key and with its successor."""
    best = next((proof for proof in proofs if _is_active(proof, now)), proofs[-1])
    signers, account = [proof.signer for proof in proofs], best.signer.key.account_id
    best.siblings = tuple(
        one
        for one in candidates
        if one is not best.signer and (one.key.account_id == account or one in signers)
    )
    return best


def _is_active(proof: Proof, now: float) -> bool:
    return state_at(proof.signer.key, now) == "active"


def _is_upload(request: Request) -> bool:
    types = [value.lower() for name, value in request.header_lines if name == b"content-type"]
    return len(types) == 1 and types[0].split(b";")[0].strip() == b"multipart/form-data"


def mismatch(
    scheme: ActiveScheme, credentials: UnverifiedCredentials, tried: Candidates
) -> SigngateError:
    encoding = scheme.wire.encoding
    try:
        ENCODINGS[encoding].decode(credentials.signatures[0])
    except ValueError:
        return Refusal("bad_signature", f"The signature is not valid {encoding}.")
    if len(tried) > MAX_ENDPOINT_KEYS:  # Its key may be among the rest, so its sender must retry.
        return StoreUnavailableError(too_many_keys(scheme.name))
    quoted = [one.key.id for one in tried if is_quoted(one.key.secret)]
    cause = f"the secret of key {quoted[0]} {HAS_QUOTES}" if quoted else ""
    return Refusal("bad_signature", "The signature does not match the request.", cause=cause)
