"""Reports each protected request: to the logger `signgate.audit`, the request log and metrics."""

import json
import logging
from time import monotonic

from signgate.errors import MasterKeyError, Refusal, SigngateError
from signgate.gate.exchange import Exchange
from signgate.gate.restrictions import Restrictions
from signgate.helpers.metrics import instruments, outcomes
from signgate.logs.request_log import Entry
from signgate.logs.writer import LogWriter
from signgate.schemes.base import wire_format
from signgate.stores.backend import Backend

logger = logging.getLogger("signgate")
audit_logger = logging.getLogger("signgate.audit")

_MAX_TEXT = 256
_OUTAGE_LOG_SECONDS = 10


class Audit:
    def __init__(self, backend: Backend, restrictions: Restrictions, log_writer: LogWriter) -> None:
        self._clock = backend.clock
        self._keeps_log = backend.settings.request_log
        self._restrictions = restrictions
        self._log_writer = log_writer
        instruments()  # Registers the counter that reads `outcomes`.
        self._outage_logged_at = float("-inf")
        self._unlogged_failures = 0

    def report(self, exchange: Exchange) -> None:
        outcome = "accepted" if exchange.admitted else "disconnected"
        outcomes[
            exchange.scheme.name, exchange.refusal.reason if exchange.refusal else outcome
        ] += 1
        logs = audit_logger.isEnabledFor(logging.INFO)
        if not (logs or self._keeps_log):
            return
        entry = self._entry(exchange)
        if self._keeps_log:
            self._log_writer.add("authenticated" if exchange.admitted else "refused", entry)
        if logs:
            fields = entry.as_dict()
            audit_logger.info("%s", json.dumps(fields), extra=fields)

    def outage(self, error: SigngateError) -> Refusal:
        """Tell the operator the cause, now and then, and the client only the kind."""
        self._unlogged_failures += 1
        if monotonic() - self._outage_logged_at >= _OUTAGE_LOG_SECONDS:
            logger.error("Answered 503 to %d request(s): %s", self._unlogged_failures, error)
            self._outage_logged_at, self._unlogged_failures = monotonic(), 0
        if isinstance(error, MasterKeyError):
            return Refusal(
                "master_key_mismatch", "The server's master key cannot open the stored API key.", 30
            )
        return Refusal(
            "store_unavailable", "The request cannot be verified now. Sign it afresh and retry.", 1
        )

    def _entry(self, exchange: Exchange) -> Entry:
        request, key, context = exchange.request, exchange.key, exchange.context
        fields = exchange.credentials.fields if exchange.credentials else {}
        correlation = request.headers.get(b"x-correlation-id") or request.headers.get(
            b"x-request-id"
        )
        address = self._restrictions.client_address(exchange)
        # A key id that is not ours stays out: it may be a secret, sent in the wrong place.
        return Entry(
            round(self._clock(), 3),
            exchange.request_id,
            _text(correlation) or exchange.request_id,
            exchange.scheme.name,
            key.id if key else None,
            key.mode if key else None,
            key.environment if key else None,
            exchange.signature_verified,
            key.account_id if key else None,
            context.account_id if context else key.account_id if key else None,
            context.on_behalf_of if context else _text(fields.get("on_behalf_of")),
            context.actor_type if context else None,
            context.actor_id if context else None,
            _text(fields.get("idempotency_key")),
            request.method[:32],
            request.path[: _MAX_TEXT * 4].decode("latin-1"),
            exchange.status,
            wire_format(exchange.scheme).wording.code(exchange.refusal.reason)
            if exchange.refusal
            else None,
            round((monotonic() - exchange.started) * 1000, 2),
            str(address) if address else None,
        )


def _text(value: bytes | None) -> str | None:
    return value[:_MAX_TEXT].decode("latin-1") if value else None
