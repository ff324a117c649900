"""The console's page and its forms."""

import re
import secrets
from collections import OrderedDict
from collections.abc import Mapping
from importlib.resources import files
from itertools import chain
from typing import Any
from urllib.parse import parse_qsl, urlencode

from jinja2 import Environment, StrictUndefined
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from signgate.console.key_edits import changes_in, words
from signgate.console.key_list import KeyList, KeyPage
from signgate.errors import ConfigurationError, SigngateError
from signgate.explain.answers import explain_stored
from signgate.explain.captures import read_capture
from signgate.key_manager import IssuedKey, KeyManager, system_actor
from signgate.logs.request_log import Page, read_requests
from signgate.schemes.common.format import wire_format
from signgate.schemes.presets.catalog import SchemeCatalog
from signgate.schemes.presets.loading import resolve_scheme
from signgate.settings import named_schemes
from signgate.stores.backend import Backend

_ASSETS = {"console.css": "text/css", "console.js": "text/javascript"}
_TEXT_FILTERS = ("key_id", "account_id", "correlation_id", "idempotency_key", "error_code")
_VIEW = ("search", "account", "page", "verified", "cursor", *_TEXT_FILTERS)
_PENDING_RESULTS = 16


class _Console:
    def __init__(self, backend: Backend, scheme: str | None) -> None:
        self._backend = backend
        self._keys = KeyManager._using(backend, system_actor("console"))
        self._key_list = KeyList(backend, self._keys)
        self._given_scheme = scheme
        given = [resolve_scheme(scheme)] if scheme else []
        self._schemes = SchemeCatalog([*given, *named_schemes(backend.settings)])
        environment = Environment(autoescape=True, undefined=StrictUndefined)
        self._template = environment.from_string(_asset("page.html"))
        # A form's result waits here for one view, so a reload neither repeats it nor shows it.
        self._results: OrderedDict[str, dict[str, Any]] = OrderedDict()

    async def show(self, request: Request) -> Response:
        result = self._results.pop(request.query_params.get("result", ""), {})
        view = _view(request)
        keys, log = KeyPage(), Page([], None)
        try:
            # Looking creates no store. The first key does.
            if self._backend.exists():
                await self._key_list.refresh()
                number = int(view["page"]) if re.fullmatch(r"\d{1,9}", view["page"]) else 1
                keys = await self._key_list.page(view["search"], view["account"], number)
                log = await read_requests(
                    self._backend, _log_filters(view), limit=25, cursor=view["cursor"]
                )
        except SigngateError as error:
            result.setdefault("error", str(error))
        html = self._template.render(
            result=result,
            view=view,
            link=lambda **changes: _link(view | changes),
            store=self._backend.location,
            store_exists=self._backend.exists(),
            schemes=self._schemes.configured or self._schemes,
            scheme_in_use=self._scheme_in_use(log),
            is_webhook=self._is_webhook,
            keys=keys,
            log=log,
            text_filters=_TEXT_FILTERS,
        )
        return HTMLResponse(html.encode(errors="replace"))

    def _scheme_in_use(self, log: Page) -> str:
        """An app that names its scheme in code leaves only its keys and its log to go by."""
        names = chain(
            self._schemes.configured,
            (key.scheme for key in self._key_list.keys if key.status != "revoked"),
            (entry["scheme"] for entry in log.entries),
        )
        return next((name for name in names if name and name in self._schemes), "rfc9421")

    def _is_webhook(self, scheme_name: str | None) -> bool:
        scheme = self._schemes.get(scheme_name or "")
        return scheme is not None and wire_format(scheme).is_webhook

    async def act(self, request: Request) -> Response:
        form = dict(parse_qsl((await request.body()).decode(errors="replace")))
        explains = form.get("action") == "explain"
        try:
            result = await self._perform(form)
        except SigngateError as error:
            result = {"unexplained" if explains else "error": str(error)}
        if explains or "error" in result:
            # A private key may have been pasted as a public one, so neither is shown again.
            result["form"] = {n: v for n, v in form.items() if n not in ("secret", "public_key")}
        ticket = secrets.token_urlsafe(12)
        self._results[ticket] = result
        if len(self._results) > _PENDING_RESULTS:
            self._results.popitem(last=False)
        address = _link(_view(request) | {"result": ticket})
        return RedirectResponse(address + "#explain" * explains, 303)

    async def _perform(self, form: dict[str, str]) -> dict[str, Any]:
        action, key_id = form.get("action"), form.get("key_id", "")
        if action != "create" and not self._backend.exists():
            raise ConfigurationError(f"there is no store at {self._backend.location}, so no key")
        match action:
            case "create":
                return await self._create(form)
            case "edit":
                return await self._edit(key_id, form)
            case "disable" | "enable":
                change = self._keys.disable if action == "disable" else self._keys.enable
                await change(key_id)
                return {"notice": f"{action.title()}d {key_id}."}
            case "rotate" | "replace":
                return await self._rotate(key_id, 86400 if action == "rotate" else 0, form)
            case "revoke":
                await self._keys.revoke(key_id)
                return {"notice": f"Revoked {key_id}."}
            case "explain":
                capture = read_capture(form.get("request", ""))
                explanation = await explain_stored(capture, self._backend, self._given_scheme)
                return {"explanation": explanation}
        raise ConfigurationError("the form names no known action")

    async def _create(self, form: dict[str, str]) -> dict[str, Any]:
        issued = await self._keys.create(
            scheme=self._schemes.get(form.get("scheme", ""), ""),
            secret=form.get("secret"),
            public_key=form.get("public_key", "").strip() or None,
            account_id=form.get("account_id", "").strip(),
            name=form.get("name", "").strip() or None,
            scopes=words(form.get("scopes", "")),
            allowed_ips=words(form.get("allowed_ips", "")),
            environment="test" if form.get("environment") == "test" else "live",
        )
        return _issued(issued, form, f"Created {issued.id}.")

    async def _edit(self, key_id: str, form: dict[str, str]) -> dict[str, Any]:
        changes = changes_in(form, await self._keys.get(key_id), self._backend.clock())
        if not changes:
            return {"notice": f"Nothing was changed in {key_id}."}
        await self._keys.edit(key_id, **changes)
        return {"notice": f"Saved {key_id}."}

    async def _rotate(self, key_id: str, grace: int, form: dict[str, str]) -> dict[str, Any]:
        key = await self._keys.get(key_id)
        is_senders = key.mode == "hmac" and self._is_webhook(key.scheme)
        if is_senders and not form.keys() & {"secret", "generate"}:
            raise ConfigurationError(
                f"The sender of {key_id} would not know a secret made here. Enter its new secret, "
                'or tick "Make one" if it lets you choose.'
            )
        issued = await self._keys.rotate(
            key_id,
            grace=grace,
            scheme=self._schemes.get(key.scheme or ""),
            secret=form.get("secret"),
            public_key=form.get("public_key"),
            generate="generate" in form,
        )
        kind = "public key" if key.mode == "public" else "secret"
        fate = "verifies for another 24 hours" if grace else "no longer verifies"
        return _issued(issued, form, f"Rotated {key_id}. Its old {kind} {fate}.")


def _issued(issued: IssuedKey, form: Mapping[str, str], notice: str) -> dict[str, Any]:
    """Only a secret that was made here is shown."""
    is_minted = issued.secret and "secret" not in form
    return {"notice": notice} | ({"secret": issued.secret} if is_minted else {})


def _view(request: Request) -> dict[str, str]:
    """The search, filters and pages, which last from one form to the next."""
    return {name: request.query_params.get(name, "").strip() for name in _VIEW}


def _link(view: Mapping[str, object]) -> str:
    return "./?" + urlencode({name: value for name, value in view.items() if value})


def _log_filters(view: Mapping[str, str]) -> dict[str, object]:
    verified = {"yes": True, "no": False}.get(view["verified"])
    return {name: view[name] or None for name in _TEXT_FILTERS} | {"signature_verified": verified}


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def make_app(backend: Backend, scheme: str | None = None) -> Starlette:
    console = _Console(backend, scheme)
    return Starlette(
        routes=[
            Route("/", console.show),
            Route("/", console.act, methods=["POST"]),
            *(
                Route(f"/{name}", Response(_asset(name), media_type=kind))
                for name, kind in _ASSETS.items()
            ),
        ]
    )
