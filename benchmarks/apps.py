"""One FastAPI app, unprotected, behind signgate, and behind a typical hand-written check."""

import hashlib
import hmac
import json
import os
import time

import redis.asyncio
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from benchmarks.common import PATH
from signgate import SignatureMiddleware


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


def hand_written():
    app = unprotected()
    client = redis.asyncio.from_url(os.environ["SIGNGATE_STORE_URL"])

    @app.middleware("http")
    async def check(request: Request, call_next):
        parameters = dict(
            one.split("=") for one in request.headers["authorization"].partition(" ")[2].split(", ")
        )
        timestamp, signature = request.headers["x-fulkruma-timestamp"], parameters["signature"]
        key = json.loads(await client.get(f"key:{parameters['keyId']}"))
        body_hash = hashlib.sha256(await request.body()).hexdigest()
        text = f"{request.method}\n{request.url.path}\n{timestamp}\n{body_hash}"
        expected = hmac.new(key["secret"].encode(), text.encode(), "sha256").hexdigest()
        if (
            abs(time.time() - int(timestamp)) > 300
            or not hmac.compare_digest(expected, signature)
            or not await client.set(f"seen:{signature}", 1, nx=True, ex=600)
            or await client.incr(f"rate:{parameters['keyId']}:{int(timestamp) // 60}") > 10**6
        ):
            return JSONResponse({"error": "refused"}, 401)
        request.state.account = key["account"]
        return await call_next(request)

    return app
