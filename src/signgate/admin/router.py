"""The management API's routes."""

import dataclasses
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException

from signgate.admin.authority import Caller
from signgate.admin.models import (
    CreateKey,
    EditRestrictions,
    RotateKey,
    issued_json,
    key_json,
    log_json,
)
from signgate.errors import (
    ConfigurationError,
    KeyConflictError,
    KeyNotFoundError,
    MasterKeyError,
    Refusal,
    StoreUnavailableError,
)
from signgate.fastapi.dependencies import Auth, refuse, require_scopes
from signgate.gate.decision import SCOPE_KEY, Decision, decision_of
from signgate.helpers.concealing import stripped
from signgate.keys.key import Key
from signgate.logs.request_log import read_requests
from signgate.schemes.presets.loading import check_fit


class _Route(APIRoute):
    """Answers every failure in the scheme's error body, and lets nothing be cached."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handler(request: Request) -> Response:
            try:
                response = await handle(request)
            except RequestValidationError as error:
                first = error.errors()[0]
                where = ".".join(map(str, first["loc"]))[:200]
                refusal = Refusal("malformed_request", f"{where}: {first['msg']}")
            except HTTPException as error:
                if error.status_code != 400:
                    raise
                refusal = Refusal("malformed_request", "The body is not JSON that can be read.")
            except Refusal as error:
                refusal = error
            except ConfigurationError as error:
                refusal = Refusal("malformed_request", str(error))
            except KeyNotFoundError:
                refusal = Refusal("not_found", "There is no key with this id.")
            except KeyConflictError as error:
                refusal = Refusal("key_conflict", str(error))
            except (StoreUnavailableError, MasterKeyError) as error:
                decision: Decision = request.scope[SCOPE_KEY]
                refusal = decision.gate.audit.outage(error)
            else:
                response.headers["Cache-Control"] = "no-store"
                return response
            raise refuse(request, stripped(refusal))

        return handler


async def _caller(request: Request, auth: Auth) -> Caller:
    decision = decision_of(request.scope)
    if not (decision and decision.match and decision.gate.uses_stored_keys):
        raise Refusal(
            "auth_misconfigured", "The management API needs SignatureMiddleware with stored keys."
        )
    if auth.account_id is None:
        raise Refusal("no_account", "This API key has no account whose keys it could manage.")
    if request.method != "GET" and decision.match.is_retiring:
        # Or whoever holds a leaked secret could outlive the rotation that was meant to end it.
        raise Refusal(
            "insufficient_scope", "A secret that has been rotated out cannot change keys."
        )
    scheme, key = decision.scheme.definition, decision.match.signer.key
    return Caller(decision, scheme, auth, key, request.scope.get("router"))


Calling = Annotated[Caller, Depends(_caller)]


def management_router(*, scope: str = "keys:manage", max_keys: int = 100) -> APIRouter:
    """Mount it with `app.include_router(management_router(), prefix="/v1/developer")`.

    Callers need `scope`. An account may have `max_keys` keys that are not revoked.
    """
    router = APIRouter(
        route_class=_Route, dependencies=[Depends(require_scopes(scope))], tags=["API keys"]
    )

    @router.post("/api-keys", status_code=201)
    async def create_api_key(caller: Calling, body: CreateKey) -> dict[str, Any]:
        """Create a key no stronger than the caller's. Its secret is returned this once."""
        fields = caller.inherited_fields() | body.key_fields()
        scheme = caller.scheme
        caller.check_covers(Key("draft", "draft", scheme=scheme.name, **fields))
        existing = await caller.keys.list(account_id=caller.auth.account_id)
        if sum(key.status != "revoked" for key in existing) >= max_keys:
            raise Refusal("key_conflict", f"An account may have {max_keys} keys. Revoke one first.")
        caller.decision.holds_secret = True
        return issued_json(await caller.keys.create(scheme=scheme, **fields), _now(caller))

    router.get("/api-keys")(list_api_keys)
    router.post("/api-keys/{key_id}/revoke")(revoke_api_key)
    router.post("/api-keys/{key_id}/rotate", status_code=201)(rotate_api_key)
    router.patch("/api-keys/{key_id}/restrictions")(edit_api_key_restrictions)
    router.get("/request-logs")(list_request_logs)
    return router


async def list_api_keys(caller: Calling) -> dict[str, Any]:
    found = await caller.keys._list_with_last_use(caller.auth.account_id)
    return {
        "data": [key_json(key, _now(caller), used) for key, used in found if caller.can_see(key)]
    }


async def revoke_api_key(caller: Calling, key_id: str) -> dict[str, Any]:
    def revoke(key: Key) -> Key:
        caller.check_visible(key)
        return dataclasses.replace(key, status="revoked")

    return key_json(await caller.keys._change(key_id, "revoke", revoke), _now(caller))


async def rotate_api_key(
    caller: Calling, key_id: str, body: RotateKey | None = None
) -> dict[str, Any]:
    """Give a key a new secret, returned this once. The old one verifies for the grace period."""
    caller.check_visible(await caller.keys.get(key_id))
    caller.decision.holds_secret = True
    grace = (body or RotateKey()).grace_seconds
    issued = await caller.keys._rotate(key_id, grace, caller.scheme, caller.check_covers)
    return issued_json(issued, _now(caller))


async def edit_api_key_restrictions(
    caller: Calling, key_id: str, body: EditRestrictions
) -> dict[str, Any]:
    """Change the restrictions that the body names, and leave the others."""

    def edit(key: Key) -> Key:
        edited = dataclasses.replace(key, **body.restrictions.key_fields())
        caller.check_covers(key)
        caller.check_covers(edited)
        check_fit(edited, caller.scheme)
        return edited

    caller.check_visible(await caller.keys.get(key_id))
    return key_json(await caller.keys._change(key_id, "edit", edit), _now(caller))


async def list_request_logs(
    caller: Calling,
    correlation_id: Annotated[str | None, Query(alias="correlationId")] = None,
    idempotency_key: Annotated[str | None, Query(alias="idempotencyKey")] = None,
    key_id: Annotated[str | None, Query(alias="apiKeyId")] = None,
    verified: Annotated[bool | None, Query(alias="requestSignatureVerified")] = None,
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
    page: Annotated[int, Query(ge=1, le=10_000)] = 1,
    cursor: Annotated[str, Query(max_length=80)] = "",
) -> dict[str, Any]:
    """Newest first. `cursor` keeps its place while requests come in; `page` does not."""
    gate = caller.gate
    if not gate.settings.request_log:
        raise Refusal("not_found", "This server keeps no request log.")
    filters = {
        "account_id": caller.auth.account_id,
        "environment": caller.key.environment,
        "correlation_id": correlation_id,
        "idempotency_key": idempotency_key,
        "key_id": key_id,
        "signature_verified": verified,
    }
    skip = 0 if cursor else (page - 1) * limit
    found = await read_requests(gate.backend, filters, limit=limit, cursor=cursor, skip=skip)
    return {
        "data": [log_json(entry) for entry in found.entries],
        "pagination": {
            "page": page,
            "limit": limit,
            "hasNextPage": found.next_cursor is not None,
            "hasPreviousPage": bool(cursor or skip),
            "nextCursor": found.next_cursor,
        },
    }


def _now(caller: Caller) -> float:
    return float(caller.gate.clock())
