"""ASGI in and out."""

import asyncio
from contextlib import suppress
from functools import cached_property
from typing import Unpack

from starlette.types import ASGIApp, Receive, Scope, Send

from signgate.asgi.body import ClientGone, ReceivedBody
from signgate.asgi.lifespan import run_lifespan
from signgate.asgi.paths import declared_root, is_unambiguous, route_path, signed_request
from signgate.asgi.preflight import find_cors, is_preflight
from signgate.asgi.responses import Responder
from signgate.errors import (
    ConfigurationError,
    MasterKeyError,
    Refusal,
    SigngateError,
    StoreUnavailableError,
)
from signgate.gate.checks import Gate
from signgate.gate.exchange import SCOPE_KEY, Exchange
from signgate.helpers.routes import Routes
from signgate.idempotency.claims import unpack_response
from signgate.idempotency.recorder import Recorder
from signgate.logs.audit import logger
from signgate.settings import Options, settings_from


class SignatureMiddleware:
    """Verifies every request, but those to exempt routes, before the app sees it.

    The options are described in docs/settings.md.
    """

    def __init__(self, app: ASGIApp, **options: Unpack[Options]) -> None:
        try:
            settings = settings_from(options, Options.__annotations__)
            self._gate = Gate(settings, options)
        except ConfigurationError as error:
            # Starlette builds its middleware in the lifespan call, whose errors uvicorn hides.
            with suppress(RuntimeError):
                asyncio.get_running_loop()
                logger.critical("No request can be served: %s", error)
            raise
        self.app = app
        self._app_root = declared_root(app)
        self._routes_schemes = bool(settings.scheme_routes)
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
        if self._app_root:
            scope["root_path"] = self._app_root
        route = route_path(scope)
        schemes = gate.schemes.for_route(method, route)
        exchange = Exchange(gate, scope, route, schemes[0])
        responder = Responder(exchange, send)
        if self._exempt.match(method, route) and is_unambiguous(scope, route):
            outer = scope.setdefault(SCOPE_KEY, exchange)
            exchange.response_headers.clear()
            try:
                await self.app(scope, receive, responder.from_app if outer is exchange else send)
            finally:
                del exchange.scope
            return

        scope[SCOPE_KEY] = exchange
        exchange.request = signed_request(scope, self._path_prefix)
        exchange.body = body = ReceivedBody(receive)
        if scope["type"] == "http":
            receive = body.receive
        try:
            gate.requests_inside += 1
            try:
                if self._routes_schemes:
                    gate.schemes.check_agreement(method, exchange.route_readings(), schemes)
                context = await gate.check(exchange, schemes)
            except ClientGone:
                await responder.bid_farewell()
                return
            except (Refusal, StoreUnavailableError, MasterKeyError) as error:
                await _turn_away(exchange, responder, error)
                return
            finally:
                gate.requests_inside -= 1
            if exchange.recorded_response is not None:
                await _answer_from_record(exchange, responder, exchange.recorded_response)
                return
            scope["auth"] = scope["user"] = context
            if exchange.claim is None:
                await self.app(scope, receive, responder.from_app)
            else:
                recorder = Recorder(exchange, exchange.claim, receive, responder.to_client)
                responder.onward = recorder.send
                await recorder.run(self.app, scope, responder.from_app)
        except Exception:
            exchange.status = exchange.status or 500
            raise
        finally:
            gate.audit.report(exchange)
            # Each would close a cycle, and the collector would cost more than the verification.
            del exchange.scope, exchange.body
            responder.onward = None
            if body.spill is not None:
                await asyncio.shield(asyncio.to_thread(body.spill.close))

    async def aclose(self) -> None:
        """Flush the request log and close connections. Lifespan shutdown does this by itself."""
        await self._gate.aclose()

    @cached_property
    def _preflight_app(self) -> ASGIApp | None:
        return self.app if self._allow_preflight else find_cors(self.app)


async def _turn_away(exchange: Exchange, responder: Responder, error: SigngateError) -> None:
    refusal = error if isinstance(error, Refusal) else exchange.gate.audit.outage(error)
    refusal.__traceback__ = refusal.__context__ = None  # Their frames hold the exchange.
    exchange.refusal = refusal
    await responder.refuse(refusal)


async def _answer_from_record(exchange: Exchange, responder: Responder, record: bytes) -> None:
    try:
        status, headers, body = unpack_response(record)
    except Refusal as refusal:
        await _turn_away(exchange, responder, refusal)
    else:
        await responder.respond(status, [*headers, (b"idempotent-replayed", b"true")], body)
