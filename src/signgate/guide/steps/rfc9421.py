"""The steps of RFC 9421, narrowed to one way that this server takes."""

from signgate.guide.markdown import block, bullets, code, numbered, paragraphs
from signgate.guide.steps import phrases
from signgate.guide.traits import field_headers
from signgate.schemes.common.format import wire_format
from signgate.schemes.rfc9421 import Rfc9421
from signgate.schemes.rfc9421.components import identifier
from signgate.schemes.rfc9421.fields import write_string

_DERIVED = {
    "@method": phrases.METHOD,
    "@authority": phrases.HOST,
    "@scheme": "`https`, or `http` if the URL has that",
    "@path": phrases.PATH,
    "@query": "`?` and then the query exactly as it is sent. Do not sort, decode or encode it. "
    "With no query, the value is `?` alone",
    "@request-target": "the path, and any `?` and query, exactly as they are sent",
    "@target-uri": "the whole URL as it is sent, with its host in lower case, no port if that is "
    "80 or 443, and no fragment",
}
_HEADER = "the value of that header as it is sent, with no space at either end"
_PARAMETER = (
    "the value of that query parameter, which must be sent exactly once. Decode it, with `+` as a "
    "space. Then keep `A-Z`, `a-z`, `0-9`, `*`, `-`, `_` and `.`, and write each other byte as "
    "`%` and two upper-case hex digits"
)


def rfc9421_steps(scheme: Rfc9421) -> str:
    wire, label = wire_format(scheme), scheme.label or "sig"
    always = "content-digest" in scheme.covered
    optional = field_headers(scheme)
    components = [f"{code(identifier(name))}: {_meaning(name)}." for name in scheme.covered]
    components += [
        f"{code(identifier(name))}, only if you send that header: {_HEADER}."
        for name in ("content-digest", "content-type", *map(str.lower, optional.values()))
        if name not in scheme.covered
    ]
    tag = f";tag={write_string(scheme.tag)}" if scheme.tag else ""
    algorithm = "" if wire.signatures.takes_secrets else ';alg="{algorithm}"'
    parameters = '({components});created={created};keyid="{key_id}";nonce="{nonce}"'
    return paragraphs(
        "This is HTTP Message Signatures (RFC 9421), with the body's hash as in RFC 9530. A "
        "library for it will do, if it covers the components of step 2. The steps below need no "
        "library. In them, replace each name in braces, and its braces, with that value.",
        phrases.BEFORE_SIGNING,
        "### 1. Hash the body",
        ("Every request has" if always else "If the body has one byte or more, add")
        + " this header, where `{hash}` is the SHA-256 hash (a plain hash, with no key) of the "
        f"body's bytes, in {phrases.ENCODINGS['base64']}. Both colons are part of the value."
        + ("" if always else " With no body, leave the header out."),
        block("Content-Digest: sha-256=:{hash}:"),
        "### 2. List the components",
        "A component is a part of the request that the signature covers. Each has an identifier, "
        "which is in lower case and includes its double quotes, and a value. Take these, in this "
        "order:",
        numbered(components),
        "You may also send these headers. If you do, sign them as listed above:",
        bullets(
            f"{code(name)}: {phrases.optional_field(scheme, field)}."
            for field, name in optional.items()
        ),
        "### 3. Write the signature parameters",
        "They are one line, with no space but those between the components:",
        block(parameters + algorithm + tag),
        bullets(
            [
                "`{components}`: the identifiers of step 2, in order, with one space between them.",
                "`{created}`: the current time in whole Unix seconds, with no quotes.",
                '`{key_id}`: the id of your key. Put a backslash before any `"` or `\\` in it.',
                f"`{{nonce}}`: {phrases.NONCE}. "
                + (
                    "It is required."
                    if scheme.require_nonce
                    else "Always send one, or two like requests in one second have the same "
                    "signature."
                ),
                "`{algorithm}`: its name in step 5." if algorithm else "",
            ]
        ),
        'With a key pair, you may add `;alg="{algorithm}"` after the nonce, with its name from '
        "step 5."
        if wire.signatures.takes_secrets and wire.signatures.takes_public_keys
        else "",
        "### 4. Build the signed string",
        "Write one line for each component, in the same order: its identifier, a colon, one "
        'space, and its value. Then write a last line: `"@signature-params"`, a colon, one space, '
        "and the signature parameters of step 3. Join the lines with one line feed (the byte "
        "0x0A). There is no line feed after the last line. The RFC calls this the signature base.",
        "### 5. Compute the signature",
        phrases.signature_step(scheme),
        "### 6. Send the request",
        "Add these headers, besides that of step 1. `{parameters}` is the text of step 3, byte "
        "for byte, and both colons around the signature are part of the value.",
        block(f"Signature-Input: {label}={{parameters}}\nSignature: {label}=:{{signature}}:"),
    )


def _meaning(name: str) -> str:
    if name.startswith("@"):
        return _DERIVED.get(name, _PARAMETER)
    return f"{_HEADER}. Every request must have it"
