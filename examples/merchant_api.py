"""A small merchant API behind signgate. `make serve` runs it.

Its host comes from SIGNGATE_AUTHORITIES. Its store is SQLite, or Redis under docker-compose.yml.
"""

from typing import Annotated

from fastapi import Depends, FastAPI, Request, Response
from pydantic import BaseModel, Field

from signgate import AuthContext, Key, SignatureMiddleware, check_health
from signgate.admin import management_router
from signgate.fastapi import Auth, SignedRouter, document_security, require_scopes

MERCHANTS = {"acc_bakery": "Corner Bakery", "acc_books": "Harbour Books"}


async def find_merchant(key: Key, requested: str) -> str | None:
    return requested if requested in MERCHANTS else None


app = FastAPI(title="Merchant API")
app.add_middleware(
    SignatureMiddleware,
    scheme="rfc9421",
    exempt=["/health", "GET /docs", "GET /openapi.json", "/webhooks/*"],
    resolve_account=find_merchant,
    request_log=True,
)
# Webhooks are exempt from the API's scheme, and verified by their routers, with stored keys.
stripe = SignedRouter("stripe", request_log=True)
github = SignedRouter("github", key_id_from="path:tenant", request_log=True)


class DiscountCode(BaseModel):
    code: str
    percent: int = Field(ge=1, le=100)


@app.get("/health")
async def health(request: Request, response: Response):
    health = await check_health(request)
    response.status_code = 200 if health.ok else 503
    return {"status": health.detail}


@app.get("/api/v1/me")
async def me(auth: Auth):
    return {"data": {"account": auth.account_id, "name": MERCHANTS.get(auth.account_id)}}


@app.post("/api/v1/discount-codes", status_code=201)
async def create_discount_code(
    discount: DiscountCode, auth: Annotated[AuthContext, Depends(require_scopes("write"))]
):
    owners = {"account": auth.account_id, "createdBy": auth.key_account_id}
    return {"data": discount.model_dump() | owners}


@stripe.post("/stripe")
async def stripe_event(event: dict):
    return {"data": {"received": event["type"]}}


@github.post("/github/{tenant}")
async def github_event(event: dict, auth: Auth):
    return {"data": {"received": event["action"], "account": auth.account_id}}


app.include_router(stripe, prefix="/webhooks")
app.include_router(github, prefix="/webhooks")
app.include_router(management_router(), prefix="/v1/developer")
document_security(app, swagger_signer=True)
