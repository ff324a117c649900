"""Acts on the gate's decision: what the middleware and a signed router have in common."""

import asyncio
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from signgate.asgi.body import ReceivedBody
from signgate.asgi.cors import send_through
from signgate.asgi.reading import Arrival
from signgate.asgi.responses import Responder
from signgate.errors import Refusal
from signgate.gate.checks import Gate
from signgate.gate.decision import SCOPE_KEY, Decision, decision_of
from signgate.gate.hints import Hints
from signgate.gate.rules import Rule
from signgate.gate.start_up import settings_warnings
from signgate.helpers.cohort_scheduling import next_turn
from signgate.helpers.concealing import stripped
from signgate.idempotency.recorder import DeliveryRecorder, Recorder
from signgate.idempotency.stored_responses import pack_response, unpack_response
from signgate.logs.audit import logger
from signgate.stores.interface import Store

# Routers that share a store say each thing once.
_said: WeakKeyDictionary[Store, set[str]] = WeakKeyDictionary()


class Guard:
    _cors: CORSMiddleware | None = None
    """One inside the guard, whose headers a repeated response needs anew."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._hints = Hints() if gate.settings.explain_test_keys else None
        self._enforces = gate.settings.enforce
        self._has_started = False
        """A serverless adapter starts the app up again for each request."""
        self._warn(settings_warnings(gate.settings, gate.schemes))
        self._warn(gate.backend.start_up_problems() or gate.backend.start_up_warnings())

    async def _serve(
        self, app: ASGIApp, request: Arrival, rule: Rule, scope: Scope, receive: Receive, send: Send
    ) -> None:
        """Verify the request, and then refuse it, answer it in the app's place, or run `app`."""
        gate = self._gate
        body, responder = ReceivedBody(receive), None
        try:
            decision = await gate.check(request, body, rule, decision_of(scope))
            scope[SCOPE_KEY] = decision
            if self._hints:
                self._hints.add_to(decision, request, body)
            ours = ((b"x-request-id", decision.request_id.encode()), *decision.headers)
            responder = Responder(
                send, ours if self._enforces else (), None if decision.claim else decision
            )
            if not request.is_socket:
                receive = body.receive

            if decision.handshake:
                await decision.handshake.send_to(responder.send)
            elif self._enforces and decision.refusal:
                response = decision.response_to(decision.refusal)
                await responder.refuse(response, scope, request, body, gate.limits)
            elif self._enforces and not decision.is_accepted:
                await responder.answer_departed_client()
            elif decision.record is not None:
                await self._repeat(decision.record, decision, scope, request, responder.send)
            else:
                if self._enforces:
                    scope["auth"] = scope["user"] = decision.context
                elif caller := decision.caller:  # What the app's own check has set stays.
                    scope.setdefault("auth", caller)
                    scope.setdefault("user", caller)
                if claim := decision.claim:
                    kind = DeliveryRecorder if claim.is_delivery else Recorder
                    await kind(gate.claims, claim, scope, body, responder.send, decision).run(app)
                else:
                    if gate.concurrency.is_high:
                        await next_turn()
                    await app(scope, receive, responder.send)
        except Exception:
            if responder:
                responder.status = responder.status or 500
            raise
        finally:
            if responder:
                gate.reporter.report(request, decision, responder.status)
                decision.written = ()  # If this scope is used again, that is a replay.
            if body.spill is not None:
                await asyncio.shield(asyncio.to_thread(body.spill.close))

    async def aclose(self) -> None:
        """Flush the request log and close connections. Lifespan shutdown does this by itself."""
        await self._gate.aclose()

    def _warn(self, warnings: Iterable[str]) -> None:
        said = _said.setdefault(self._gate.backend.store, set())
        for warning in warnings:
            if warning not in said:
                said.add(warning)
                logger.warning("%s", warning)

    async def _repeat(
        self,
        record: tuple[bytes, bytes],
        decision: Decision,
        scope: Scope,
        request: Arrival,
        send: Send,
    ) -> None:
        try:
            packed = self._gate.claims.sealing.open(*record)
            response = unpack_response(packed, request.headers.get(b"accept-encoding", b""))
        except Refusal as refusal:
            if decision.duplicate_of:
                # It succeeded, or it would have no record. A refusal would only bring it again.
                self._gate.audit.tell_cause(refusal)
                response = unpack_response(pack_response(200, (), b""), b"")
            else:
                response = decision.response_to(stripped(refusal))
        if self._cors:
            await send_through(self._cors, response, scope, send)
        else:
            await response.send_to(send)
