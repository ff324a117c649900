"""The same app behind other libraries. Apart, since whatever a server imports slows its garbage
collection."""

import hashlib
import hmac
import json
import os
import time
from types import SimpleNamespace

import limits
import limits.aio.storage
import limits.aio.strategies
import redis.asyncio
from fastapi import Request
from fastapi.responses import JSONResponse
from http_message_signatures import HTTPMessageVerifier, HTTPSignatureKeyResolver, algorithms

from benchmarks.apps import unprotected
from benchmarks.common import KEYS


class Secrets(HTTPSignatureKeyResolver):
    def __init__(self):
        self._by_id = {key.id: key.secret.encode() for key in KEYS}

    def resolve_public_key(self, key_id):
        return self._by_id[key_id]


class Assembled:
    """RFC 9421 from libraries, as plain ASGI: a verifier, a SET NX for the nonce, and a limit."""

    def __init__(self, app):
        url = os.environ["SIGNGATE_STORE_URL"]
        storage = limits.aio.storage.RedisStorage(f"async+{url}", implementation="redispy")
        self._app, self._redis = app, redis.asyncio.from_url(url)
        self._limiter = limits.aio.strategies.MovingWindowRateLimiter(storage)
        self._limit = limits.parse("1000000/minute")
        self._verifier = HTTPMessageVerifier(
            signature_algorithm=algorithms.HMAC_SHA256, key_resolver=Secrets()
        )

    async def __call__(self, scope, receive, send):
        async def replay_body():
            return {"type": "http.request", "body": body}

        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request = Request(scope, receive)
        body = await request.body()
        message = SimpleNamespace(
            method=request.method, url=str(request.url), headers=request.headers
        )
        (verified,) = self._verifier.verify(message, body=body)
        key_id, nonce = verified.parameters["keyid"], verified.parameters["nonce"]
        assert await self._redis.set(f"nonce:{key_id}:{nonce}", 1, nx=True, ex=330)
        assert await self._limiter.hit(self._limit, key_id)
        return await self._app(scope, replay_body, send)


def assembled():
    app = unprotected()
    app.add_middleware(Assembled)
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
