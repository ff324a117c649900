"""Apps for real servers to run. They take their settings from the environment."""

import asyncio
import dataclasses
import hashlib
import os
import time

from fastapi import Depends, FastAPI, Request, UploadFile, WebSocket
from fastapi.responses import RedirectResponse, StreamingResponse

from signgate import SignatureMiddleware
from signgate.fastapi import Auth, require_scopes
from tests.support.calls import KEY


def note(line):
    with open("runs.txt", "a") as runs:
        runs.write(f"{line}\n")


def shop(**options):
    app = FastAPI(root_path=os.environ.get("SHOP_ROOT_PATH", ""))
    app.add_middleware(SignatureMiddleware, exempt=["/health", "/public/*"], **options)

    @app.get("/health")
    async def health():
        return {"cpu": time.process_time()}

    @app.post("/slow")
    async def slow(seconds: float):
        note("slow")
        await asyncio.sleep(seconds)
        return {"nonce": os.urandom(8).hex()}

    @app.post("/redirect")
    @app.post("/public/redirect")
    async def redirect(to: str):
        return RedirectResponse(to)

    @app.get("/events")
    async def events():
        async def stream():
            try:
                while True:
                    yield b"data: tick\n\n"
                    await asyncio.sleep(0.05)
            finally:
                note("stream closed")

        return StreamingResponse(stream(), media_type="text/event-stream")

    @app.websocket("/socket")
    async def socket(websocket: WebSocket, auth: Auth):
        await websocket.accept()
        await websocket.send_text(auth.account_id)
        await websocket.close()

    @app.post("/api/v1/uploads/image")
    async def upload(file: UploadFile):
        return {"data": {"content": (await file.read()).decode()}}

    @app.get("/refunds", dependencies=[Depends(require_scopes("refund"))])
    async def refunds():
        return {}

    @app.api_route("/{path:path}", methods=["GET", "POST", "PUT", "PATCH", "DELETE"])
    async def echo(request: Request, auth: Auth):
        note(request.method)
        seen = {
            "query": dict(request.query_params),
            "sha256": hashlib.sha256(await request.body()).hexdigest(),
            "pid": os.getpid(),
        }
        return {"data": dataclasses.asdict(auth) | seen}

    return app


def listed_shop():
    return shop(keys=[KEY])


def shop_for_one_address():
    return shop(keys=[dataclasses.replace(KEY, allowed_ips=["192.0.2.7"])])


def starlette():
    from starlette.applications import Starlette
    from starlette.responses import JSONResponse
    from starlette.routing import Route

    async def echo(request):
        return JSONResponse([request.auth.account_id, (await request.body()).decode()])

    return SignatureMiddleware(
        Starlette(routes=[Route("/echo", echo, methods=["POST"])]), keys=[KEY]
    )


def litestar():
    import litestar

    @litestar.post("/echo", status_code=200)
    async def echo(request: litestar.Request) -> list[str]:
        return [request.auth.account_id, (await request.body()).decode()]

    return SignatureMiddleware(litestar.Litestar([echo]), keys=[KEY])


urlpatterns = []


def django():
    from django.http import JsonResponse
    from django.urls import path

    def echo(request):
        return JsonResponse([request.scope["auth"].account_id, request.body.decode()], safe=False)

    urlpatterns.append(path("echo", echo))
    return SignatureMiddleware(_django_app(), keys=[KEY])


def django_hooks():
    from django.http import HttpResponse
    from django.urls import path

    def hook(request):
        note(f"hook {request.method}")
        return HttpResponse()

    urlpatterns.append(path("webhooks/stripe", hook))
    keys = [
        dataclasses.replace(KEY, id="hook", scheme="stripe"),
        dataclasses.replace(KEY, scheme="fluxa"),
    ]
    routes = {"POST /webhooks/stripe": "stripe"}
    return SignatureMiddleware(
        _django_app(FORCE_SCRIPT_NAME="/api"), scheme_routes=routes, keys=keys
    )


def _django_app(**options):
    from django.conf import settings
    from django.core.asgi import get_asgi_application

    settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="tests", **options)
    return get_asgi_application()
