import asyncio
import json
import subprocess
import sys

import pytest

from signgate import Key, check_health
from signgate.logs import writer as log_writer
from tests.support.calls import KEY, NOW, Call, Guarded
from tests.support.servers import ROOT


@pytest.fixture
def logs(cli, store):
    async def read(*filters):
        result = await asyncio.to_thread(
            cli, "logs", "--json", *filters, request_log_days=3000, **store
        )
        return json.loads(result.stdout)

    return read


async def test_what_an_entry_holds(store, logs):
    partner = Key("partner", "hunter2", "acc_p", ["ripllo:platform:admin"])
    api = Guarded("ripllo", keys=[partner], request_log=True, **store)
    headers = {"Idempotency-Key": "i1", "X-Correlation-Id": "c1"}
    answer = await api.call(
        "POST", "/pay?card=4111", b"private", headers, key=partner, on_behalf_of="acc_m"
    )
    await api.call(key=Key("partner", "wrong"))
    await api.app.aclose()
    (entry,) = await logs("--correlation-id=c1")
    assert entry.pop("duration_ms") > 0
    assert entry == {
        "time": "2026-09-21T14:13:20.000Z",
        "request_id": answer.headers["x-request-id"],
        "correlation_id": "c1",
        "scheme": "ripllo",
        "key_id": "partner",
        "mode": "hmac",
        "environment": "live",
        "signature_verified": True,
        "key_account_id": "acc_p",
        "account_id": "acc_m",
        "on_behalf_of": "acc_m",
        "actor_type": None,
        "actor_id": None,
        "idempotency_key": "i1",
        "method": "POST",
        "path": "/pay",
        "status": 200,
        "error_code": None,
        "client_address": "127.0.0.1",
        "enforced": True,
        "reason": None,
        "detail": None,
    }
    assert [one["error_code"] for one in await logs("--unverified", "--key=partner")] == [
        "BAD_SIGNATURE"
    ]
    assert await logs("--status=404") == await logs(f"--since={NOW + 1}") == []


async def test_a_flood_of_refusals_pushes_out_no_authenticated_entry(store, logs, monkeypatch):
    monkeypatch.setattr(log_writer, "MAX_QUEUED_ENTRIES", 20)
    monkeypatch.setattr(log_writer, "FLUSH_SECONDS", 0.5)
    api = Guarded(request_log=True, request_log_entries=5, **store)
    captured = api.sign("POST", "/honest")
    await api.send(captured)
    await asyncio.gather(*(api.send(call) for call in [Call(), captured] * 25))
    await api.call(target="/honest")
    await api.app.aclose()
    assert [one["path"] for one in await logs("--status=200")] == ["/honest"] * 2
    assert len(await logs("--status=401")) == 5
    assert (await check_health(api.app)).dropped_log_entries == 30


def test_it_is_flushed_when_the_loop_ends_and_text_stays_text(store, cli):
    api = Guarded(request_log=True, **store)
    asyncio.run(api.send(Call(target="/\x1b]0;pwned\x07\x9b\n")))
    table = cli("logs", request_log_days=3000, **store).stdout
    assert "pwned" in table
    assert all(line.isprintable() for line in table.split("\n"))
    assert len(table.splitlines()) == 2


async def test_it_is_off_by_default(store, logs):
    api = Guarded(**store)
    assert (await api.call(key=KEY)).status == 200
    await api.app.aclose()
    assert await logs() == []


METRICS = """
import asyncio
from opentelemetry import metrics
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from tests.support.calls import Guarded

api, reader = Guarded(), InMemoryMetricReader()
metrics.set_meter_provider(MeterProvider([reader]))
for _ in range(3):
    asyncio.run(api.call("POST"))
asyncio.run(Guarded(enforce=False).call(clock=lambda: 0))
print(reader.get_metrics_data().to_json())
"""


@pytest.mark.full
def test_metrics_reach_opentelemetry():
    exported = json.loads(subprocess.check_output([sys.executable, "-c", METRICS], cwd=ROOT))
    found = {
        m["name"]: m["data"]["data_points"]
        for m in exported["resource_metrics"][0]["scope_metrics"][0]["metrics"]
    }
    outcomes = {
        point["attributes"]["outcome"]: point["value"] for point in found["signgate.requests"]
    }
    assert outcomes == {"accepted": 1, "replayed_request": 2, "stale_request": 1}
    marks = [point["attributes"].get("enforced") for point in found["signgate.requests"]]
    assert marks == [None, None, False]
    assert [point["count"] for point in found["signgate.store.duration"]] == [3]
