"""The steps of the drafts before RFC 9421, and of the gateways' dialects."""

from signgate.guide.markdown import block, code, numbered, paragraphs
from signgate.guide.steps import phrases
from signgate.guide.traits import required_headers
from signgate.schemes.cavage import Cavage
from signgate.schemes.common.format import wire_format

_TARGETS = {
    "draft-cavage": ("(request-target)", "`(request-target): `, the method in lower case"),
    "kong": ("@request-target", "`@request-target: `, the method in lower case"),
    "apisix": ("@request-target", "the method in upper case"),
}


def cavage_steps(scheme: Cavage) -> str:
    wire, (target, opening) = wire_format(scheme), _TARGETS[scheme.dialect]
    demanded = [name for name in map(str.lower, scheme.covered) if name != "date"]
    always = "digest" in demanded
    names = [f"`{target}`", "`date`", *map(code, demanded)]
    names += [
        f"`{name}`" + ("" if name == "host" else ", only if you send that header")
        for name in ("host", "digest", "content-type", "idempotency-key")
        if name not in demanded
    ]
    fixed = required_headers(scheme)["Authorization"].split('"')
    fixed[1::2] = "{key_id}", "{algorithm}", "{names}", "{signature}"
    hashes = [one for one in scheme.algorithms if one.startswith("hmac-")]
    called = [f"`{hashes[0]}`, or the name of another HMAC that you used"] if hashes else []
    called += ["`hs2019` for a key pair"] * wire.signatures.takes_public_keys
    return paragraphs(
        f"This is HTTP Signatures, the drafts before RFC 9421, in the dialect `{scheme.dialect}`. "
        "Below, replace each name in braces, and its braces, with that value.",
        phrases.BEFORE_SIGNING,
        "### 1. Add the date and the body's hash",
        block("Date: {date}\nDigest: SHA-256={hash}"),
        f"`{{date}}` is the current time as {required_headers(scheme)['Date']}. `{{hash}}` is the "
        f"SHA-256 hash of the body's bytes, in {phrases.ENCODINGS['base64']}."
        + ("" if always else " With no body, leave `Digest` out."),
        "### 2. List what is signed",
        "Take these names, in this order. All but the first are headers of the request.",
        numbered(names),
        f"`Idempotency-Key` is optional: {phrases.optional_field(scheme, 'idempotency_key')}.",
        "### 3. Build the signed string",
        f"Write one line for each name. The first is {opening}, one space, and then the path with "
        "any `?` and query, exactly as they are sent. Each other line is the header's name in "
        "lower case, a colon, one space, and its value as it is sent.",
        "Put your key's id on a line before them all. End every line, the last too, with one "
        "line feed (the byte 0x0A)."
        if scheme.dialect == "apisix"
        else "Join the lines with one line feed (the byte 0x0A), with none after the last.",
        "### 4. Compute the signature",
        phrases.signature_step(scheme),
        "### 5. Send the request",
        block("Authorization: " + '"'.join(fixed)),
        "`{names}` is the names of step 2, with one space between them. `{algorithm}` is "
        f"{'; or '.join(called)}.",
    )
