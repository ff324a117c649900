"""The vendors' own SDKs, unchanged, against uvicorn and Redis."""

import asyncio
import json
import time

import fwallet
import pytest
from fulkruma import FulkrumaClient, FulkrumaError
from fwallet.signing import sign_fwallet_request
from plugipay import PlugipayClient, PlugipayError
from ripllo import RiplloClient, RiplloError

from signgate import KeyManager
from tests.conftest import MASTER_KEY
from tests.support.servers import AppServer

pytestmark = pytest.mark.full

FAMILY = {
    "fulkruma": (
        FulkrumaClient,
        FulkrumaError,
        "invalid_signature invalid_key insufficient_scope invalid_timestamp",
    ),
    "ripllo": (
        RiplloClient,
        RiplloError,
        "BAD_SIGNATURE INVALID_KEY FORBIDDEN_ONBEHALF CLOCK_SKEW",
    ),
    "plugipay": (
        PlugipayClient,
        PlugipayError,
        "BAD_SIGNATURE INVALID_KEY FORBIDDEN_ONBEHALF CLOCK_SKEW",
    ),
}


@pytest.fixture(scope="module")
def vendor(redis_server, tmp_path_factory):
    store = {"store_url": redis_server.url, "master_key": MASTER_KEY, "redis_prefix": "sdks"}
    settings = {
        "scheme": "fulkruma,ripllo,plugipay,fwallet",
        "unsigned_uploads": "POST /api/v1/uploads/image",
    }
    with AppServer(tmp_path_factory.mktemp("sdks"), **store, **settings) as server:
        manager = KeyManager(**store)
        requests = [
            (name, scopes) for name in FAMILY for scopes in ([], [f"{name}:platform:admin"])
        ]

        async def mint():
            keys = {
                (n, bool(s)): await manager.create(scheme=n, account_id="acc_own", scopes=s)
                for n, s in requests
            }
            for mode in ("hmac", "secret"):
                keys[mode] = await manager.create(scheme="fwallet", account_id="acc_own", mode=mode)
            return keys

        server.keys = asyncio.run(mint())
        yield server


def sdk(vendor, name, admin=False, **overrides):
    key = vendor.keys[name, admin]
    return FAMILY[name][0](
        **{"key_id": key.id, "secret": key.secret, "base_url": vendor.url} | overrides
    )


@pytest.mark.parametrize("name", FAMILY)
def test_reads_writes_and_retries(vendor, name):
    with sdk(vendor, name) as client:
        read = client.request(method="GET", path="/api/v1/items/a%2Fb?tag=b&tag=a&q=x%7Ey+z")
        assert (read["account_id"], read["scheme"]) == ("acc_own", name)
        write = {
            "method": "POST",
            "path": "/api/v1/items",
            "body": {"name": "Café 東京"},
            "idempotency_key": "once",
        }
        assert client.request(**write) == client.request(**write)


@pytest.mark.parametrize("name", FAMILY)
def test_for_merchant(vendor, name):
    with sdk(vendor, name, admin=True) as partner:
        for account in ("acc_1", "acc_2"):
            with partner.for_merchant(account) as merchant:
                seen = merchant.request(method="GET", path="/api/v1/items")
            assert (seen["account_id"], seen["key_account_id"]) == (account, "acc_own")


def test_ripllo_pagination_within_one_second(vendor, monkeypatch):
    second = time.time()
    monkeypatch.setattr(time, "time", lambda: second)
    with sdk(vendor, "ripllo") as client:
        pages = [client.discount_codes.list(cursor=cursor) for cursor in "abc"]
    assert [page["query"]["cursor"] for page in pages] == ["a", "b", "c"]


@pytest.mark.parametrize("name", FAMILY)
def test_refusals_surface_with_their_codes(vendor, name, monkeypatch):
    def refusal(**overrides):
        with sdk(vendor, name, **overrides) as client, pytest.raises(FAMILY[name][1]) as caught:
            client.request(method="GET", path="/api/v1/items")
        assert caught.value.request_id.startswith("req_")
        return caught.value.code

    codes = [refusal(secret="wrong"), refusal(key_id="unknown"), refusal(on_behalf_of="acc_1")]
    past = time.time() - 400
    monkeypatch.setattr(time, "time", lambda: past)
    assert [*codes, refusal()] == FAMILY[name][2].split()


def test_plugipay_upload(vendor):
    with sdk(vendor, "plugipay") as client:
        assert client.api.uploads_image(file=("logo.png", b"image")) == {"content": "image"}
        with pytest.raises(PlugipayError, match="does not cover the upload"):
            client.request(method="POST", path="/api/v1/payouts", files={"file": b"x"})


def test_fwallet_signed_and_bearer(vendor):
    key, payload = vendor.keys["hmac"], {"amount": 5}
    url = f"{vendor.url}/v1/transfers?Zone=1&area=x%7Ey*z"
    headers = sign_fwallet_request(
        url=url,
        method="POST",
        key_id=key.id,
        signing_secret=key.secret,
        body=json.dumps(payload),
        idempotency_key="transfer-1",
        actor_type="tenant_user",
        actor_id="user_1",
    ) | {"Content-Type": "application/json"}
    with fwallet.ApiClient(fwallet.Configuration(host=vendor.url)) as client:
        first, again = (
            json.loads(client.call_api("POST", url, dict(headers), payload).read())
            for _ in range(2)
        )
        client.rest_client.pool_manager.clear()
    assert first["data"]["actor_id"] == "user_1"
    assert again["error"]["code"] == "REQUEST_NONCE_REPLAYED"

    def list_keys(token):
        with fwallet.ApiClient(
            fwallet.Configuration(host=vendor.url, api_key={"apiKey": token})
        ) as client:
            answer = (
                fwallet.DeveloperApi(client)
                .developer_get_developer_api_keys_without_preload_content()
                .json()
            )
            client.rest_client.pool_manager.clear()
        return answer

    assert list_keys(vendor.keys["secret"].secret)["data"]["signature_verified"] is False
    assert list_keys(key.secret)["error"]["code"] == "INVALID_API_KEY"
