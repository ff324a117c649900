"""The management API."""

import asyncio
import json
from pathlib import Path

import pytest
from fastapi import FastAPI

from signgate import Key, KeyManager, SignatureMiddleware, preset
from signgate.admin import management_router
from tests.support.calls import Call, eventually, send_to, signed

STORE = {"store_url": "sqlite:///store.db"}
FENCED = {
    "allowed_ips": ["127.0.0.0/24"],
    "allowed_origins": ["https://app.test"],
    "allowed_accounts": ["acc_2"],
    "require_actor": True,
    "require_signing": True,
    "expires_at": "2090-01-01",
    "rate_limit": "500/minute",
    "metadata": {"max_amount": 5},
}
ALWAYS_SENT = {
    "Content-Type": "application/json",
    "Origin": "https://app.test",
    "X-FWallet-Actor-Type": "user",
    "X-FWallet-Actor-Id": "u1",
}


class Portal:
    def __init__(self, scheme="fwallet", routes=None, **options):
        self.scheme = scheme
        self.keys = KeyManager(**STORE)
        self.app = FastAPI()
        self.app.add_middleware(
            SignatureMiddleware, scheme=scheme, scheme_routes=routes, request_log=True, **STORE
        )
        self.app.include_router(management_router(**options), prefix="/v1/developer")

    async def mint(self, **fields):
        return await self.keys.create(
            **{"scheme": self.scheme, "account_id": "acc_1", "scopes": ["keys:manage", "read"]}
            | fields
        )

    async def call(self, key, line, body=None, headers=None, **options):
        method, path = line.split()
        parts = (method, f"/v1/developer{path}", b"" if body is None else json.dumps(body).encode())
        headers = ALWAYS_SENT | (headers or {})
        if getattr(key, "key", key).mode == "secret":
            return await send_to(self.app, Call(*parts, headers | {"X-API-Key": key.secret}))
        return await send_to(self.app, signed(self.scheme, *parts, headers, key=key, **options))


@pytest.fixture
def portal():
    return Portal()


async def test_the_life_of_a_key(portal, cli):
    admin = await portal.mint()
    created = await portal.call(
        admin, "POST /api-keys", {"name": "CI", "scopes": ["keys:manage"], "authMode": "hmac"}
    )
    assert (created.status, created.headers["cache-control"]) == (201, "no-store")
    key = Key(created.json["id"], created.json["signingSecret"])
    listing = await portal.call(key, "GET /api-keys")
    assert {one["id"] for one in listing.json["data"]} == {admin.id, key.id}
    assert key.secret.encode() not in listing.body

    rotated = await portal.call(admin, f"POST /api-keys/{key.id}/rotate", {"graceSeconds": 0})
    assert (await portal.call(key, "GET /api-keys")).status == 401
    key = Key(key.id, rotated.json["signingSecret"])
    assert (await portal.call(key, "GET /api-keys")).status == 200
    await portal.call(
        admin,
        f"PATCH /api-keys/{key.id}/restrictions",
        {"restrictions": {"allowedIps": ["192.0.2.1"]}},
    )
    assert (await portal.call(key, "GET /api-keys")).code == "IP_NOT_ALLOWED"
    assert (await portal.call(admin, f"POST /api-keys/{key.id}/revoke")).json["status"] == "revoked"
    assert (await portal.call(admin, f"POST /api-keys/{key.id}/rotate")).code == "KEY_CONFLICT"
    trail = await asyncio.to_thread(cli, "logs", "--changes", f"--key={key.id}", "--json", **STORE)
    assert [one["by"] for one in json.loads(trail.stdout)] == [f"key:{admin.id}"] * 4


