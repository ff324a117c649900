"""One batch of admissions, in the form that admit.lua takes and gives."""

import struct
from collections.abc import Callable
from typing import Any

from signgate.errors import StoreUnavailableError
from signgate.helpers.rates import Rate
from signgate.stores.interface import Admission, AdmissionResult, Outcome
from signgate.stores.redis.fence import Shard
from signgate.stores.redis.scripts import to_json

_OUTCOMES = tuple(Outcome)
_FOUND = frozenset({Outcome.RECORDED, Outcome.RUNNING, Outcome.UNKNOWN})
_RESULT = struct.Struct("<3q")


class AdmissionCall:
    def __init__(
        self, batch: list[Admission], shard: Shard, memo: bytes, tag_of: Callable[[str], bytes]
    ) -> None:
        """`memo` is a name that no other call has."""
        self.keys = keys = [shard.marker, shard.tag + memo]
        self._kinds: list[tuple[Any, ...]] = []
        self._windows: dict[tuple[str, int], int] = {}
        entries: list[Any] = []
        known: dict[tuple[Any, ...], tuple[int, bytes, bytes]] = {}
        now = 0
        for key_id, at, replay_id, ttl_ms, rate, claim, may_read, signed_at in batch:
            # In whole seconds, so that the requests of one key are mostly of one kind.
            life = ttl_ms // 1000 + 1 if replay_id else 0
            kind = key_id, rate, life, signed_at, claim and claim[4:], may_read
            found = known.get(kind)
            if found is None:
                tag = tag_of(key_id)
                found = known[kind] = self._add_kind(tag, *kind), tag + b"r", tag + b"i"
            if at > now:
                now = at
            first_key = len(keys) + 1
            if replay_id:
                keys.append(found[1] + replay_id)
            if claim:
                keys.append(found[2] + claim.record_id)
                entries += found[0], first_key, claim.fingerprint, claim.owner
            else:
                entries += found[0], first_key, False, False
        self._entries = entries
        self.now = now
        self.encoded = to_json((self._kinds, entries))

    def _add_kind(
        self,
        tag: bytes,
        key_id: str,
        rate: Rate,
        life: int,
        signed_at: int | None,
        terms: tuple[Any, ...] | None,
        may_read: bool,
    ) -> int:
        window = 0
        if rate.limit and not (window := self._windows.get((key_id, rate.period_ms), 0)):
            self.keys.append(b"%bw%d:%b" % (tag, rate.period_ms, key_id.encode()))
            window = self._windows[key_id, rate.period_ms] = len(self.keys)
        moment = False if signed_at is None else signed_at
        kind = window or False, rate.limit, rate.period_ms, life * 1000 or False, moment
        self._kinds.append((*kind, *terms, may_read) if terms else kind)
        return len(self._kinds)

    def to_undo(self, reply: list[Any]) -> str:
        """What undo.lua takes, for the requests that this reply admitted."""
        admitted = []
        for position, (outcome, _, _) in enumerate(_RESULT.iter_unpack(reply[1])):
            if outcome == Outcome.ADMITTED:
                kind, first_key, _, owner = self._entries[position * 4 : position * 4 + 4]
                window, _, _, life, _, *terms = self._kinds[kind - 1]
                record = bool(terms) and first_key + bool(life)
                admitted.append((life and first_key, window, record, owner))
        return to_json(admitted)


def read_results(reply: list[Any]) -> list[AdmissionResult | StoreUnavailableError]:
    records = iter(reply[3:])
    results: list[AdmissionResult | StoreUnavailableError] = []
    for code, remaining, retry_ms in _RESULT.iter_unpack(reply[1]):
        if code < 0:
            results.append(entry_failed())
        elif code in _FOUND:
            fingerprint, owner, response = next(records)
            found = response, fingerprint.decode(), owner.decode()
            is_gone = not (response if code == Outcome.RECORDED else owner)
            results.append(
                entry_failed()
                if is_gone
                else AdmissionResult(_OUTCOMES[code], remaining, 0, *found)
            )
        else:
            results.append(AdmissionResult(_OUTCOMES[code], remaining, retry_ms))
    return results


def entry_failed() -> StoreUnavailableError:
    return StoreUnavailableError("Redis refused a write, or holds a foreign value under the prefix")
