"""One suite for every store."""

import asyncio
import random

import pytest

from signgate import Settings, StoreUnavailableError
from signgate.helpers.rates import Rate
from signgate.stores import batching
from signgate.stores.backend import Backend
from signgate.stores.interface import (
    Admission,
    Claim,
    KeyQuery,
    KeyWrite,
    LogAppend,
    Outcome,
    Settlement,
)

T0 = 1_790_000_000_123
CLAIM = Claim("k", b"record", "fingerprint", "first", 30_000, 100_000)
RETRY = CLAIM._replace(owner="second")
TRAIL = LogAppend("changes", ["{}"], T0, 100, 100_000)


@pytest.fixture
async def backend(any_store):
    store = Backend(Settings(**any_store), {"clock": lambda: T0 / 1000}).store
    yield store
    await store.aclose()


async def outcome(backend, now=T0, **fields):
    return (await backend.admit(Admission("k", now, **fields))).outcome


async def test_many_keys_in_one_batch_each_get_their_own_answer(backend):
    admissions = [
        Admission(f"k{{{n % 90}}}", T0, b"%d" % (n % 450), 9000, Rate(5, 9000)) for n in range(900)
    ]
    verdicts = await asyncio.gather(*map(backend.admit, admissions))
    assert [v.outcome for v in verdicts] == [Outcome.ADMITTED] * 450 + [Outcome.REPLAYED] * 450
    assert [v.remaining for v in verdicts[:450]] == [4 - n // 90 for n in range(450)]


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.full) for n in (1, 2))])
async def test_the_sliding_window_is_exact(backend, seed):
    rng, now, admitted = random.Random(seed), T0, []
    for _ in range(150):
        now += rng.choice([0, 1, 999, 10_000, 20_000, 60_000])
        rate = Rate(rng.choice([7, 7, 7, 3]), 60_000)
        batch = [Admission("k", now, rate=rate)] * rng.randint(1, 5)
        for verdict in await asyncio.gather(*map(backend.admit, batch)):
            live = [at for at in admitted if at + 60_000 > now]
            if len(live) < rate.limit:
                assert verdict[:2] == (Outcome.ADMITTED, rate.limit - len(live) - 1)
                admitted.append(now)
            else:
                assert verdict[:3] == (Outcome.RATE_LIMITED, 0, live[-rate.limit] + 60_000 - now)


async def test_a_replay_costs_no_quota_and_a_limited_request_is_spent(backend):
    def spend(name, now=T0):
        return outcome(backend, now, replay_id=name, replay_ttl_ms=500_000, rate=Rate(2, 60_000))

    outcomes = [await spend(name) for name in (b"a", b"a", b"a", b"b", b"c")]
    assert [one.name for one in outcomes] == [
        "ADMITTED",
        "REPLAYED",
        "REPLAYED",
        "ADMITTED",
        "RATE_LIMITED",
    ]
    assert await spend(b"c", T0 + 61_000) is Outcome.REPLAYED


async def test_a_limited_request_claims_nothing(backend):
    await outcome(backend, rate=Rate(1, 60_000))
    assert await outcome(backend, rate=Rate(1, 60_000), claim=CLAIM) is Outcome.RATE_LIMITED
    assert await outcome(backend, claim=RETRY) is Outcome.ADMITTED


async def test_the_life_of_an_idempotency_record(backend):
    assert await outcome(backend, claim=CLAIM) is Outcome.ADMITTED
    assert await outcome(backend, claim=RETRY) is Outcome.RUNNING
    found = await backend.admit(Admission("k", T0, claim=RETRY._replace(fingerprint="other")))
    assert (found.outcome, found.fingerprint, found.owner) == (
        Outcome.RUNNING,
        "fingerprint",
        "first",
    )
    assert await backend.settle(Settlement("renew", CLAIM, T0 + 20_000))
    assert await outcome(backend, T0 + 49_999, claim=RETRY) is Outcome.RUNNING
    assert await outcome(backend, T0 + 50_000, claim=RETRY) is Outcome.UNKNOWN
    assert await backend.settle(Settlement("record", CLAIM, T0 + 60_000, b"\0\xffbody"))
    verdict = await backend.admit(Admission("k", T0 + 159_999, claim=RETRY))
    assert (verdict.outcome, verdict.response) == (Outcome.RECORDED, b"\0\xffbody")
    assert await outcome(backend, T0 + 160_000, claim=RETRY) is Outcome.ADMITTED
    assert await outcome(backend, T0 + 160_000, claim=CLAIM) is Outcome.RUNNING


async def test_a_claim_may_take_over_only_a_lapsed_lease(backend):
    taker = RETRY._replace(is_delivery=True)
    await outcome(backend, claim=CLAIM)
    assert await outcome(backend, T0 + 29_999, claim=taker) is Outcome.RUNNING
    assert await outcome(backend, T0 + 30_000, claim=taker) is Outcome.ADMITTED
    assert not await backend.settle(Settlement("record", CLAIM, T0 + 30_001, b"late"))