async def test_it_needs_the_scope_and_sees_one_account_and_environment(portal):
    admin = await portal.mint()
    assert (
        await portal.call(await portal.mint(account_id="acc_3", scopes=["read"]), "GET /api-keys")
    ).status == 403
    assert (
        await portal.call(await portal.mint(account_id=None), "GET /api-keys")
    ).code == "NO_ACCOUNT"
    for other in (
        await portal.mint(account_id="acc_2"),
        await portal.mint(environment="test"),
        Key("absent", "s"),
    ):
        for line in (
            "POST /api-keys/{}/revoke",
            "POST /api-keys/{}/rotate",
            "PATCH /api-keys/{}/restrictions",
        ):
            body = {"restrictions": {}} if "PATCH" in line else None
            assert (await portal.call(admin, line.format(other.id), body)).code == "NOT_FOUND"
    assert [one["id"] for one in (await portal.call(admin, "GET /api-keys")).json["data"]] == [
        admin.id
    ]


LOOSER = [
    {"allowedIps": []},
    {"allowedIps": ["127.0.0.0/16"]},
    {"allowedIps": ["127.0.0.1", "::1"]},
    {"allowedOrigins": []},
    {"allowedOrigins": ["https://other.test"]},
    {"allowedAccounts": None},
    {"allowedAccounts": ["acc_3"]},
    {"requireActorHeaders": False},
    {"requireRequestSigning": False},
]


async def test_no_caller_mints_or_edits_its_way_up(portal):
    admin = await portal.mint(**FENCED)
    bodies = [{"scopes": ["write"]}, {"environment": "test"}, {"expiresAt": "2091-01-01T00:00:00Z"}]
    for body in bodies + [{"restrictions": one} for one in LOOSER]:
        assert (await portal.call(admin, "POST /api-keys", body)).code == "INSUFFICIENT_SCOPE", body
    for one in LOOSER:
        assert (
            await portal.call(
                admin, f"PATCH /api-keys/{admin.id}/restrictions", {"restrictions": one}
            )
        ).status == 403
    for body in (
        {"authMode": "secret"},
        {"accountId": "acc_2"},
        {"restrictions": {"maxAmountMinor": "1"}},
    ):
        assert (await portal.call(admin, "POST /api-keys", body)).code == "MALFORMED_REQUEST"
    assert await portal.keys.list() == [admin.key]

    child = await portal.keys.get((await portal.call(admin, "POST /api-keys", {})).json["id"])
    assert all(getattr(child, name) == getattr(admin.key, name) for name in FENCED)


@pytest.mark.parametrize(
    "stronger",
    [
        {"scopes": ["write"]},
        {"allowed_ips": []},
        {"expires_at": None},
        {"rate_limit": None},
        {"rate_limit": "100/second"},
        {"metadata": {}},
        {"scheme": preset("fwallet").replace(name="other")},
    ],
)
async def test_no_caller_takes_over_a_stronger_key(portal, stronger):
    admin, target = await portal.mint(**FENCED), await portal.mint(**FENCED | stronger)
    assert (await portal.call(admin, f"POST /api-keys/{target.id}/rotate")).status == 403
    tighten = {"restrictions": {"allowedIps": ["127.0.0.1"]}}
    assert (
        await portal.call(admin, f"PATCH /api-keys/{target.id}/restrictions", tighten)
    ).status == 403
    assert await portal.keys.get(target.id) == target.key


async def test_a_bearer_key_gets_no_signing_key(portal):
    bearer, signing = await portal.mint(mode="secret"), await portal.mint()
    assert (await portal.call(bearer, "POST /api-keys", {"authMode": "hmac"})).status == 403
    assert (await portal.call(bearer, f"POST /api-keys/{signing.id}/rotate")).status == 403
    assert (await portal.call(bearer, "POST /api-keys", {})).json["key"].startswith("sk_")


async def test_a_partner_mints_for_a_merchant_but_not_a_platform_key():
    portal = Portal("ripllo", max_keys=1)
    partner = await portal.mint(scopes=["keys:manage", "read", "ripllo:platform:admin"])

    def create(*scopes):
        return portal.call(partner, "POST /api-keys", {"scopes": scopes}, on_behalf_of="acc_2")

    assert (await create("ripllo:platform:admin")).status == 403
    assert (await create("read")).json["accountId"] == "acc_2"
    assert (await create()).code == "KEY_CONFLICT"


