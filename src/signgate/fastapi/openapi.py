"""Shows in OpenAPI what signgate demands of each route."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from fastapi import FastAPI
from starlette.routing import Mount

from signgate.asgi.place import Place, Routing
from signgate.asgi.routers import flattened
from signgate.errors import ConfigurationError, Refusal
from signgate.fastapi.dependencies import RequiredScopes, get_auth, require_signature
from signgate.fastapi.security import Security
from signgate.fastapi.swagger import add_signer
from signgate.gate.active_schemes import ActiveScheme
from signgate.gate.checks import Gate
from signgate.gate.key_lookup.sources import ListedKeys
from signgate.gate.replays import READ_METHODS
from signgate.gate.rules import Demand, Rules
from signgate.gate.scheme_set import SchemeSet
from signgate.guard import Guard
from signgate.guide.markdown import word
from signgate.guide.refusals import Route, reasons
from signgate.guide.traits import (
    SET_BY_HTTP_CLIENTS,
    as_documented,
    callers_headers,
    digest_header,
    field_headers,
)
from signgate.logs.audit import logger
from signgate.middleware import SignatureMiddleware
from signgate.router_guards import router_guard
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.settings import Options, Settings, settings_from


class _Served(NamedTuple):
    settings: Settings
    keys: object
    """As the option: None for the store's, a list, or a source."""


def document_security(
    app: FastAPI,
    middleware: SignatureMiddleware | None = None,
    *,
    swagger_signer: bool | str = False,
) -> None:
    """Add how to sign, security requirements, scopes and refusals to the app's OpenAPI document.

    Pass `middleware` if it wraps the app, or a parent of it, instead of being added to it.
    With `swagger_signer=True`, Swagger UI asks for a key id and a secret, and signs in the browser.
    If the app serves Swagger UI from a route of its own, pass that route's path instead of True.
    """

    def served() -> tuple[_Served | None, str]:
        if middleware is None:
            return _declared(app), ""
        return _served_by(middleware._gate), _mount_path(middleware.app, app) or ""

    if swagger_signer:
        page = add_signer(app, app.docs_url if swagger_signer is True else swagger_signer)
        with suppress(ConfigurationError):  # The middleware may be added later, and says so itself.
            _warn_if_protected([page, app.openapi_url or page], *served())

    generate = app.openapi
    documented: list[dict[str, Any]] = []

    def openapi() -> dict[str, Any]:
        document = generate()
        if not documented or documented[0] is not document:
            security = _document(document, app, *served())
            if swagger_signer:
                document["x-signgate"] = security.for_swagger()
            documented[:] = [document]
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _served_by(gate: Gate) -> _Served:
    source = gate.key_source
    if source.ignores_ids:  # Bare secrets, which have no limits of their own.
        return _Served(gate.settings, [])
    if isinstance(source, ListedKeys):
        return _Served(gate.settings, [key for keys in source.by_label.values() for key in keys])
    return _Served(gate.settings, None if gate.uses_stored_keys else source)


def _declared(app: FastAPI) -> _Served | None:
    """None for an app that has only signed routers."""
    for declared in app.user_middleware:
        if isinstance(declared.cls, type) and issubclass(declared.cls, SignatureMiddleware):
            settings = settings_from(declared.kwargs, Options.__annotations__)
            return _Served(settings, declared.kwargs.get("keys"))
    if any(map(router_guard, flattened(app.routes))):
        return None
    raise ConfigurationError(
        "document_security: add SignatureMiddleware or a SignedRouter, or pass middleware="
    )


def _mount_path(outer: Any, app: FastAPI) -> str | None:
    """Where `app` is mounted below `outer`, which is what the middleware's patterns see."""
    if outer is app:
        return ""
    if isinstance(outer, Mount):
        below = _mount_path(outer.app, app)
        return None if below is None else outer.path + below
    inner = [outer.app] if hasattr(outer, "app") and not hasattr(outer, "routes") else []
    paths = (_mount_path(one, app) for one in (*getattr(outer, "routes", ()), *inner))
    return next((path for path in paths if path is not None), None)


def _warn_if_protected(paths: list[str], outer: _Served | None, prefix: str) -> None:
    if outer is None:
        return
    rules = Rules(outer.settings, SchemeSet(outer.settings))
    places = [Place("GET", prefix + path) for path in paths]
    if closed := [one.path for one in places if rules.at(one).demand is Demand.SIGNATURE]:
        logger.warning(
            "A browser cannot open Swagger UI while it needs a signature. Add %s to exempt",
            " and ".join(closed),
        )


