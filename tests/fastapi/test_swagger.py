"""Swagger UI in Chromium. The browser can reach nothing but loopback."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.fastapi.apps import SECRET
from tests.support.servers import AppServer

pytestmark = pytest.mark.full


@pytest.fixture(scope="module")
def assets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swagger")
    (folder / "package.json").write_text("{}")
    command = ["npm", "install", "--silent", "--ignore-scripts", "swagger-ui-dist@5"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "node_modules/swagger-ui-dist"


class Swagger:
    def __init__(self, page):
        self.page, self.requests, self.problems = page, [], []
        page.on("request", lambda request: self.requests.append(request))
        page.on("pageerror", lambda error: self.problems.append(error))
        page.on("dialog", lambda dialog: (self.problems.append(dialog.message), dialog.dismiss()))

    def form(self, scheme):
        self.page.locator(".auth-wrapper .authorize").first.click()
        return self.page.locator(".auth-container", has_text=f"{scheme} signature")

    def authorize(self, scheme, secret=SECRET):
        form = self.form(scheme)
        form.get_by_label("Key id").fill(f"k_{scheme}")
        form.get_by_label("Secret").fill(secret)
        form.get_by_text("Authorize", exact=True).click()
        expect(form.get_by_text("Authorized")).to_be_visible()
        form.get_by_text("Close").click()

    def log_out(self, scheme):
        form = self.form(scheme)
        form.get_by_text("Logout").click()
        form.get_by_text("Close").click()

    def opened(self, name, values=None):
        operation = self.page.locator(f"#operations-default-{name}")
        if "is-open" not in operation.get_attribute("class"):
            operation.locator(".opblock-summary-control").click()
            operation.get_by_text("Try it out").click()
        for field, value in (values or {}).items():
            operation.get_by_placeholder(field, exact=True).fill(value)
        self.page.wait_for_timeout(500 if values else 0)  # Swagger UI debounces its inputs.
        return operation

    def execute(self, name, values=None):
        operation = self.opened(name, values)
        with self.page.expect_response(lambda response: f"/{name}" in response.url) as caught:
            operation.get_by_text("Execute").click()
        status = operation.locator(".live-responses-table tbody .response-col_status")
        expect(status).to_contain_text(str(caught.value.status))
        self.answer = caught.value
        return self.answer.json() if self.answer.ok else self.answer.status

    def error_of(self, name):
        operation = self.opened(name)
        operation.get_by_text("Execute").click()
        return operation.locator(".live-responses-table")

    def everything_that_left_or_stayed(self):
        sent = [(one.url, one.headers, str(one.post_data_buffer)) for one in self.requests]
        kept = "[{...localStorage}, {...sessionStorage}, document.cookie, ui.getState().toJS()]"
        return (
            json.dumps(sent) + self.page.evaluate(f"JSON.stringify({kept})") + self.page.content()
        )


@contextmanager
def swagger(folder, assets, app, path):
    server = AppServer(folder, f"tests.fastapi.apps:{app}")
    server.env |= {
        "SIGNGATE_AUTHORITIES": f"127.0.0.1:{server.port}",
        "SWAGGER_ASSETS": str(assets),
    }

    def from_disk(route):
        file = assets / route.request.url.rpartition("/")[2]
        route.fulfill(path=file) if file.is_file() else route.abort()

    with server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"),
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"],
        )
        page = browser.new_page(viewport={"width": 900, "height": 1100})
        expect.set_options(timeout=30_000)
        page.route(lambda url: not url.startswith(server.url), from_disk)
        ui = Swagger(page)
        page.goto(server.url + path)
        yield ui
        assert ui.problems == []
        browser.close()


def test_try_it_out_signs(tmp_path, assets):
    with swagger(tmp_path, assets, "with_the_usual_page", "/docs") as ui:
        assert (ui.execute("me"), ui.execute("wallet")) == ([None], 401)
        ui.authorize("rfc9421")
        assert (ui.execute("me"), ui.execute("wallet")) == (["k_rfc9421"], 401)
        assert ui.execute("open") == []

        values = {"name": "a b|é", "q": "it's 1+1 & é*", "Idempotency-Key": "order-1"}
        for is_retry in (False, True):
            assert ui.execute("order", values) == ["k_rfc9421", "a b|é", "it's 1+1 & é*", "café"]
            assert ("idempotent-replayed" in ui.answer.headers) == is_retry
        expect(ui.opened("order").locator(".curl-command")).to_contain_text("signature-input")
        expect(ui.opened("order").get_by_placeholder("Content-Digest")).to_have_count(0)
        assert ui.execute("form", {"note": "a b&é"}) == ["k_rfc9421", "a b&é"]
        file = {"name": "a.bin", "mimeType": "application/octet-stream", "buffer": b"\0\xff\r\n"}
        ui.opened("upload").locator("input[type=file]").set_input_files(file)
        assert ui.execute("upload") == ["k_rfc9421", "00ff0d0a"]
        expect(ui.error_of("moved")).to_contain_text("redirect")

        ui.authorize("fwallet")
        values = {"q": "z ~*", "X-FWallet-Actor-Id": "ann"}
        assert ui.execute("wallet", values) == ["k_fwallet", "z ~*"]
        assert ui.answer.request.headers["x-fwallet-actor-id"] == "ann"
        assert "signature" not in ui.answer.request.headers
        everything = ui.everything_that_left_or_stayed()
        assert "rfc9421 signature" in ui.page.evaluate("localStorage.authorized")
        assert SECRET not in everything
        assert not any("x-sign-with" in str(one.headers) for one in ui.requests)

        ui.log_out("rfc9421")
        assert ui.execute("me") == [None]
        ui.authorize("rfc9421", "wrong")
        assert ui.execute("me") == 401
        ui.page.reload()
        expect(ui.form("fwallet").get_by_label("Secret")).to_have_value("")


def test_a_mounted_app_with_its_own_page_and_awkward_schemes(tmp_path, assets):
    with swagger(tmp_path, assets, "mounted_with_its_own_page", "/api/docs") as ui:
        ui.authorize("rfc9421")
        assert ui.execute("order", {"name": "a"}) == ["k_rfc9421", "a", "", "café"]
        assert "/api/orders/a" in ui.answer.url

        ui.authorize("markup")
        assert ui.execute("markup") == ["k_markup", ""]
        ui.authorize("dated")
        expect(ui.error_of("dated")).to_contain_text("does not let a page send the Date header")

        form = ui.form("stripe")
        expect(form).to_contain_text("cannot sign it, because it is a webhook format")
        expect(form.locator("input")).to_have_count(0)
        steps = ui.page.locator(".auth-container", has_text="markup signature").locator("details")
        expect(steps).to_contain_text("<img src=x onerror=alert(1)>")
        expect(ui.page.locator(".markdown, .renderedMarkdown").locator("img, b")).to_have_count(0)

        wallet = ui.page.locator(".auth-container", has_text="fwallet signature")
        wallet.get_by_label("Secret").fill(SECRET)
        wallet.get_by_label("Key id").fill("not an id")
        wallet.get_by_text("Authorize", exact=True).click()
        assert "key id" in wallet.get_by_label("Key id").evaluate("one => one.validationMessage")
        expect(wallet.get_by_text("Authorized")).to_have_count(0)
        assert SECRET not in ui.everything_that_left_or_stayed()


def test_below_a_root_path_and_from_the_padlock_of_one_route(tmp_path, assets):
    with swagger(tmp_path, assets, "with_a_root_path", "/v2/docs") as ui:
        ui.page.locator("#operations-default-wallet .authorization__btn").click()
        expect(ui.page.get_by_label("Key id")).to_be_focused()
        ui.page.get_by_label("Key id").fill("k_fwallet")
        ui.page.get_by_label("Secret", exact=True).fill(f" {SECRET} ")
        ui.page.keyboard.press("Enter")
        ui.page.get_by_text("Close").first.click()
        assert ui.execute("wallet") == ["k_fwallet", ""]
        assert ui.answer.url.endswith("/v2/wallet")
        assert SECRET not in ui.everything_that_left_or_stayed()
