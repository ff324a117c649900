"""The console's page and its forms."""

import re
import secrets
from collections import OrderedDict
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl

from jinja2 import Environment, StrictUndefined
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from signgate.errors import ConfigurationError, SigngateError
from signgate.explain.answers import explain_stored
from signgate.explain.captures import read_capture
from signgate.key_manager import KeyManager, system_actor
from signgate.keys.key import describe
from signgate.logs.request_log import read_requests
from signgate.schemes.presets import PRESET_NAMES, preset
from signgate.settings import named_schemes
from signgate.stores.backend import Backend

_ASSETS = {"console.css": "text/css", "console.js": "text/javascript"}
_TEXT_FILTERS = ("key_id", "account_id", "correlation_id", "idempotency_key", "error_code")
_KEYS_SHOWN = 100
_PENDING_RESULTS = 16


class _Console:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._keys = KeyManager._using(backend, system_actor("console"))
        schemes = named_schemes(backend.settings) or map(preset, PRESET_NAMES)
        self._schemes = {scheme.name: scheme for scheme in schemes}
        environment = Environment(autoescape=True, undefined=StrictUndefined)
        self._template = environment.from_string(_asset("page.html"))
        # A form's result waits here for one view, so a reload neither repeats it nor shows it.
        self._results: OrderedDict[str, dict[str, Any]] = OrderedDict()

    async def show(self, request: Request) -> Response:
        query = request.query_params
        result = self._results.pop(query.get("result", ""), {})
        filters: dict[str, Any] = {
            name: query.get(name, "").strip() or None for name in _TEXT_FILTERS
        }
        filters["signature_verified"] = {"yes": True, "no": False}.get(query.get("verified", ""))
        keys: list[dict[str, Any]] = []
        entries: list[dict[str, Any]] = []
        older = None
        try:
            now = self._backend.clock()
            found = await self._keys._list_with_last_use(query.get("account", "").strip() or None)
            keys = [describe(key, now, used) for key, used in found]
            keys.sort(key=lambda key: key["created_at"] or "", reverse=True)
            page = await read_requests(
                self._backend, filters, limit=25, cursor=query.get("cursor", "")
            )
            entries = page.entries
            if page.next_cursor:
                older = request.url.include_query_params(cursor=page.next_cursor).query
        except SigngateError as error:
            result.setdefault("error", str(error))
        html = self._template.render(
            result=result,
            query=query,
            schemes=self._schemes,
            keys=keys[:_KEYS_SHOWN],
            key_count=len(keys),
            entries=entries,
            older=older,
            text_filters=_TEXT_FILTERS,
        )
        return HTMLResponse(html.encode(errors="replace"))

    async def act(self, request: Request) -> Response:
        form = dict(parse_qsl((await request.body()).decode(errors="replace")))
        try:
            result = await self._perform(form)
        except SigngateError as error:
            result = {"error": str(error)}
        if form.get("action") == "explain" or "error" in result:
            result["form"] = form
        ticket = secrets.token_urlsafe(12)
        self._results[ticket] = result
        if len(self._results) > _PENDING_RESULTS:
            self._results.popitem(last=False)
        return RedirectResponse(f"./?result={ticket}", 303)

    async def _perform(self, form: dict[str, str]) -> dict[str, Any]:
        key_id = form.get("key_id", "")
        match form.get("action"):
            case "create":
                issued = await self._keys.create(
                    scheme=self._schemes.get(form.get("scheme", ""), ""),
                    account_id=form.get("account_id", "").strip(),
                    name=form.get("name", "").strip() or None,
                    scopes=_words(form.get("scopes", "")),
                    allowed_ips=_words(form.get("allowed_ips", "")),
                    environment=form.get("environment"),
                )
                return {"issued": issued, "notice": f"Created {issued.id}."}
            case "allowlist":
                await self._keys.edit(key_id, allowed_ips=_words(form.get("allowed_ips", "")))
                return {"notice": f"Saved the allowlist of {key_id}."}
            case "rotate" | "replace" as action:
                grace = 86400 if action == "rotate" else 0
                issued = await self._keys.rotate(key_id, grace=grace)
                fate = "verifies for another 24 hours" if grace else "no longer verifies"
                return {"issued": issued, "notice": f"Rotated {key_id}. Its old secret {fate}."}
            case "revoke":
                await self._keys.revoke(key_id)
                return {"notice": f"Revoked {key_id}."}
            case "explain":
                capture = read_capture(form.get("request", ""))
                return {"explanation": await explain_stored(capture, self._backend)}
        raise ConfigurationError("the form names no known action")


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,]+", text)


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def make_app(backend: Backend) -> Starlette:
    console = _Console(backend)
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
