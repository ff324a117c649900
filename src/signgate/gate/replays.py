"""Which requests may be used only once, and the names under which they are recorded as used."""

import hashlib

from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.key_lookup import Candidate
from signgate.gate.matching import Match
from signgate.schemes.common.message import Request

READ_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})


def is_single_use(scheme: ActiveScheme, request: Request, nonce: bytes) -> bool:
    replay = scheme.definition.replay
    if nonce or request.method not in READ_METHODS:
        return replay != "off"
    if request.is_socket:
        # It is a GET in form, but opens a way to write. Yet a sender that signs no time, like
        # Twilio, opens each of its streams with the same signature.
        return replay != "off" and ("timestamp" in scheme.signed or not scheme.redelivers)
    return replay == "all"


def replay_id(signer: Candidate, nonce: bytes, identity: bytes, signed_at: float | None) -> bytes:
    name = b" n" + nonce if nonce else b" s" + identity
    digest = hashlib.sha256(signer.record_name.encode() + name).digest()
    if nonce or signed_at is None:
        return digest[:16]
    # A signature fixes its timestamp, and ids in time order keep SQLite's writes together.
    return (int(signed_at) & 0xFFFFFFFF).to_bytes(4) + digest[:12]


def aliases(scheme: ActiveScheme, match: Match, nonce: bytes) -> list[tuple[Candidate, bytes]]:
    """The other keys and nonces that a copy of the request could take.

    A webhook may carry a signature for each of the endpoint's keys, and could be sent again with
    one removed. Where parts run together, bytes could be moved into the nonce.
    """
    names = [(one, nonce) for one in match.siblings]
    if nonce and scheme.wire.nonce_can_shift:
        names += [(one, b"") for one in (match.signer, *match.siblings)]
    return names