async def test_who_may_change_a_record(backend):
    await outcome(backend, claim=CLAIM)
    for action in ("renew", "record", "drop", "release"):
        assert not await backend.settle(Settlement(action, RETRY, T0 + 1, b"x"))
    assert await backend.settle(Settlement("release", RETRY, T0 + 30_000))
    assert await outcome(backend, T0 + 30_000, claim=RETRY) is Outcome.ADMITTED
    assert await backend.settle(Settlement("record", RETRY, T0 + 30_000, b"done"))
    for action in ("renew", "record", "drop", "release"):
        assert not await backend.settle(Settlement(action, RETRY, T0 + 99_000, b"x"))


async def test_a_repeated_signature_reads_a_record_and_never_makes_one(backend):
    repeat = {"replay_id": b"a", "replay_ttl_ms": 9000, "repeat_may_read_record": True}
    assert await outcome(backend, claim=CLAIM, **repeat) is Outcome.ADMITTED
    assert await outcome(backend, claim=RETRY, **repeat) is Outcome.RUNNING
    assert await backend.settle(Settlement("drop", CLAIM, T0))
    assert await outcome(backend, claim=RETRY, **repeat) is Outcome.REPLAYED
    assert await outcome(backend, claim=RETRY) is Outcome.ADMITTED


async def test_a_cancelled_caller_never_gives_its_answer_to_another(backend):
    calls = [
        asyncio.ensure_future(backend.admit(Admission(f"k{n}", T0, rate=Rate(n + 1, 9000))))
        for n in range(300)
    ]
    for start in (0, 1):
        for call in calls[start::3]:
            call.cancel()
        await asyncio.sleep(0)
    assert [v.remaining for v in await asyncio.gather(*calls[2::3])] == list(range(2, 300, 3))


async def test_key_writes_are_all_or_nothing_and_compare_first(backend):
    versions = [await backend.keys_version()]
    assert await backend.write_keys([KeyWrite("a", b"\xff1", ["all", "x"])], TRAIL)
    versions.append(await backend.keys_version())
    assert not await backend.write_keys(
        [KeyWrite("b", b"2", ["all"]), KeyWrite("a", b"3", ["all"])], TRAIL
    )
    assert not await backend.write_keys([KeyWrite("a", b"4", ["all"], b"stale")], TRAIL)
    assert await backend.find_keys(KeyQuery("all", "", 9)) == [("a", b"\xff1", None)]
    assert await backend.write_keys(
        [KeyWrite("a", b"5", ["all", "y"], b"\xff1", ["all", "x"])], TRAIL
    )
    assert len({*versions, await backend.keys_version()}) == 3
    assert await backend.find_keys(KeyQuery("x")) == []
    assert await backend.find_keys(KeyQuery("y")) == await backend.find_keys(KeyQuery("id:a")) != []
    assert len(await backend.read_log("changes", "", 9)) == 2


async def test_keys_are_paged_and_labels_match_whole(backend):
    writes = [KeyWrite(name, b"-", ["account:é"]) for name in "cab"]
    await backend.write_keys([*writes, KeyWrite("d", b"-", ["account:é1"])], TRAIL)
    await backend.touch_keys({"b": T0, "stranger": T0})
    await backend.touch_keys({"b": T0 - 5})
    assert await backend.find_keys(KeyQuery("account:é", "a", 9)) == [
        ("b", b"-", T0),
        ("c", b"-", None),
    ]
    assert len(await backend.find_keys(KeyQuery("account:é", "", 2))) == 2


async def test_logs_are_bounded_and_paged(backend):
    for start in range(0, 30, 10):
        await backend.append_log(
            LogAppend("refused", [str(n) for n in range(start, start + 10)], T0, 12, 99_000)
        )
    first = await backend.read_log("refused", "", 5)
    rest = await backend.read_log("refused", first[-1][0], 99)
    assert [int(line) for _, line in first + rest] == list(range(29, 17, -1))


async def test_old_log_entries_go(backend):
    await backend.append_log(LogAppend("refused", ["old"], T0, 99, 60_000))
    await asyncio.sleep(0.03)
    await backend.append_log(LogAppend("refused", ["new"], T0 + 30, 99, 25))
    assert "old" not in [line for _, line in await backend.read_log("refused", "", 9)]


@pytest.mark.full
async def test_a_queue_behind_a_slow_store_is_failed_at_the_deadline(monkeypatch):
    async def slowly(items):
        await asyncio.sleep(0.2)
        return items

    monkeypatch.setattr(batching, "MAX_BATCH", 1)
    batcher = batching.Batcher("admit", slowly, 0.5)
    results = await asyncio.gather(*map(batcher.submit, range(30)), return_exceptions=True)
    assert results[0] == 0
    assert all(isinstance(one, StoreUnavailableError) for one in results[15:])
    assert await batcher.submit("later") == "later"


async def test_a_batch_is_bounded_in_bytes():
    async def count(items):
        return [len(items)] * len(items)

    batcher = batching.Batcher("settle", count, 5, size_of=lambda size: size)
    sizes = [2**20, 2**20, 2**22, 1, 1, 1]
    assert await asyncio.gather(*map(batcher.submit, sizes)) == [2, 2, 1, 3, 3, 3]
