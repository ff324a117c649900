"""The guide, as Markdown."""

from collections.abc import Iterator

from signgate.errors import Refusal
from signgate.guide.examples import Example, examples
from signgate.guide.first_call import first_call
from signgate.guide.markdown import block, bullets, code, codes, number, paragraphs, table
from signgate.guide.refusals import ADVICE, any_route, reasons
from signgate.guide.steps import steps
from signgate.guide.traits import is_webhook
from signgate.guide.worked import worked
from signgate.helpers.rates import parse_rate
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.common.message import MAX_TARGET_BYTES
from signgate.settings import Settings


def page(scheme: BaseScheme, settings: Settings) -> str:
    """`scheme` has had the settings applied."""
    found = examples(scheme, settings.path_prefix)
    program = first_call(scheme, found[0], _is_idempotent(scheme, settings)) if found else ""
    shown = found[: 1 if program or is_webhook(scheme) else 2]
    shown += [one for one in found[-1:] if one.key != found[0].key and not program]
    text = paragraphs(
        f"# How to sign requests: `{scheme.name}`",
        _opening(scheme),
        program and f"## A first call\n\n{program}",
        "## Steps",
        steps(scheme),
        "## Worked example" + "s" * (len(shown) > 1),
        *_worked_examples(scheme, shown),
        program and "The API's operator has test vectors: more examples, for each kind of key.",
        "## What this server requires",
        bullets(_requirements(scheme, settings)),
        "## Errors",
        *_errors(scheme, settings),
        "## Retries",
        bullets(_retries(scheme, settings)),
    )
    return f"{text}\n"


def recipe(scheme: BaseScheme) -> str:
    """The steps and one example, for a public document. It names none of the server's hosts."""
    scheme = scheme.replace(authorities=())
    example = _worked_examples(scheme, examples(scheme)[:1])
    return paragraphs(_opening(scheme), steps(scheme), *example)


def _opening(scheme: BaseScheme) -> str:
    wire = wire_format(scheme)
    if wire.signatures.is_token:
        return "Nothing is signed in this format. Each request carries the secret, so use https."
    kinds = ["a secret that you share with the server"] * wire.signatures.takes_secrets
    kinds += [
        "a private key whose public half the server holds"
    ] * wire.signatures.takes_public_keys
    needs = f"You need {'a key id, and ' * wire.has_key_id}{', or '.join(kinds)}."
    opening = (
        "This is a webhook format, so the service that sends the webhooks does the signing. These "
        "steps are for building such a sender, or for making deliveries to test with."
        if is_webhook(scheme)
        else "Each request to this API carries a signature, which shows who sent it."
    )
    held = "secret" if wire.signatures.takes_secrets else "key"
    return f"{opening} {needs} Never send the {held} itself."


def _worked_examples(scheme: BaseScheme, shown: list[Example]) -> Iterator[str]:
    if not shown:
        yield "There is no example, because this scheme takes none of the sample requests."
        return
    yield (
        "An example's key is made up, and its time is past, so a server will refuse it. Give your "
        "code the same inputs, and compare each value."
    )
    for example in shown:
        yield from (f"### Example: {example.sample.name}", worked(scheme, example))


def _requirements(scheme: BaseScheme, settings: Settings) -> Iterator[str]:
    wire, rate = wire_format(scheme), parse_rate(scheme.rate_limit)
    most = scheme.max_parsed_bytes / 2**20
    if scheme.authorities:
        yield f"The host must be one of: {codes(scheme.authorities)}."
    elif wire.authorities_use == "required":
        yield (
            "The host is signed, so use exactly the one that you were given. In the examples, "
            "`api.example.com` stands for it."
        )
    if prefix := (settings.path_prefix or "").rstrip("/"):
        yield f"Paths start with {code(prefix)}, which is part of the path that you sign."
    if "timestamp" in wire.signed:
        yield (
            f"The time that you sign must be within {number(scheme.window)} seconds of the "
            "server's clock, either way." + " A retry may be older." * _retries_late(scheme)
        )
    if settings.environment:
        yield f"Only `{settings.environment}` keys are accepted."
    if rate.limit:
        yield (
            f"A key may make {number(rate.limit)} requests in any {number(rate.period_ms / 1000)} "
            "seconds, unless it has a limit of its own. The response headers `X-RateLimit-Limit` "
            "and `X-RateLimit-Remaining` show where you stand."
        )
    if settings.require_idempotency_key and "idempotency_key" in wire.header_names:
        header, routes = wire.header_names["idempotency_key"], settings.require_idempotency_key
        yield f"A write to these routes must have the header {code(header)}: {codes(routes)}."
    yield (
        f"A body may have up to {number(settings.max_body_bytes)} bytes, and must arrive within "
        f"{number(settings.body_timeout)} seconds."
        + (f" A body that the server must parse may have at most {most:g} MiB." * wire.parses_body)
    )
    yield f"The path and the query together may have up to {number(MAX_TARGET_BYTES)} bytes."


