"""ASGI in and out."""

import asyncio
from functools import cached_property
from typing import Unpack

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from signgate.asgi.app_routes import visible_routes
from signgate.asgi.body import ReceivedBody
from signgate.asgi.cors import find_cors, is_preflight, send_through
from signgate.asgi.crowd import Crowd, next_turn
from signgate.asgi.lifespan import fail_start_up, is_built_while_serving, run_lifespan
from signgate.asgi.reading import Arrival, Reader
from signgate.asgi.responses import Responder
from signgate.errors import ConfigurationError, Refusal
from signgate.gate.checks import Gate
from signgate.gate.rules import Demand, Rule
from signgate.gate.start_up import route_warnings, settings_warnings
from signgate.gate.visit import SCOPE_KEY, Visit, visit_of
from signgate.helpers.concealing import concealing, stripped
from signgate.idempotency.recorder import DeliveryRecorder, Recorder
from signgate.idempotency.stored_responses import unpack_response
from signgate.logs.audit import logger
from signgate.settings import Options, settings_from

_NONE, _SIGNATURE = Demand.NONE, Demand.SIGNATURE  # An enum member is slow to look up.


class SignatureMiddleware:
    """Verifies requests before the app sees them: all but `exempt` ones, or those in `protect`.

    The options are described in docs/settings.md.
    """

    @concealing
    def __init__(self, app: ASGIApp, **options: Unpack[Options]) -> None:
        self.app = app
        self._mistake: str | None = None
        self._crowd = Crowd()
        try:
            settings = settings_from(options, Options.__annotations__)
            self._gate = gate = Gate(settings, options)
            warnings = [*settings_warnings(settings, gate.schemes)]
        except ConfigurationError as error:
            if not is_built_while_serving():
                raise
            self._mistake = str(error)
            return
        self._reader = Reader(app, settings.path_prefix)
        self._enforces = settings.enforce
        self._has_seen_routes = False
        for warning in warnings + gate.backend.start_up_problems():
            logger.warning("%s", warning)
        self._review_routes()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._mistake is not None or scope["type"] == "lifespan":
            return await self._start_or_stop(scope, receive, send)
        gate = self._gate
        rule = gate.rules.at(self._reader.place(scope))
        if rule.demand is _NONE:
            scope.setdefault(SCOPE_KEY, Visit(gate, rule))
            return await self.app(scope, receive, send)
        request = self._reader.request(scope)
        if request.method == "OPTIONS" and is_preflight(request) and self._preflight_app:
            return await self._preflight_app(scope, receive, send)
        if rule.demand is not _SIGNATURE and not _is_attempted(rule, request):
            return await self._pass_unchecked(Visit(gate, rule), scope, receive, send)

        in_a_crowd = self._crowd.enter()
        body, responder = ReceivedBody(receive, in_a_crowd), None
        try:
            try:
                if in_a_crowd:
                    await next_turn()
                decision = await gate.check(request, body, rule)
            finally:
                self._crowd.inside -= 1
            visit = scope[SCOPE_KEY] = Visit(gate, rule, decision)
            ruling = decision.ruling
            ours = ((b"x-request-id", decision.request_id.encode()), *ruling.headers)
            responder = Responder(
                send, ours if self._enforces else (), None if ruling.claim else visit
            )
            if not request.is_socket:
                receive = body.receive

            if not self._enforces:
                if visit.caller:  # The app's own check is still in charge: what it has set stays.
                    scope.setdefault("auth", visit.caller)
                    scope.setdefault("user", visit.caller)
                await self.app(scope, receive, responder.send)
            elif decision.refusal:
                response = visit.response_to(decision.refusal)
                await responder.refuse(response, scope, request, body, gate.settings.body_timeout)
            elif not decision.is_accepted:
                await responder.bid_farewell()
            elif ruling.record is not None:
                await self._repeat(ruling.record, visit, scope, request, responder.send)
            else:
                scope["auth"] = scope["user"] = visit.caller
                if claim := ruling.claim:
                    kind = DeliveryRecorder if claim.takes_over else Recorder
                    await kind(gate.claims, claim, scope, body, responder.send, visit).run(self.app)
                else:
                    if in_a_crowd:
                        await next_turn()
                    await self.app(scope, receive, responder.send)
        except Exception:
            if responder:
                responder.status = responder.status or 500
            raise
        finally:
            if responder:
                gate.reporter.report(request, decision, visit.refusal, responder.status)
            if body.spill is not None:
                await asyncio.shield(asyncio.to_thread(body.spill.close))

    async def aclose(self) -> None:
        """Flush the request log and close connections. Lifespan shutdown does this by itself."""
        await self._gate.aclose()

    async def _start_or_stop(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._mistake is None:
            self._review_routes()
            return await run_lifespan(self.app, scope, receive, send, self.aclose)
        if scope["type"] == "lifespan":
            await fail_start_up(receive, send, f"signgate cannot start: {self._mistake}")
        raise ConfigurationError(self._mistake)

    def _review_routes(self) -> None:
        rules = self._gate.rules
        if rules.protecting and not self._has_seen_routes and (routes := visible_routes(self.app)):
            self._has_seen_routes = True
            for warning in route_warnings(rules, routes):
                logger.warning("%s", warning)

    async def _pass_unchecked(
        self, visit: Visit, scope: Scope, receive: Receive, send: Send
    ) -> None:
        outer = visit_of(scope)
        if outer is None or outer.decision is None:
            scope[SCOPE_KEY] = visit
            send = Responder(send, (), visit).send
        if visit.rule.demand is Demand.OPTIONAL:
            scope.setdefault("auth", None)
        await self.app(scope, receive, send)

    async def _repeat(
        self, record: bytes, visit: Visit, scope: Scope, request: Arrival, send: Send
    ) -> None:
        try:
            response = unpack_response(record, request.headers.get(b"accept-encoding", b""))
        except Refusal as refusal:
            response = visit.response_to(stripped(refusal))
        if self._cors:
            await send_through(self._cors, response, scope, send)
        else:
            await response.send_to(send)

    @cached_property
    def _cors(self) -> CORSMiddleware | None:
        return find_cors(self.app)

    @cached_property
    def _preflight_app(self) -> ASGIApp | None:
        passes = self._gate.settings.allow_preflight or (self._cors and not self._enforces)
        return self.app if passes else self._cors


def _is_attempted(rule: Rule, request: Arrival) -> bool:
    is_optional = rule.demand is Demand.OPTIONAL
    return is_optional and any(scheme.wire.is_attempted(request) for scheme in rule.schemes)
