"""Which webhook deliveries are the same.

A delivery is named by what was signed, and by the unsigned parts in its scheme's `delivery_id`.
Its record holds a fingerprint of the whole request. A second request of that name is a true copy
if its fingerprint is the same, and otherwise a replay.

The record goes when the handler fails, so that the sender can try again, at a mended URL too. A
*hold* is a second record, which stays: the first request gives it a value, and any later one with
that signature must bring the same.
"""

import hashlib
from collections.abc import Iterator

from signgate.asgi.body import ReceivedBody
from signgate.asgi.reading import Arrival
from signgate.context import AuthContext
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.proof import Proof
from signgate.idempotency.claims import Claims, record_id
from signgate.idempotency.sameness import fingerprint
from signgate.schemes.common.bodies import unescape
from signgate.stores.interface import Claim


def with_delivery_id(
    proof: Proof, scheme: ActiveScheme, request: Arrival, body: ReceivedBody
) -> Proof:
    whole = {"path": _routed(request.path), "query": request.query, "body": body.digest}
    parts = scheme.delivery_parts
    named = _hash(*[whole[one.text] if one.text in whole else one.value(request) for one in parts])
    return Proof(proof.signer, proof.identity + named, proof.is_retiring, proof.siblings, named)


class Delivery:
    def __init__(
        self,
        scheme: ActiveScheme,
        request: Arrival,
        body: ReceivedBody,
        fields: dict[str, bytes],
        proof: Proof,
    ) -> None:
        self._scheme = scheme
        self._proof = proof
        self._fingerprint = fingerprint(request, body)
        self._message_id = fields["message_id"] if scheme.signs_message_id else b""
        self._held_request = b""
        # A record that is named by a message id knows nothing of signatures. And a signature
        # that leaves out the body would, after a failure, be free for any other event.
        if self._message_id or scheme.leaves_body_unsigned:
            path = _routed(request.path)  # Its sender may follow the redirect for a slash.
            self._held_request = _hash(request.method.encode(), path, request.query, body.digest)

    def claim(self, claims: Claims, caller: AuthContext, life_ms: int) -> Claim:
        """`life_ms` is for how long its timestamp could pass, or its sender may retry."""
        scheme, proof = self._scheme, self._proof
        name = b"\0d" + proof.identity
        if self._message_id:  # So that a retry that is signed afresh finds it.
            name = b"\0e" + _hash(self._message_id, proof.delivery_id, self._held_request)
        has_a_life = scheme.wire.signs_timestamp or scheme.definition.retry_period
        return Claim(
            caller.key_id,
            record_id(proof.signer.record_name, caller.account_id, name),
            self._fingerprint,
            caller.request_id,
            claims.lease_ms,
            max(claims.ttl_ms, life_ms) if has_a_life else claims.ttl_ms,
            is_delivery=True,
        )

    def holds(self, life_ms: int) -> Iterator[Claim]:
        scheme, proof, signer = self._scheme, self._proof, self._proof.signer
        if self._held_request:
            key_id, owner = signer.key.id, signer.record_name
            if self._message_id and scheme.leaves_body_unsigned and scheme.takes_several_signatures:
                key_id = owner = f"{scheme.name} tokens"  # Each of its signatures would fit.
            record = record_id(owner, None, b"\0h" + proof.identity)
            yield Claim(key_id, record, self._held_request[:20].hex(), "delivery", life_ms, life_ms)
        if proof.siblings and scheme.takes_several_signatures and scheme.wire.signs_timestamp:
            # It may have a signature for each key, and must not run once under each.
            endpoint = f"{scheme.name} {signer.key.account_id}"
            holder, delivery = signer.record_name, proof.identity
            if holder != signer.key.id:  # Only its secrets tell this endpoint from another.
                delivery += min(one.record_name for one in (signer, *proof.siblings)).encode()
                holder = record_id(holder, None, delivery).hex()
            record = record_id(endpoint, None, delivery)
            yield Claim(endpoint, record, holder, "delivery", life_ms, life_ms)


def _routed(path: bytes) -> bytes:
    """Escaping a path anew, or adding slashes, does not make it another endpoint's."""
    return b"/".join(filter(None, unescape(path).split(b"/")))


def _hash(*values: bytes) -> bytes:
    return hashlib.sha256(b"".join([b"%d %b" % (len(one), one) for one in values])).digest()
