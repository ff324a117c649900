import html
import re
import time
from pathlib import Path

import httpx
import pytest

from signgate import Key, KeyManager, Settings
from signgate.console.page import make_app
from signgate.stores.backend import Backend
from tests.cli.test_logs import entry, write_log
from tests.support.key_pairs import key_pair


@pytest.fixture
async def keys():
    async with KeyManager() as manager:
        yield manager


def browser(**settings):
    transport = httpx.ASGITransport(make_app(Backend(Settings(**settings), {})))
    return httpx.AsyncClient(transport=transport, base_url="http://console", follow_redirects=True)


def ids(page):
    return re.findall(r"<td><code>(k\d+)</code>", page.text)


def link(page, label):
    return html.unescape(re.search(f'href="([^"]*)">{label}', page.text)[1])


async def test_looking_creates_no_store():
    page = await browser().post("/", data={"action": "explain", "request": "GET / HTTP/1.1"})
    assert "not created yet" in page.text
    assert list(Path().iterdir()) == []


async def test_the_scheme_in_use_is_chosen(keys):
    async def chosen(**settings):
        return re.findall(r"<option selected>(.*?)<", (await browser(**settings).get("/")).text)

    assert await chosen() == ["rfc9421"]
    await write_log(entry(scheme="vaults"))
    assert await chosen() == ["vaults"]
    await keys.create(scheme="fluxa")
    assert await chosen() == ["fluxa"]
    assert await chosen(scheme="stripe") == ["stripe"]


async def test_keys_are_searched_and_paged(keys):
    names = {n: "Café Nord" if n % 2 else None for n in range(230)}
    await keys.add(Key(f"k{n:03}", "s", name=names[n], created_at=1e9 - n) for n in names)
    console = browser()
    pages = [await console.get("/")]
    while "Older keys" in pages[-1].text:
        pages.append(await console.get(link(pages[-1], "Older keys")))
    assert [one for page in pages for one in ids(page)] == [f"k{n:03}" for n in names]
    assert ids(await console.get("/?search=K229")) == ["k229"]
    assert ids(await console.get("/?page=999")) == ids(pages[-1])
    assert ids(await console.get("/?page=-1")) == ids(pages[0])

    second = link(await console.get("/?search=CAFÉ"), "Older keys")
    after = await console.post(second, data={"action": "revoke", "key_id": "k201"})
    assert ids(after) == [f"k{n}" for n in range(201, 230, 2)]
    assert ">revoked<" in after.text
    assert "<b>" not in (await console.get('/?search="><b>')).text


async def test_a_webhook_key_takes_the_senders_secret_and_never_shows_it(keys):
    console = browser()
    form = {"action": "create", "scheme": "stripe", "secret": "whsec_first"}
    pages = [await console.post("/", data=form | {"allowed_ips": "x"})]
    pages.append(await console.post("/", data=form))
    (key,) = await keys.list()
    form = {"action": "rotate", "key_id": key.id}
    assert "would not know" in (await console.post("/", data=form)).text
    pages.append(await console.post("/", data=form | {"secret": "whsec_second"}))
    stored = await keys.get(key.id)
    assert (stored.secret, stored.previous_secret) == ("whsec_second", "whsec_first")
    assert not any("whsec_" in page.text for page in pages)
    generated = await console.post("/", data=form | {"generate": "on"})
    assert (await keys.get(key.id)).secret in generated.text


async def test_public_keys(keys):
    console, first, second = browser(), key_pair(), key_pair()
    form = {"action": "create", "scheme": "rfc9421"}
    refused = await console.post("/", data=form | {"public_key": first.private})
    assert "is a private key" in refused.text
    assert first.private.split("\n")[1] not in html.unescape(refused.text)
    created = await console.post("/", data=form | {"public_key": first.public})
    assert "Copy secret" not in created.text
    (key,) = await keys.list()
    form = {"action": "replace", "key_id": key.id, "public_key": second.public}
    assert "old public key no longer verifies" in (await console.post("/", data=form)).text
    assert (await keys.get(key.id)).public_key == second.public


async def test_a_would_be_refusal_is_shown_as_one():
    await write_log(entry(error_code="bad_signature", enforced=False))
    assert "would refuse: bad_signature" in (await browser().get("/")).text


def edit_form(page):
    form = re.search(r'class="fields edit">(.*?)</form>', page.text, re.S)[1]
    found = re.findall(r'<input [^>]*?name="(\w+)"[^>]*?value="([^"]*)"', form)
    return {name: html.unescape(value) for name, value in found} | {"action": "edit"}


async def test_scopes_expiry_and_rate_limit_are_edited_and_cleared(keys):
    await keys.add([Key("k1", "s", scopes=["read all", "x,refund"])])
    console = browser()
    typed = {
        "scopes": "read all, x,refund, a b",
        "expires_at": "2031-01-31",
        "rate_limit": "5/minute",
    }
    page = await console.post("/", data=edit_form(await console.get("/")) | typed)
    key = await keys.get("k1")
    assert key.scopes == ("read all", "x,refund", "a", "b")
    assert (key.expires_at, key.rate_limit) == (1_927_584_000, "5/minute")
    page = await console.post("/", data=edit_form(page) | {"expires_at": "2d"})
    assert (await keys.get("k1")).expires_at == pytest.approx(time.time() + 2 * 86400, abs=600)
    await console.post("/", data=edit_form(page) | dict.fromkeys(typed, ""))
    key = await keys.get("k1")
    assert (key.scopes, key.expires_at, key.rate_limit) == ((), None, None)


async def test_an_old_page_does_not_give_back_a_scope(keys):
    await keys.add([Key("k1", "s", scopes=["read", "refund"])])
    console = browser()
    old = edit_form(await console.get("/"))
    await keys.edit("k1", scopes=["read"])
    await console.post("/", data=old | {"rate_limit": "5/minute"})
    page = await console.post("/", data=old | {"scopes": "read, refund, export"})
    assert "scopes: has changed since" in page.text
    key = await keys.get("k1")
    assert (key.scopes, key.rate_limit) == (("read",), "5/minute")


@pytest.mark.parametrize("field", ["expires_at", "rate_limit", "allowed_ips"])
async def test_a_wrong_edit_changes_nothing_and_keeps_what_was_typed(keys, field):
    await keys.add([Key("k1", "s")])
    console, typed = browser(), {"scopes": "write", field: '"><b>soon'}
    form = edit_form(await console.get("/")) | typed
    page = await console.post("/", data=form)
    assert f'role="alert">{field}' in page.text
    assert ("a duration like 90d" in page.text) == (field == "expires_at")
    assert (edit_form(page), "<b>" in page.text) == (form, False)
    assert (await keys.get("k1")).scopes == ()


async def test_a_key_is_disabled_and_enabled_unless_it_is_revoked(keys):
    await keys.add([Key("k1", "s")])
    console, seen = browser(), []
    for action in ("disable", "enable", "revoke", "enable"):
        page = await console.post("/", data={"action": action, "key_id": "k1"})
        seen.append(((await keys.get("k1")).status, re.findall(r'value="(\w+able)"', page.text)))
    assert seen == [("disabled", ["enable"]), ("active", ["disable"]), *[("revoked", [])] * 2]
