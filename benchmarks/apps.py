"""One FastAPI app: unprotected, behind signgate, behind the floor, and with Stripe's SDK."""

import os

from fastapi import FastAPI, Request
from pydantic import BaseModel

from benchmarks.common import KEYS, PATH
from benchmarks.floor import Floor
from signgate import SignatureMiddleware
from signgate.fastapi import SignedRouter


class Payment(BaseModel):
    amount: int
    note: str


def unprotected():
    app = FastAPI()

    @app.post(PATH)
    async def pay(payment: Payment):
        return {"paid": payment.amount}

    return app


def protected():
    app = unprotected()
    app.add_middleware(SignatureMiddleware)
    return app


def with_a_router():
    app, router = FastAPI(), SignedRouter(os.environ["SIGNGATE_SCHEME"], KEYS[0].secret)

    @router.post(PATH)
    async def pay(payment: Payment):
        return {"paid": payment.amount}

    app.include_router(router)
    return app


def with_stripes_sdk():
    """As Stripe's manual has it. The SDK parses the event, so FastAPI does not."""
    import stripe

    app = FastAPI()

    @app.post(PATH)
    async def pay(request: Request):
        body, signature = await request.body(), request.headers["stripe-signature"]
        return {"paid": stripe.Webhook.construct_event(body, signature, KEYS[0].secret)["amount"]}

    return app


def floor():
    app = unprotected()
    app.add_middleware(Floor)
    return app
