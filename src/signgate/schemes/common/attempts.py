"""Tells the headers that say who acts, or where, from those that may differ in a retry."""

import re
from functools import lru_cache

# Whole names, since one like X-Value-Date or X-Payment-Request-Id is part of what is asked for.
_VARIES = re.compile(
    rb"""(?x)
    accept | accept-(?:charset|encoding|language) | connection | keep-alive | expect | te
    | transfer-encoding | content-(?:type|length|digest|md5) | digest | repr-digest
    | idempotency-key | signature | signature-input | user-agent
    | (?:x-)?(?:date|time|timestamp|nonce|(?:request|correlation|trace|span)-?id)
    | (?:x-)?(?:retry|retries|attempt)(?:-(?:count|num|number|attempt))?
    | x-(?:amz|ms|acs|goog)-(?:date|content-sha256|security-token|user-agent|client-request-id)
    | traceparent | tracestate | baggage | b3 | sentry-trace
    | x-amzn-trace-id | x-cloud-trace-context
    | (?:amz-sdk|x-amz-sdk|x-amz-checksum|x-b3|x-datadog|x-stainless)-.*
    | .*-nonce
    """
).fullmatch


@lru_cache(256)
def says_who_or_where(header_name: bytes) -> bool:
    """Any header might, but for those known to describe one attempt, the body or negotiation."""
    return not _VARIES(header_name)