def _errors(scheme: BaseScheme, settings: Settings) -> Iterator[str]:
    wording = wire_format(scheme).errors
    refusal = Refusal("bad_signature", "The signature does not match the request.")
    if body := wording.body(refusal, "req_example", 1_769_860_800):
        yield (
            "A refused request gets JSON like this. Act on the status and the code; any message "
            "is for people, and may change."
        )
        yield block(body.decode(), "json")
    else:
        yield "A refused request gets an empty body, so only the status tells you why."
    yield "When you ask for help, quote the response's `X-Request-Id` header."
    # A scheme may give two reasons one code, and the code is all that a client can act on.
    rows: dict[tuple[str, str], list[str]] = {}
    for one in sorted(reasons(scheme, settings, any_route(scheme, settings)), key=wording.status):
        rows.setdefault((str(wording.status(one)), code(wording.code(one))), []).append(ADVICE[one])
    yield table(
        ("Status", "Code", "Cause, and what to do"),
        ((*answer, ". Or: ".join(advice)) for answer, advice in rows.items()),
    )
    yield (
        "If a request with a body fails only on an `http://` URL, your client may be asking for an "
        "upgrade to HTTP/2, at which some servers lose the body. Java's `HttpClient` asks unless "
        "you set `.version(HttpClient.Version.HTTP_1_1)`."
    )


def _is_idempotent(scheme: BaseScheme, settings: Settings) -> bool:
    wire = wire_format(scheme)
    return "idempotency_key" in wire.header_names and settings.idempotency and not wire.redelivery


def _retries_late(scheme: BaseScheme) -> bool:
    return wire_format(scheme).redelivery and scheme.retry_period > scheme.window


def _retries(scheme: BaseScheme, settings: Settings) -> Iterator[str]:
    wire, kept = wire_format(scheme), f"{number(settings.idempotency_ttl)} seconds"
    has_nonce = "nonce" in wire.signed
    if wire.redelivery and scheme.replay != "off":
        yield "Deliver a message again until you get a 2xx. After any other answer, it runs again."
        yield (
            "A copy that arrives while the first is still running gets "
            f"{wire.errors.status('idempotency_in_progress')}, with `Retry-After`."
        )
        yield (
            f"For {kept} after a delivery has succeeded, a copy gets the same 2xx with the header "
            "`Idempotent-Replayed: true`, and does not run."
        )
        yield "A copy must have the same method, path, query and body."
        if scheme.delivery_id:
            yield f"A request that differs in {codes(scheme.delivery_id)} is another delivery."
        if "timestamp" in wire.signed and _retries_late(scheme):
            yield f"A retry may keep its signature for {number(scheme.retry_period)} seconds."
        elif "timestamp" in wire.signed:
            yield "Sign a late copy afresh, with the current time."
    else:
        fresh = ["the current time"] * ("timestamp" in wire.signed) + ["a new nonce"] * has_nonce
        if fresh:
            yield f"Sign every attempt afresh, with {' and '.join(fresh)}."
        yield _replays(scheme, has_nonce)
    yield (
        "Retry after a network failure, or an error above that says to. If there is a "
        "`Retry-After` header, wait that many seconds first; otherwise wait longer each time. "
        "Other refusals will come again until you correct their cause."
    )
    if _is_idempotent(scheme, settings):
        yield (
            "To make a write safe to retry, send the header "
            f"{code(wire.header_names['idempotency_key'])} with a new random value for each "
            "operation. On each retry, keep that value, the method, the URL, the body and the "
            "other headers that you chose."
        )
        yield (
            f"The write then runs at most once. For {kept}, a retry gets the first response "
            "again, even a 5xx, with the header `Idempotent-Replayed: true`. A 401, a 403, a 429 "
            "and the 503s in the table above are not kept, so retry those with the same value."
        )
    elif not wire.redelivery:
        yield "A write that got no answer may have taken effect. Check before you send it again."
    if not is_webhook(scheme):
        yield "Do not let your HTTP client follow a redirect by itself: sign the new request."


def _replays(scheme: BaseScheme, has_nonce: bool) -> str:
    if scheme.replay == "off":
        return "The server does not check whether it has had a signed request before."
    if has_nonce:
        return "The server accepts each nonce only once, for reads too."
    which = "request" if scheme.replay == "all" else "write (any method but GET, HEAD and OPTIONS)"
    return (
        f"The server accepts each signed {which} only once. Two that are alike in all that is "
        "signed, including any time, have the same signature, and count as one."
    )
