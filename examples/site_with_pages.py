"""A site with cookie pages that gains a Stripe webhook and a signed API for partners.

Only the lines marked `# signgate` were added. Store the two keys, and then start it:

    signgate keys create --scheme rfc9421 --account acc_partner
    printf 'id,secret\\nstripe,whsec_...\\n' | signgate keys import - --scheme stripe
    uvicorn --app-dir examples site_with_pages:app
"""

import html
from typing import Annotated

from fastapi import APIRouter, Cookie, FastAPI, Request
from fastapi.responses import HTMLResponse, RedirectResponse

from signgate import SignatureMiddleware  # signgate
from signgate.fastapi import Auth  # signgate

app = FastAPI()
routes = {"POST /webhooks/stripe": "stripe", "/partner/*": "rfc9421"}  # signgate
app.add_middleware(SignatureMiddleware, protect=routes, authorities=["localhost:8000"])  # signgate

partner = APIRouter(prefix="/partner")
paid_orders: list[str] = []


@app.get("/", response_class=HTMLResponse)
async def home(visitor: Annotated[str, Cookie()] = "stranger"):
    return f"<h1>Hello, {html.escape(visitor)}</h1>"


@app.post("/visit")
async def visit(name: str):
    response = RedirectResponse("/", 303)
    response.set_cookie("visitor", name, httponly=True)
    return response


@app.post("/webhooks/stripe")
async def stripe_event(request: Request):
    paid_orders.append((await request.json())["id"])


@partner.get("/orders")
async def orders(auth: Auth):  # signgate
    return {"account": auth.account_id, "paid": paid_orders}  # signgate


app.include_router(partner)
