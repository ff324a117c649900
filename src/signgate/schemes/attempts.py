"""Tells the headers that say who acts, or where, from those that may differ in a retry."""

import re

# Matched against whole words of a name, so `x-amz-date` is one and `x-candidate` is not.
_VARIES = re.compile(
    rb"""(?x)
    (?:content|accept|amz-sdk|x-amz-sdk|x-amz-checksum|x-b3|x-datadog|x-stainless)(?:-.*)?
    | (?:.*-)?(?:date|time|timestamp|expires|nonce|digest|signature|signature-input)
    | (?:.*-)?content-(?:sha\d+|md5|hash|length)
    | (?:.*-)?(?:request|correlation|trace|span|invocation)-?id
    | (?:.*-)?(?:user-agent|recv-window|trace|trace-context|security-token)
    | (?:.*-)?(?:retry|retries|attempt)(?:-(?:count|num|number|attempt))?
    | traceparent | tracestate | baggage | b3 | idempotency-key
    | connection | keep-alive | expect | te | transfer-encoding
    """
).fullmatch


def says_who_or_where(header_name: bytes) -> bool:
    """Any header might, but for those known to describe one attempt, the body or negotiation."""
    return not _VARIES(header_name)
