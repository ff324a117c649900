"""How a scheme words a refusal: its code, its status, its body and its challenge."""

import json
from json.encoder import encode_basestring_ascii as _quoted
from string import Template

from signgate.errors import REASON_STATUS, ConfigurationError, Refusal
from signgate.helpers.moments import to_iso
from signgate.schemes.common.policy import Policy


class ErrorFormat:
    def __init__(self, policy: Policy, challenge: str) -> None:
        self._policy = policy
        self.challenge_headers = [(b"www-authenticate", challenge.encode())]
        """Sent with each 401."""
        try:
            if policy.error_body:
                json.loads(self.body(Refusal("missing_auth", "text"), "req_0", 0))
        except (KeyError, ValueError):
            raise ConfigurationError(
                'error_body: must be JSON or empty, and may use "$code", "$message", '
                '"$request_id", "$timestamp" and $status'
            ) from None

    def code(self, reason: str) -> str:
        policy = self._policy
        return policy.codes.get(reason) or (reason.upper() if policy.upper_case_codes else reason)

    def status(self, reason: str) -> int:
        return self._policy.statuses.get(reason) or REASON_STATUS[reason]

    def body(self, refusal: Refusal, request_id: str, now: float) -> bytes:
        """JSON, or nothing at all."""
        template = self._policy.error_body
        return (
            Template(template)
            .substitute(
                code=_quoted(self.code(refusal.reason))[1:-1],
                message=_quoted(refusal.message)[1:-1],
                request_id=request_id,
                status=self.status(refusal.reason),
                timestamp=to_iso(now, "milliseconds") if "timestamp" in template else "",
            )
            .encode()
        )