def _document(
    document: dict[str, Any], app: FastAPI, outer: _Served | None, prefix: str
) -> Security:
    routing = Routing(None if prefix else app.router)
    rules = Rules(outer.settings, SchemeSet(outer.settings), routing) if outer else None
    security = Security(document.setdefault("components", {}).setdefault("securitySchemes", {}))
    # Routes share their gates and schemes, and each of these is costly to work out.
    served_by = cache(_served_by)
    documented: dict[ActiveScheme, BaseScheme] = {}
    for path, method, calls, guard in _operations(app):
        operation = document.get("paths", {}).get(path, {}).get(method.lower())
        if guard:
            served, rule = served_by(guard._gate), guard._gate.rules.elsewhere
        elif outer and rules:
            served, rule = outer, rules.at(Place(method, prefix + path, routing=routing))
        else:
            continue
        if operation is None or rule.demand < Demand.OPTIONAL:
            continue
        scopes = [s for call in calls if isinstance(call, RequiredScopes) for s in call.scopes]
        signed_only = require_signature in calls
        is_optional = rule.demand is Demand.OPTIONAL and get_auth not in calls
        for one in set(rule.schemes) - documented.keys():
            documented[one] = as_documented(one.definition, served.settings)
        schemes = tuple(documented[one] for one in rule.schemes)
        security.require(operation, schemes, scopes, signed_only, is_optional)

        is_write = method not in READ_METHODS
        needs_key = is_write and rule.needs_idempotency_key and not is_optional
        for scheme in schemes:
            _add_headers(operation, scheme, is_write, needs_key)
        takes_body = is_write or "requestBody" in operation
        route = Route(is_write, takes_body, needs_key, bool(scopes), signed_only)
        _add_refusals(operation, schemes, served, route)
    return security


def _operations(app: FastAPI) -> Iterator[tuple[str, str, list[Any], Guard | None]]:
    for route in flattened(app.routes):
        dependants = [route.dependant] if getattr(route, "dependant", None) else []
        for dependant in dependants:
            dependants.extend(dependant.dependencies)
        for method in (getattr(route, "methods", None) or ()) if dependants else ():
            calls = [dependant.call for dependant in dependants]
            yield route.path_format, method, calls, router_guard(route)


def _add_headers(
    operation: dict[str, Any], scheme: BaseScheme, is_write: bool, needs_key: bool
) -> None:
    headers = field_headers(scheme)
    if is_write and "idempotency_key" in headers:
        _add_header(operation, headers["idempotency_key"], needs_key)
    if "on_behalf_of" in headers:
        _add_header(operation, headers["on_behalf_of"])
    for name in callers_headers(scheme):
        if name.lower() not in SET_BY_HTTP_CLIENTS:
            _add_header(operation, name, description="It is signed.")
    if (digest := digest_header(scheme)) and (is_write or "requestBody" in operation):
        about = f"The hash of the body, if there is one. The steps to sign {scheme.name} say how."
        _add_header(operation, digest, description=about)


def _add_header(operation: dict[str, Any], name: str, required: bool = False, **more: str) -> None:
    parameters = operation.setdefault("parameters", [])
    if not any(one.get("name", "").lower() == name.lower() for one in parameters):
        parameters.append(
            {"name": name, "in": "header", "required": required, "schema": {"type": "string"}}
            | more
        )


def _add_refusals(
    operation: dict[str, Any], schemes: tuple[BaseScheme, ...], served: _Served, route: Route
) -> None:
    """A line for each status. The body is shown once, and where the app has a body of its own."""
    examples: defaultdict[int, dict[str, Any]] = defaultdict(dict)
    for scheme in schemes:
        wording = wire_format(scheme).errors
        for reason in reasons(scheme, served.settings, route, served.keys):
            body = wording.body(Refusal(reason, "..."), "req_...", 0)
            examples[wording.status(reason)][wording.code(reason)] = json.loads(body or "null")
    shown_at = wire_format(schemes[0]).errors.status("bad_signature")
    for status, bodies in sorted(examples.items()):
        example = next(iter(bodies.values()))
        response = operation.setdefault("responses", {}).setdefault(str(status), {})
        said = [response.get("description"), f"Refused: {', '.join(map(word, bodies))}"]
        if example is not None and (status == shown_at or "content" in response):
            content = response.setdefault("content", {}).setdefault("application/json", {})
            if "schema" in content:
                content["schema"] = {"anyOf": [content["schema"], _schema_of(example)]}
            else:
                content.update(schema=_schema_of(example), example=example)
            said += ["Every refusal has a body like this"] * (status == shown_at)
        response["description"] = ". ".join(filter(None, said))


def _schema_of(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        properties = {name: _schema_of(item) for name, item in value.items()}
        return {"type": "object", "properties": properties, "required": list(value)}
    types = {str: "string", bool: "boolean", int: "integer", float: "number", list: "array"}
    return {"type": types.get(type(value), "null")}
