"""One batch of admissions, in the form that admit.lua takes and gives."""

import struct
from collections.abc import Callable
from typing import Any

from signgate.errors import StoreUnavailableError
from signgate.helpers.rates import Rate
from signgate.stores.interface import Admission, Outcome, Verdict
from signgate.stores.redis.fence import Shard
from signgate.stores.redis.scripts import to_json

_OUTCOMES = tuple(Outcome)
_FOUND = frozenset({Outcome.RECORDED, Outcome.RUNNING, Outcome.UNKNOWN})
_VERDICT = struct.Struct("<3q")
_new_tuple = tuple.__new__  # A NamedTuple's own constructor takes twice as long.


class AdmissionCall:
    def __init__(
        self, batch: list[Admission], shard: Shard, memo: bytes, tag_of: Callable[[str], bytes]
    ) -> None:
        """`memo` is a name that no other call has."""
        self.keys = keys = [shard.tag + memo, shard.marker, shard.witness]
        self._callers: list[tuple[str, int, int, int]] = []
        self._entries: list[tuple[Any, ...]] = []
        self._windows: dict[tuple[str, int], int] = {}
        known: dict[tuple[str, Rate], tuple[int, bytes]] = {}
        now = latest = 0
        for key_id, at, replay_id, replay_ttl_ms, rate, claim, may_read, signed_at in batch:
            found = known.get((key_id, rate))
            if found is None:
                found = known[key_id, rate] = self._add_caller(key_id, rate, tag_of(key_id))
            caller, tag = found
            if at > now:
                now = at
            if signed_at and signed_at > latest:
                latest = signed_at
            if replay_id:
                keys.append(b"%br%b" % (tag, replay_id))
            entry: tuple[Any, ...] = caller, len(keys) if replay_id else 0, replay_ttl_ms, signed_at
            if claim:
                keys.append(b"%bi%b" % (tag, claim.record_id))
                entry += (len(keys), *claim[2:], may_read)
            self._entries.append(entry)
        self.now = now
        self.latest_signed_at = latest
        self.encoded = to_json((self._callers, self._entries))

    def _add_caller(self, key_id: str, rate: Rate, tag: bytes) -> tuple[int, bytes]:
        window = 0
        if rate.limit and not (window := self._windows.get((key_id, rate.period_ms), 0)):
            self.keys.append(b"%bw%d:%b" % (tag, rate.period_ms, key_id.encode()))
            window = self._windows[key_id, rate.period_ms] = len(self.keys)
        self._callers.append((key_id, window, rate.limit, rate.period_ms))
        return len(self._callers), tag

    def to_undo(self, reply: list[Any]) -> str:
        """What undo.lua takes, for the requests that this reply admitted."""
        admitted = []
        for entry, (outcome, _, _) in zip(
            self._entries, _VERDICT.iter_unpack(reply[1]), strict=True
        ):
            if outcome == Outcome.ADMITTED:
                caller, replay, _, _, *claim = entry
                record, _, owner = claim[:3] or (0, "", "")
                admitted.append((replay, self._callers[caller - 1][1], record, owner))
        return to_json(admitted)


def read_verdicts(reply: list[Any]) -> list[Verdict | StoreUnavailableError]:
    records = iter(reply[2:])
    verdicts: list[Verdict | StoreUnavailableError] = []
    for code, remaining, retry_ms in _VERDICT.iter_unpack(reply[1]):
        if code < 0:
            verdicts.append(entry_failed())
        elif code in _FOUND:
            fingerprint, owner, response = next(records)
            found = response, fingerprint.decode(), owner.decode()
            is_gone = not (response if code == Outcome.RECORDED else owner)
            verdicts.append(
                entry_failed() if is_gone else Verdict(_OUTCOMES[code], remaining, 0, *found)
            )
        else:
            verdicts.append(
                _new_tuple(Verdict, (_OUTCOMES[code], remaining, retry_ms, b"", "", ""))
            )
    return verdicts


def entry_failed() -> StoreUnavailableError:
    return StoreUnavailableError("Redis refused a write, or holds a foreign value under the prefix")
