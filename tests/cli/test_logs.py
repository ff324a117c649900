import asyncio
import json
import time

import pytest

from signgate import Key, Settings
from signgate.logs.request_log import Entry
from signgate.stores.backend import Backend
from signgate.stores.interface import LogAppend
from tests.support.calls import KEY, Call, Guarded


def entry(**fields):
    usual = {"time": time.time(), "scheme": "fluxa", "key_id": "k1", "status": 200, "path": "/"}
    return Entry(**dict.fromkeys(Entry._fields) | {"enforced": True} | usual | fields)


async def write_log(*entries, fields=None):
    backend = Backend(Settings(), {})
    for one in entries:
        stream = "refused" if one.error_code or not one.status else "authenticated"
        line = json.dumps(one[:fields])
        await backend.store.append_log(LogAppend(stream, [line], backend.now_ms(), 999, 10**9))
    await backend.store.aclose()


@pytest.fixture
def report_only_log():
    reported = {"enforced": False, "error_code": "BAD_SIGNATURE", "reason": "bad_signature"}
    entries = [
        entry(time=time.time() - 7200),
        *[entry(enforced=False)] * 3,
        *[entry(key_id="k2", status=201, **reported)] * 2,
        entry(key_id=None, enforced=False, error_code="missing_auth", reason="missing_auth"),
        entry(status=429, error_code="rate_limited", reason="rate_limited"),
        entry(status=None),
    ]
    asyncio.run(write_log(*entries))


def test_the_summary_counts_outcomes_by_key_and_reason(cli, report_only_log):
    def summary(*filters):
        return json.loads(cli("logs", "--summary", "--json", *filters).stdout)

    whole = summary()
    assert [tuple(row.values())[:4] for row in whole["outcomes"]] == [
        ("k2", "would_refuse", "bad_signature", 2),
        (None, "would_refuse", "missing_auth", 1),
        ("k1", "refused", "rate_limited", 1),
        ("k1", "disconnected", None, 1),
        ("k1", "accepted", None, 4),
    ]
    assert [whole[name] for name in ("requests", "accepted", "would_refuse")] == [9, 4, 3]
    assert summary("--since=1h")["accepted"] == 3
    assert summary("--key=k2")["requests"] == summary("--error-code=Bad_Signature")["requests"] == 2
    assert summary("--limit=1") == whole | {"outcomes": whole["outcomes"][:1]}
    assert summary("--key=nobody")["outcomes"] == []
    assert "Enforcing would have refused the other 3." in cli("logs", "--summary").stdout


def test_a_would_be_refusal_is_shown_as_one(cli, report_only_log):
    assert "201     would refuse: BAD_SIGNATURE" in cli("logs", "--key=k2").stdout
    assert "would" not in cli("logs", "--status=429").stdout


@pytest.mark.parametrize("is_old", [False, True], ids=["with a reason", "from version 0.1"])
def test_an_error_code_matches_in_any_case_and_by_reason(cli, is_old):
    codes = [
        ("ripllo", "BAD_SIGNATURE", "bad_signature"),
        ("fulkruma", "invalid_signature", "bad_signature"),
        ("own", "Bad_Signature", "bad_signature"),
        ("fulkruma", "invalid_timestamp", "stale_request"),
    ]
    entries = [entry(scheme=one, error_code=code, reason=reason) for one, code, reason in codes]
    asyncio.run(write_log(entry(), *entries, fields=20 if is_old else None))

    def found(code):
        rows = json.loads(cli("logs", "--json", "--error-code", code).stdout)
        return {row["error_code"] for row in rows}

    assert found("bad_signature") == {"BAD_SIGNATURE", "invalid_signature", "Bad_Signature"}
    assert found("INVALID_SIGNATURE") == {"invalid_signature"}
    assert found("stale_request") == {"invalid_timestamp"}
    assert found("signature") == set()


def test_the_summary_of_an_app_that_only_reports(cli):
    async def traffic():
        api = Guarded("fulkruma", store_url=None, enforce=False, request_log=True)
        write = api.sign("POST")
        for call in (write, write, api.sign(key=Key(KEY.id, "wrong")), Call()):
            assert (await api.send(call)).status == 200
        await api.app.aclose()

    asyncio.run(traffic())
    summary = json.loads(cli("logs", "--summary", "--json", request_log_days=3000).stdout)
    assert {tuple(row.values())[:4] for row in summary["outcomes"]} == {
        (KEY.id, "accepted", None, 1),
        (KEY.id, "would_refuse", "replayed_request", 1),
        (KEY.id, "would_refuse", "bad_signature", 1),
        (None, "would_refuse", "missing_auth", 1),
    }
