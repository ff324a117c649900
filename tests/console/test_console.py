import asyncio
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from signgate import Key
from signgate.keys.sealing import generate_master_key
from tests.support.calls import Call, Guarded, signed


@pytest.fixture(params=["default", "postgres"])
def console(request, monkeypatch):
    if request.param == "postgres":
        monkeypatch.setenv("SIGNGATE_STORE_URL", request.getfixturevalue("postgres").new_schema())
        monkeypatch.setenv("SIGNGATE_MASTER_KEY", generate_master_key())
    with subprocess.Popen(
        [sys.executable, "-m", "signgate", "console", "--scheme=fulkruma"],
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


@pytest.mark.full
def test_it_answers_only_with_its_token_host_and_origin(console, cli):
    origin = console.rsplit("/", 2)[0]
    form = {"action": "create", "scheme": "fulkruma", "name": "<script>alert(1)</script>"}
    refused = [
        httpx.get(origin, timeout=30),
        httpx.get(f"{origin}/wrong/"),
        httpx.get(console, headers={"Host": "rebound.test"}),
        httpx.post(console, data=form),
        httpx.post(console, data=form, headers={"Origin": "http://127.0.0.1:1"}),
        httpx.post(f"{origin}/wrong/", data=form, headers={"Origin": origin}),
    ]
    assert [answer.status_code for answer in refused] == [403] * 6
    assert "no keys" in cli("keys", "list").output

    page = httpx.post(console, data=form, headers={"Origin": origin}, follow_redirects=True)
    assert page.headers["content-security-policy"].startswith("default-src 'none'")
    assert page.headers["cache-control"] == "no-store"
    assert "&lt;script&gt;alert" in page.text
    assert 'value="sk_' in page.text
    assert 'value="sk_' not in httpx.get(page.url).text


def in_thread(work):
    """Playwright's own event loop occupies this thread."""
    with ThreadPoolExecutor() as pool:
        return pool.submit(asyncio.run, work).result()


@pytest.mark.full
def test_in_chromium(console):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium")
        )
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"]).new_page()
        problems, fetched = [], []
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("request", lambda request: fetched.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(console)

        # By keyboard alone: past the three links, into the form.
        for _ in range(4):
            page.keyboard.press("Tab")
        page.keyboard.type("acc_1\n")
        expect(page.get_by_role("button", name="Copy secret")).to_be_focused()
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Copied")).to_be_visible()
        key = Key(
            page.locator("#keys code").inner_text(), page.evaluate("navigator.clipboard.readText()")
        )
        page.reload()
        assert key.secret not in page.content()

        def send(call):
            return in_thread(
                Guarded(
                    "fulkruma", keys=None, store_url=None, request_log=True, clock=time.time
                ).send(call)
            )

        assert send(signed("fulkruma", key=key)).status == 200
        send(Call(target="/<img/src=x/onerror=alert(1)>"))
        page.get_by_label("Signature verified").select_option("no")
        page.get_by_role("button", name="Filter").click()
        expect(page.locator("#log tbody tr")).to_have_count(1)
        expect(page.locator("#log tbody")).to_contain_text("<img/src=x")
        assert page.locator("img").count() == 0

        page.get_by_label("A raw HTTP request").fill(
            signed("fulkruma", "POST", key=key).but(body=b"{}").raw().decode()
        )
        page.get_by_role("button", name="Explain").click()
        expect(page.locator("#explanation")).to_contain_text("over an empty body")
        expect(page.locator("#explanation")).to_be_in_viewport()
        pasted, answer = (
            page.locator(f"#explain {one}").bounding_box() for one in ("textarea", ".banner")
        )
        assert answer["x"] > pasted["x"] + pasted["width"]
        assert abs(answer["y"] - pasted["y"]) < 20

        for value, role, text in (
            ("nonsense", "alert", "not an IP address"),
            ("192.0.2.1", "status", "Saved"),
        ):
            if value == "nonsense":  # After an error the form stays open.
                page.get_by_label(f"Edit {key.id}").click()
            page.get_by_label(f"Allowed IPs of {key.id}").fill(value)
            page.keyboard.press("Enter")
            expect(page.get_by_role(role)).to_contain_text(text)
        assert send(signed("fulkruma", key=key)).code == "ip_not_allowed"
        page.get_by_role("button", name="Disable").click()
        assert "disabled" in send(signed("fulkruma", key=key)).message
        page.get_by_role("button", name="Enable").click()
        page.get_by_role("button", name="Rotate").click()
        assert page.locator("#secret").input_value() not in ("", key.secret)
        page.get_by_role("button", name="Replace").click()
        expect(page.get_by_role("status")).to_contain_text("no longer verifies")
        assert send(signed("fulkruma", key=key)).code == "invalid_signature"
        key = Key(key.id, page.locator("#secret").input_value())
        page.get_by_role("button", name="Revoke").click()
        expect(page.get_by_role("status")).to_contain_text("Revoked")
        assert "revoked" in send(signed("fulkruma", key=key)).message
        browser.close()
    assert problems == []
    assert all(url.startswith(console) for url in fetched)
