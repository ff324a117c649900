"""An API with Swagger UI, for a real server to run from a folder that has Swagger's assets."""

import os

from fastapi import FastAPI, Form, Request, UploadFile
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import RedirectResponse
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel

from signgate import Key, SignatureMiddleware
from signgate.fastapi import Auth, OptionalAuth, document_security
from tests.guide.schemes import FULL_OF_MARKUP, HEADERS, house

SECRET = "sk_typed-into-the-browser"
DATED = house("dated", headers={"Date" if n == "X-Time" else n: v for n, v in HEADERS.items()})


class Order(BaseModel):
    note: str = "café"


def api(**options):
    app = FastAPI(title="Orders", swagger_ui_parameters={"persistAuthorization": True}, **options)

    @app.post("/orders/{name}", operation_id="order")
    async def order(name: str, order: Order, auth: Auth, q: str = ""):
        return [auth.key_id, name, q, order.note]

    @app.post("/form", operation_id="form")
    async def form(auth: Auth, note: str = Form()):
        return [auth.key_id, note]

    @app.post("/upload", operation_id="upload")
    async def upload(auth: Auth, file: UploadFile):
        return [auth.key_id, (await file.read()).hex()]

    @app.get("/me", operation_id="me")
    async def me(auth: OptionalAuth):
        return [auth and auth.key_id]

    @app.get("/open", operation_id="open")
    async def open_route(request: Request):
        return [name for name in request.headers if "sign" in name]

    @app.get("/moved", operation_id="moved")
    async def moved():
        return RedirectResponse("open")

    async def who(auth: Auth, q: str = ""):
        return [auth.key_id, q]

    for name in ("wallet", "markup", "dated", "hook"):
        app.get(f"/{name}", operation_id=name)(who)

    routes = {"/wallet": "fwallet", "/markup": FULL_OF_MARKUP, "/dated": DATED, "/hook": "stripe"}
    app.add_middleware(
        SignatureMiddleware,
        scheme="rfc9421",
        scheme_routes=routes,
        optional=["/me"],
        exempt=["/docs", "/openapi.json", "/open", "/assets/*"],
        keys=[Key(f"k_{one}", SECRET, scheme=one) for one in ("rfc9421", "fwallet", "markup")],
        store_url="memory://",
    )
    return app


def with_the_usual_page():
    app = api()
    document_security(app, swagger_signer=True)
    return app


def with_a_root_path():
    app = api(root_path="/v2")
    document_security(app, swagger_signer=True)
    return app


def mounted_with_its_own_page():
    app, outer = api(docs_url=None), FastAPI(docs_url=None)
    app.mount("/assets", StaticFiles(directory=os.environ["SWAGGER_ASSETS"]))

    @app.get("/docs", include_in_schema=False)
    async def docs():
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title="Orders",
            swagger_js_url="assets/swagger-ui-bundle.js",
            swagger_css_url="assets/swagger-ui.css",
            swagger_favicon_url="assets/favicon-32x32.png",
        )

    document_security(app, swagger_signer="/docs")
    outer.mount("/api", app)
    return outer
