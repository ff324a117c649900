"""Shows in OpenAPI what the middleware demands of each route."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from fastapi import FastAPI
from starlette.routing import Mount

from signgate.asgi.app_routes import flattened
from signgate.asgi.place import Place
from signgate.errors import ConfigurationError, Refusal
from signgate.fastapi.dependencies import RequiredScopes, get_auth, require_signature
from signgate.gate.active_schemes import SchemeSet
from signgate.gate.admission import READ_METHODS
from signgate.gate.rules import Demand, Rules
from signgate.middleware import SignatureMiddleware
from signgate.schemes.base import BaseScheme, wire_format
from signgate.settings import Options, Settings, settings_from

_ALWAYS = (
    "malformed_request",
    "missing_auth",
    "bad_timestamp",
    "stale_request",
    "invalid_key",
    "revoked_key",
    "bad_signature",
    "replayed_request",
    "ip_not_allowed",
    "origin_not_allowed",
    "body_timeout",
    "body_too_large",
    "rate_limited",
    "store_unavailable",
)
_IDEMPOTENCY = (
    "idempotency_conflict",
    "idempotency_in_progress",
    "idempotency_outcome_unknown",
    "idempotency_response_unavailable",
)
_BY_FIELD = {"on_behalf_of": "on_behalf_of_forbidden", "body_hash": "bad_content_hash"}


def document_security(app: FastAPI, middleware: SignatureMiddleware | None = None) -> None:
    """Add security requirements, scopes and refusals to the app's OpenAPI document.

    Pass `middleware` if it wraps the app, or a parent of it, instead of being added to it.
    """
    generate = app.openapi
    documented: list[dict[str, Any]] = []

    def openapi() -> dict[str, Any]:
        document = generate()
        if not documented or documented[0] is not document:
            if middleware is None:
                _document(document, app, _settings(app), "")
            else:
                mounted_at = _mount_path(middleware.app, app) or ""
                _document(document, app, middleware._gate.settings, mounted_at)
            documented[:] = [document]
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _settings(app: FastAPI) -> Settings:
    for declared in app.user_middleware:
        if isinstance(declared.cls, type) and issubclass(declared.cls, SignatureMiddleware):
            return settings_from(declared.kwargs, Options.__annotations__)
    raise ConfigurationError("document_security: add SignatureMiddleware, or pass middleware=")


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


def _document(document: dict[str, Any], app: FastAPI, settings: Settings, prefix: str) -> None:
    rules = Rules(settings, SchemeSet(settings))
    definitions = document.setdefault("components", {}).setdefault("securitySchemes", {})
    for path, method, calls in _operations(app):
        operation = document.get("paths", {}).get(path, {}).get(method.lower())
        rule = rules.at(Place(method, prefix + path))
        if operation is None or rule.demand < Demand.OPTIONAL:
            continue
        scopes = [s for call in calls if isinstance(call, RequiredScopes) for s in call.scopes]
        signed_only = require_signature in calls
        schemes = tuple(one.definition for one in rule.schemes)
        ours = [
            requirement
            for scheme in schemes
            for requirement in _requirements(scheme, scopes, signed_only, definitions)
        ]
        theirs = operation.get("security") or [{}]
        operation["security"] = [{**other, **one} for other in theirs for one in ours]
        is_optional = rule.demand is Demand.OPTIONAL and get_auth not in calls
        if is_optional:
            operation["security"] = [*ours, *theirs]

        reasons = [*_ALWAYS, *["insufficient_scope"] * bool(scopes)]
        reasons += ["signature_required"] * signed_only
        headers = wire_format(schemes[0]).header_names
        if method not in READ_METHODS and "idempotency_key" in headers:
            required = rule.needs_idempotency_key and not is_optional
            reasons += [*_IDEMPOTENCY * settings.idempotency]
            reasons += ["idempotency_key_required"] * required
            _add_header(operation, headers["idempotency_key"], required)
        if "on_behalf_of" in headers:
            _add_header(operation, headers["on_behalf_of"], False)
        _add_refusals(operation, schemes, reasons)


def _operations(app: FastAPI) -> Iterator[tuple[str, str, list[Any]]]:
    for route in flattened(app.routes):
        dependants = [route.dependant] if getattr(route, "dependant", None) else []
        for dependant in dependants:
            dependants.extend(dependant.dependencies)
        for method in (getattr(route, "methods", None) or ()) if dependants else ():
            yield route.path_format, method, [dependant.call for dependant in dependants]


def _requirements(
    scheme: BaseScheme, scopes: list[str], signed_only: bool, definitions: dict[str, Any]
) -> Iterator[dict[str, list[str]]]:
    ways = [wire_format(scheme).required_headers]
    if "bearer" in wire_format(scheme).header_names and not signed_only:
        ways.append({wire_format(scheme).header_names["bearer"]: "A bearer key"})
    for headers in ways:
        names = {f"{scheme.name}.{header}": header for header in headers}
        for name, header in names.items():
            definitions[name] = {
                "type": "apiKey",
                "in": "header",
                "name": header,
                "description": f"`{headers[header]}`",
            }
        yield {name: list(dict.fromkeys(scopes)) for name in names}


def _add_header(operation: dict[str, Any], name: str, required: bool) -> None:
    parameters = operation.setdefault("parameters", [])
    if not any(one.get("name", "").lower() == name.lower() for one in parameters):
        parameters.append(
            {"name": name, "in": "header", "required": required, "schema": {"type": "string"}}
        )


def _add_refusals(
    operation: dict[str, Any], schemes: tuple[BaseScheme, ...], reasons: list[str]
) -> None:
    examples: defaultdict[int, dict[str, Any]] = defaultdict(dict)
    for scheme in schemes:
        own = [why for field, why in _BY_FIELD.items() if field in wire_format(scheme).header_names]
        for reason in (*reasons, *own, *["no_account"] * scheme.require_account):
            wording = wire_format(scheme).wording
            body = wording.body(Refusal(reason, "..."), "req_...", 0)
            examples[wording.status(reason)][wording.code(reason)] = json.loads(body or "null")
    for status, bodies in sorted(examples.items()):
        codes = f"Refused: {', '.join(bodies)}"
        example = next(iter(bodies.values()))
        response = operation.setdefault("responses", {}).setdefault(str(status), {})
        response["description"] = ". ".join(filter(None, [response.get("description"), codes]))
        if example is None:
            continue
        content = response.setdefault("content", {}).setdefault("application/json", {})
        if "schema" in content:
            content["schema"] = {"anyOf": [content["schema"], _schema_of(example)]}
        else:
            content.update(schema=_schema_of(example), example=example)


def _schema_of(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        properties = {name: _schema_of(item) for name, item in value.items()}
        return {"type": "object", "properties": properties, "required": list(value)}
    types = {str: "string", bool: "boolean", int: "integer", float: "number", list: "array"}
    return {"type": types.get(type(value), "null")}