@pytest.mark.parametrize("line", ["POST /api-keys", "POST /api-keys/{}/rotate"])
async def test_a_secret_never_lands_in_the_idempotency_store(portal, line):
    admin = await portal.mint()
    first, retry = [
        await portal.call(admin, line.format(admin.id), {}, {"Idempotency-Key": "k"})
        for _ in range(2)
    ]
    assert retry.code == "IDEMPOTENCY_RESPONSE_UNAVAILABLE"
    assert all(
        first.json["signingSecret"].encode() not in path.read_bytes()
        for path in Path().glob("store.db*")
    )


async def test_request_logs_are_filtered_paged_and_private(portal):
    admin, bearer, outsider = (
        await portal.mint(),
        await portal.mint(mode="secret"),
        await portal.mint(account_id="acc_2"),
    )
    for number, key in enumerate([admin, Key(admin.id, "wrong"), bearer, admin, admin, outsider]):
        await portal.call(
            key,
            f"GET /{number}",
            headers={"X-Correlation-Id": "c", "Idempotency-Key": f"i{number}"},
        )
        await asyncio.sleep(0.002)

    async def page(query):
        answer = (await portal.call(admin, f"GET /request-logs?correlationId=c&{query}")).json
        return "".join(one["path"][-1] for one in answer["data"]), answer["pagination"]

    async def all_are_written():
        return (await page("limit=9"))[0] == "43210"

    await eventually(all_are_written)
    filters = {
        f"apiKeyId={bearer.id}": "2",
        "idempotencyKey=i3": "3",
        "requestSignatureVerified=false": "21",
        "limit=2&page=2": "21",
        f"apiKeyId={outsider.id}": "",
    }
    assert {query: (await page(query))[0] for query in filters} == filters
    first, pagination = await page("limit=3")
    second, last = await page(f"limit=3&cursor={pagination['nextCursor']}")
    assert (first, second, pagination["hasNextPage"], last["hasNextPage"]) == (
        "432",
        "10",
        True,
        False,
    )
    assert (await portal.call(admin, "GET /request-logs?cursor=x")).code == "MALFORMED_REQUEST"


@pytest.mark.parametrize("mode", ["hmac", "secret"])
async def test_a_rotated_out_secret_cannot_take_the_key_back(portal, mode):
    old = await portal.mint(mode=mode)
    new = await portal.keys.rotate(old.id)
    assert (await portal.call(old, "GET /api-keys")).status == 200
    for line in ("POST /api-keys", f"POST /api-keys/{old.id}/rotate"):
        assert (await portal.call(old, line, {})).status == 403
    assert (await portal.call(new, "POST /api-keys", {})).status == 201


async def test_the_servers_webhook_keys_are_out_of_reach():
    portal = Portal(routes={"/hooks": "stripe"})
    admin, hook = await portal.mint(), await portal.mint(scheme="stripe")
    assert (await portal.call(admin, f"POST /api-keys/{hook.id}/revoke")).status == 404


async def test_bad_input_is_refused_in_the_schemes_body(portal):
    admin = await portal.mint()
    unreadable = signed(
        "fwallet", "POST", "/v1/developer/api-keys", b"\xff", ALWAYS_SENT, key=admin
    )
    answers = [
        await send_to(portal.app, unreadable),
        await portal.call(admin, "POST /api-keys", {"expiresAt": "2020-01-01T00:00:00Z"}),
        await portal.call(admin, "GET /request-logs?cursor=0-0_0-0"),
    ]
    assert [answer.code for answer in answers] == ["MALFORMED_REQUEST"] * 3


async def test_a_restriction_that_the_scheme_cannot_meet_is_refused():
    portal = Portal("ripllo")
    admin, body = await portal.mint(), {"restrictions": {"requireActorHeaders": True}}
    assert (
        await portal.call(admin, f"PATCH /api-keys/{admin.id}/restrictions", body)
    ).status == 400
