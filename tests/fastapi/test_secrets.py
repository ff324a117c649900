"""Secrets as apps hold them."""

import hashlib
import hmac
import traceback

import pytest
from pydantic import SecretBytes, SecretStr

from signgate import ConfigurationError, Key, KeyManager, verify
from signgate.fastapi import SignedRouter
from signgate.signer import Signer
from tests.fastapi.test_router import JSON, SECRET, app_of, delivery, routed, statuses
from tests.schemes.senders import private_key
from tests.support.calls import KEY, NOW, Call, Guarded, send_to

OLD, NEW = Key("old", "b2xk"), Key("new", "bmV3")


async def later():
    return SECRET


@pytest.mark.parametrize(
    "secret",
    [
        SecretStr(SECRET),
        SECRET.encode(),
        SecretBytes(SECRET.encode()),
        ["another", SecretStr(SECRET), SECRET],
        lambda: SecretStr(SECRET),
        lambda: ["another", SECRET],
        later,
    ],
)
async def test_each_form(secret):
    app = app_of(routed(secret=secret))
    assert await statuses(app, delivery(key=OLD), delivery()) == [401, 200]
    if secret is not later:
        assert verify("stripe", secret, headers=delivery().headers, body=b"{}").key_id == "stripe"


@pytest.mark.parametrize("secret", [SecretStr("é"), "é".encode()])
async def test_a_key_holds_text_whatever_it_is_given(secret, store):
    assert Key("a", secret) == Key("a", "é")
    async with KeyManager(**store) as manager:
        issued = await manager.create(scheme="github", secret=secret)
        assert (await manager.get(issued.id)).secret == "é"


async def test_random_bytes_are_a_secret_but_not_one_to_store(store):
    raw = b'"\xff\x00\x80"\n'
    mac = hmac.new(raw, b"{}", hashlib.sha256).hexdigest()
    call = Call("POST", "/hook", b"{}", JSON | {"X-Hub-Signature-256": f"sha256={mac}"})
    assert await statuses(app_of(routed("github", raw)), call) == [200]
    assert (await Guarded("github", keys=[Key("a", raw)]).send(call)).status == 200
    assert verify("github", raw, headers=call.headers, body=b"{}")
    async with KeyManager(**store) as manager:
        with pytest.raises(ConfigurationError, match="UTF-8"):
            await manager.add([Key("a", raw)])


async def test_a_function_is_not_called_before_a_request_and_its_failure_is_503(caplog):
    held = {}
    app = app_of(routed(secret=lambda: held["secret"]))
    assert await statuses(app, delivery()) == [503]
    assert "KeyError" in caplog.text
    for held["secret"], status in ((None, 503), ("", 503), (SECRET, 200)):
        assert await statuses(app, delivery()) == [status]


async def test_a_public_key():
    private = private_key("ed25519")
    headers = Signer("discord", private_key=private).sign("POST", "/hook", b"{}")
    for given in (private.public.pem, SecretStr(private.public.pem), lambda: private.public.pem):
        app = app_of(routed("discord", None, public_key=given))
        call = Call("POST", "/hook", b"{}", JSON | headers)
        assert await statuses(app, call.but(body=b"{ }"), call) == [401, 200]


async def test_a_key_id_in_the_request_gives_no_second_run():
    router = routed("fulkruma")
    call = delivery("fulkruma")
    renamed = call.with_header("Authorization", call.headers["Authorization"].replace(KEY.id, "x"))
    assert await statuses(app_of(router), call, renamed) == [200, 401]
    assert router.runs[0].key_id == "fulkruma"


