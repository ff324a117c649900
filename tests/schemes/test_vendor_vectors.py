"""Requests signed by the vendors' SDKs, or by their published recipes."""

import json
import re
from pathlib import Path

import pytest

from signgate import Key
from signgate.signer import Signer
from tests.schemes.senders import Sender
from tests.support.calls import Call, Guarded

VECTORS = [
    json.loads(line)
    for line in (Path(__file__).parents[1] / "data/vectors.jsonl").read_text().splitlines()
]
each_vector = pytest.mark.parametrize(
    "vector", VECTORS, ids=[f"{number}-{one['scheme']}" for number, one in enumerate(VECTORS, 1)]
)


def load(vector):
    key = Key(vector["key_id"], vector["secret"], "acc_1")
    api = Guarded(vector["scheme"], keys=[key], clock=lambda: vector["now"])
    return api, Call(vector["method"], vector["target"], vector["body"].encode(), vector["headers"])


def tamperings(scheme, call):
    path, mark, query = call.target.partition("?")
    yield call.but(method="PUT")
    yield call.but(target=f"{path}x{mark}{query}")
    yield call.but(body=call.body + b" ")
    if "%2F" in path:
        yield call.but(target=call.target.replace("%2F", "/"))
    if scheme != "ripllo":
        yield call.but(target=f"{path}?{query}&z=1" if query else f"{path}?z=1")
        if query:
            yield call.but(target=path)
    if scheme not in ("vaults", "fluxa"):
        yield call.with_header("Idempotency-Key", "another")
        if "Idempotency-Key" in call.headers:
            yield call.with_header("Idempotency-Key", None)
    if scheme == "fwallet":
        for name in ("Nonce", "Actor-Type", "Actor-Id", "Content-SHA256"):
            yield call.with_header(f"X-FWallet-{name}", "another")
    for name, value in call.headers.items():
        if name.endswith("Timestamp"):
            yield call.with_header(
                name, value.replace(":20.", ":21.").replace("0000000", "0000001")
            )
        if name.endswith(("Signature", "Authorization")):
            flip = lambda match: "1" if match[0] == "0" else "0"  # noqa: E731
            yield call.with_header(name, re.sub(r".(?=.{9}$)", flip, value))


def test_none_is_missing():
    assert len(VECTORS) == 56


@each_vector
async def test_it_verifies_but_not_once_any_signed_part_changes(vector):
    api, call = load(vector)
    for changed in tamperings(vector["scheme"], call):
        answer = await api.send(changed)
        assert answer.status == 401, changed
        assert re.search("signature|content_hash", answer.code.lower()), changed
    assert api.runs == []
    assert (await api.send(call)).status == 200
    assert api.runs[0].key_id == vector["key_id"]
    assert Sender(vector["scheme"], secret="another secret").identity(call) is None


@pytest.mark.parametrize("vector", [one for one in VECTORS if one["scheme"] != "fwallet"])
def test_our_signer_writes_the_same_headers(vector):
    signer = Signer(
        vector["scheme"],
        key_id=vector["key_id"],
        secret=vector["secret"],
        clock=lambda: vector["now"],
    )
    ours = signer.sign(
        vector["method"], vector["target"], vector["body"].encode(), vector["headers"]
    )
    theirs = {name.lower(): value for name, value in vector["headers"].items()}
    assert ours
    assert {name.lower(): value for name, value in ours.items()}.items() <= theirs.items()
