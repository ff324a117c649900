"""ASGI in and out."""

import asyncio
from collections.abc import Iterator
from functools import cached_property
from typing import Unpack

from starlette.types import ASGIApp, Receive, Scope, Send

from signgate.asgi.lifespan import run_lifespan
from signgate.asgi.paths import is_unambiguous, route_path, signed_request
from signgate.asgi.preflight import find_cors, is_preflight
from signgate.asgi.responses import Responder
from signgate.body import ClientGone, ReceivedBody
from signgate.errors import MasterKeyError, Refusal, StoreUnavailableError
from signgate.exchange import SCOPE_KEY, Exchange
from signgate.gate import Gate
from signgate.idempotency import unpack_response
from signgate.recorder import Recorder
from signgate.routes import Routes
from signgate.schemes.base import BaseScheme
from signgate.settings import Options, settings_from


class SignatureMiddleware:
    """Verifies every request, but those to exempt routes, before the app sees it.

    The options are described in docs/settings.md.
    """

    def __init__(self, app: ASGIApp, **options: Unpack[Options]) -> None:
        settings = settings_from(options, Options.__annotations__)
        self.app = app
        self._gate = Gate(settings, options)
        self._exempt = Routes("exempt", settings.exempt)
        self._allow_preflight = settings.allow_preflight
        self._path_prefix = settings.path_prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        gate = self._gate
        if scope["type"] == "lifespan":
            await run_lifespan(self.app, scope, receive, send, gate.aclose)
            return
        # Neither GET /x nor any other method's pattern matches a WebSocket.
        method = scope["method"] if scope["type"] == "http" else "WEBSOCKET"
        if method == "OPTIONS" and is_preflight(scope) and self._preflight_app:
            await self._preflight_app(scope, receive, send)
            return
        route = route_path(scope)
        schemes = gate.schemes.for_route(method, route)
        exchange = Exchange(gate, scope, route, schemes[0])
        responder = Responder(exchange, send)
        if self._exempt.match(method, route) and is_unambiguous(scope, route):
            outer = scope.setdefault(SCOPE_KEY, exchange)
            exchange.response_headers.clear()
            await self.app(scope, receive, responder.from_app if outer is exchange else send)
            return

        scope[SCOPE_KEY] = exchange
        exchange.request = signed_request(scope, self._path_prefix)
        exchange.body = body = ReceivedBody(receive if scope["type"] == "http" else None)
        try:
            if await self._admit(exchange, schemes, responder):
                await self._call_app(exchange, receive, responder)
        except Exception:
            exchange.status = exchange.status or 500
            raise
        finally:
            gate.audit.report(exchange)
            del exchange.scope  # It holds this exchange, and a cycle would keep the body alive.
            if body.spill is not None:
                await asyncio.shield(asyncio.to_thread(body.spill.close))

    async def aclose(self) -> None:
        """Flush the request log and close connections. Lifespan shutdown does this by itself."""
        await self._gate.aclose()

    async def _admit(
        self, exchange: Exchange, schemes: tuple[BaseScheme, ...], responder: Responder
    ) -> bool:
        """Whether the app is to run. If not, the client has been answered."""
        try:
            context = await exchange.gate.check(exchange, schemes)
            if exchange.recorded_response is None:
                exchange.scope["auth"] = exchange.scope["user"] = context
                return True
            status, headers, body = unpack_response(exchange.recorded_response)
        except ClientGone:
            return False
        except Refusal as refusal:
            exchange.refusal = refusal.with_traceback(None)
        except (StoreUnavailableError, MasterKeyError) as error:
            exchange.refusal = exchange.gate.audit.outage(error)
        else:
            await responder.respond(status, [*headers, (b"idempotent-replayed", b"true")], body)
            return False
        await responder.refuse(exchange.refusal)
        return False

    async def _call_app(self, exchange: Exchange, receive: Receive, responder: Responder) -> None:
        scope = exchange.scope
        if scope["type"] == "http":
            receive = exchange.body.receive
        if exchange.claim is None:
            await self.app(scope, receive, responder.from_app)
            return
        recorder = Recorder(
            exchange.gate.records, exchange, exchange.claim, receive, responder.to_client
        )
        responder.onward = recorder.send
        try:
            await recorder.run(self.app, scope, responder.from_app)
        finally:
            responder.onward = None

    @cached_property
    def _preflight_app(self) -> ASGIApp | None:
        return self.app if self._allow_preflight else find_cors(self.app)


def find_middleware(app: object) -> Iterator[SignatureMiddleware]:
    """Each signgate middleware in or around an app, outermost first."""
    seen: set[int] = set()
    layers = [app]
    while layers:
        layer = layers.pop(0)
        if layer is None or id(layer) in seen:
            continue
        seen.add(id(layer))
        if isinstance(layer, SignatureMiddleware):
            yield layer
        layers += [getattr(layer, name, None) for name in ("middleware_stack", "app")]
        layers += getattr(layer, "routes", None) or []
