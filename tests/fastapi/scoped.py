"""An app whose routes ask for a scope, for a signature, or for nothing."""

from fastapi import APIRouter, Depends, FastAPI

from signgate import SignatureMiddleware
from signgate.fastapi import Auth, require_scopes, require_signature


def scoped_app(**options):
    app, router = FastAPI(), APIRouter(dependencies=[Depends(require_scopes("write"))])

    @router.post("/pay/{order}")
    async def pay(order: int, auth: Auth):
        return auth.account_id

    @app.get("/health")
    async def health():
        return "ok"

    @app.get("/signed", dependencies=[Depends(require_signature)])
    async def only_signed():
        return "ok"

    app.include_router(router, prefix="/v1")
    if options:
        app.add_middleware(SignatureMiddleware, exempt=["/health"], **options)
    return app
