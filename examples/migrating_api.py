"""An API that moves from a hand-written check to signgate, with no change for its clients.

Each stage is one deployment:

1. `create_app("by hand")`: as it was.
2. `create_app("report only")`: the old check still decides, and signgate reports what it would
   refuse. Watch `signgate logs --summary` until no real client is among those.
3. `create_app("enforce")`: signgate decides, and the old check is gone.
"""

import hashlib
import hmac
import time
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Request

from signgate import Key, Scheme, SignatureMiddleware
from signgate.fastapi import Auth

SECRETS = {"till_1": "an-example-secret"}

# The hand-written check below, as data.
HOUSE = Scheme(
    name="house",
    headers={"X-Client": "{key_id}", "X-Time": "{timestamp}", "X-Mac": "{signature}"},
    signed=["timestamp", "method", "path", "body_hash"],
    query="unsigned",
    error_body='{"detail": "$code"}',
)


async def client_by_hand(request: Request) -> str:
    client, signed_at, mac = (request.headers.get(f"x-{n}", "") for n in ("client", "time", "mac"))
    body_hash = hashlib.sha256(await request.body()).hexdigest()
    text = f"{signed_at}\n{request.method}\n{request.url.path}\n{body_hash}"
    expected = hmac.digest(SECRETS.get(client, "").encode(), text.encode(), "sha256").hex()
    is_recent = signed_at.isdecimal() and abs(time.time() - int(signed_at)) <= 300
    if not (
        client in SECRETS and is_recent and hmac.compare_digest(expected.encode(), mac.encode())
    ):
        raise HTTPException(401, "bad_signature")
    return client


async def client_by_signgate(auth: Auth) -> str:
    return auth.key_id


def create_app(stage: str) -> FastAPI:
    app = FastAPI()
    client_of = client_by_signgate if stage == "enforce" else client_by_hand

    @app.post("/payments")
    async def pay(payment: dict, client: Annotated[str, Depends(client_of)]):
        return {"client": client, "paid": payment["amount"]}

    if stage != "by hand":
        app.add_middleware(
            SignatureMiddleware,
            scheme=HOUSE,
            keys=[Key(client, secret) for client, secret in SECRETS.items()],
            enforce=stage == "enforce",
            request_log=True,
        )
    return app