@pytest.mark.parametrize("scheme", ["stripe", "github", "svix"])
async def test_two_endpoints_of_one_sender_each_get_the_same_event(scheme, store):
    routers = [
        routed(scheme, [key.secret, key.secret * 2], f"/{key.id}", **store) for key in (OLD, NEW)
    ]
    headers = JSON | {"svix-id": "msg_1"}
    for key in (OLD, NEW):
        signer = Signer(scheme, secret=key.secret, clock=routers[0]._signgate_guard._gate.clock)
        call = Call("POST", f"/{key.id}", b"{}", headers | signer.sign("POST", "/", b"{}", headers))
        assert await statuses(app_of(*routers), call) == [200]
    assert [len(router.runs) for router in routers] == [1, 1]
    await routers[0].aclose()


@pytest.mark.parametrize(
    ("scheme", "header"), [("stripe", "Stripe-Signature"), ("mux", "Mux-Signature")]
)
async def test_a_rotation_opens_no_replay(scheme, header, store):
    def deployed(*keys):
        routers.append(routed(scheme, [key.secret for key in keys], clock=lambda: NOW, **store))
        return app_of(routers[-1])

    def by(key, body):
        return delivery(scheme, body=body, key=key, clock=lambda: NOW)

    routers, early = [], by(OLD, b"{}")
    await statuses(deployed(OLD), early)
    old, new = by(OLD, b"{ }"), by(NEW, b"{ }")
    both = new.with_header(header, f"{new.headers[header]},{old.headers[header].split(',')[1]}")
    await statuses(deployed(NEW, OLD), early, both, old, new)
    assert [len(router.runs) for router in routers] == [1, 1]
    for router in routers:
        await router.aclose()


@pytest.mark.parametrize("quotes", ['""', "''", "\u201c\u201d"])
async def test_quotes_are_named(quotes, caplog, store):
    secret, public = (quotes[0] + one + quotes[1] for one in (f"whsec_{SECRET}", "d75a" * 16))
    for build in (
        lambda: SignedRouter("stripe", secret),
        lambda: SignedRouter("discord", public_key=public),
        lambda: verify("svix", secret, headers={}, body=b""),
        lambda: Key("a", public_key=public),
        lambda: Guarded("svix", keys=[Key("a", secret)]),
    ):
        with pytest.raises(ConfigurationError, match="quotes") as caught:
            build()
        assert SECRET not in str(caught.value)
    async with KeyManager(**store) as manager:
        with pytest.raises(ConfigurationError, match="quotes"):
            await manager.create(scheme="stripe", secret=secret)

    # They may be part of a key's secret, so there they are only warned of.
    api = Guarded("stripe", keys=[Key("a", secret)])
    assert "key a: its secret has quotes" in caplog.text
    assert [(await api.call("POST", key=Key("a", one))).status for one in (secret, "x")] == [
        200,
        401,
    ]
    assert "bad_signature: the secret of key a has quotes" in caplog.text
    assert SECRET not in caplog.text


@pytest.mark.parametrize(
    ("secret", "cause"),
    [
        ("", "is empty"),
        ([], "is empty"),
        ([SECRET, None], "is empty"),
        (SecretStr(""), "is empty"),
        (f"{SECRET}\n", "newline"),
        (7, "not int"),
        ([f"{SECRET}{n}" for n in range(33)], "key_id_from"),
    ],
)
def test_a_secret_that_cannot_be_meant(secret, cause):
    for build in (SignedRouter, lambda *given: verify(*given, headers={}, body=b"")):
        with pytest.raises(ConfigurationError, match=cause) as caught:
            build("stripe", secret)
        frames = [frame for frame, _ in traceback.walk_tb(caught.tb)]
        assert SECRET not in repr(
            [f.f_locals for f in frames if f.f_globals["__name__"] != __name__]
        )


async def test_nothing_that_stands_for_the_secret_is_stored(own_redis):
    router = routed("mux", [SECRET, "another"], store_url=own_redis.url, rate_limit="9/minute")
    assert (await send_to(app_of(router), delivery("mux"))).status == 200
    await router.aclose()
    client = own_redis.client
    client.config_set("rdbcompression", "no")
    stored = b"".join(name + client.dump(name) for name in client.keys())
    assert hashlib.sha256(SECRET.encode()).hexdigest().encode() not in stored
