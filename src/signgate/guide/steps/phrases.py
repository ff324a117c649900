"""What the steps of several formats have in common."""

from signgate.guide.markdown import bullets, code, codes, paragraphs
from signgate.schemes.common.conditions import Condition
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.common.message import FIELD_LIMITS, HASHES
from signgate.schemes.common.signatures import PlainHashes

ENCODINGS = {
    "hex": "lower-case hex",
    "base64": "standard base64 (with `+` and `/`, padded with `=`, on one line)",
    "base64url": "base64url (`-` and `_` in place of `+` and `/`, with no `=` padding)",
}
METHOD = "the HTTP method in upper case, such as `POST`"
PATH = (
    "the path exactly as it is sent, from its first `/` up to any `?`. Percent-escapes stay as "
    "they are. An empty path is `/`"
)
HOST = (
    "the host of the URL in lower case, with `:` and the port unless that is the usual one, 80 "
    "for http or 443 for https. This is what HTTP clients send as `Host`"
)
NONCE = (
    "a random value that is new for every request and every retry, such as a UUID. It may have "
    f"up to {FIELD_LIMITS['nonce']} characters; keep to letters, digits and `-`"
)
BEFORE_SIGNING = (
    "First settle the method, the URL and the body, and then send exactly what you signed. "
    "Percent-encode the URL beforehand, as UTF-8, so that it has only visible ASCII characters: "
    "`é` is `%C3%A9`. Any valid spelling will do, such as `@` or `%40`. Turn the "
    "body into bytes once, and use those same bytes both to sign and to send. A request with no "
    "body has a body of zero bytes. Text is UTF-8. Header names may be sent in any case, each "
    "only once."
)

_SECRET_FORMS = {
    "utf8": "in UTF-8",
    "nfkd": "in Unicode form NFKD and then in UTF-8",
    "sha1": "hashed with SHA-1 to 20 bytes",
    "hex": "decoded from hex",
    "base64": "decoded from base64",
}
_ECDSA_FORMATS = {
    "der": "in ASN.1 DER",
    "raw": "as r and then s, each big-endian and padded to {width} bytes (not DER)",
}


def hash_name(algorithm: str) -> str:
    return algorithm.upper().replace("SHA", "SHA-")


def condition(one: Condition) -> str:
    if one.expected_name:
        return f"{codes(one.names)}: the receiver's {code(one.expected_name)}."
    return f"{codes(one.names)}: {' or '.join(code(value.decode()) for value in one.allowed)}."


def optional_field(scheme: BaseScheme, field: str) -> str:
    meanings = {
        "idempotency_key": "a value of your own that names one operation, so that a retry does "
        "not run it twice",
        "on_behalf_of": f"the account that you act for, like {code(scheme.account_prefix + '123')}"
        f". Your key needs the scope {code(wire_format(scheme).admin_scope)}",
        "actor_type": "the kind of person or program that makes the request, such as `user`. "
        "Some keys must send it",
        "actor_id": "which person or program makes the request, in free text. "
        "Some keys must send it",
        "max_age_ms": "whole milliseconds after the timestamp at which the request expires",
    }
    return f"{meanings[field]}. Up to {FIELD_LIMITS[field]} printable ASCII characters"


def secret_as_key(scheme: BaseScheme) -> str:
    prefix = scheme.secret_prefix
    if scheme.strip_from_secret or scheme.secret_encoding in ("nfkd", "sha1"):
        less = f" less any opening like {code(scheme.strip_from_secret)}" * bool(
            scheme.strip_from_secret
        )
        return f"The HMAC key is the secret{less}, {_SECRET_FORMS[scheme.secret_encoding]}."
    if scheme.secret_encoding == "utf8":
        whole = f", including any {code(prefix)} at its start" if prefix else ""
        return (
            f"The HMAC key is the UTF-8 bytes of the whole secret{whole}. Do not decode it, even "
            "if it looks like hex or base64."
        )
    bare = f", less any {code(prefix)} at its start," if prefix else ""
    return f"The HMAC key is the secret{bare} decoded from {scheme.secret_encoding} to bytes."


def signature_step(scheme: BaseScheme) -> str:
    wire = wire_format(scheme)
    hashes = [f"HMAC-{one.upper()}" for one in wire.signatures.algorithms if one in HASHES]
    public = wire.signatures.public_algorithms
    blocks = []
    if isinstance(wire.signatures, PlainHashes):
        names = " or ".join(map(hash_name, wire.signatures.algorithms))
        blocks.append(f"Compute the plain {names} hash of the signed string. This is no HMAC.")
    elif hashes:
        others = f" The server also takes {codes(hashes[1:])}." if hashes[1:] else ""
        opening = "With a secret, compute" if public else "Compute"
        blocks.append(
            f"{opening} the {hashes[0]} of the signed string. {secret_as_key(scheme)}{others}"
        )
    if public:
        blocks += [
            "With a key pair, sign the signed string with your private key, in the algorithm "
            "that fits the public key that the server holds for you:",
            bullets(
                f"`{one}`: {_public_algorithm(one, wire.signatures.ecdsa_formats[0])}."
                for one in public
            ),
        ]
    encoding = ENCODINGS[wire.signatures.encoding]
    return paragraphs(
        *blocks, f"Write the raw bytes of the result in {encoding}. This is the signature."
    )


def _public_algorithm(name: str, ecdsa_format: str) -> str:
    if name == "ed25519":
        return "Ed25519 over the string itself, with no hash beforehand"
    digest = hash_name(name.rpartition("-")[2])
    if name.startswith("ecdsa"):
        bits = int(name.split("-")[1][1:])
        form = _ECDSA_FORMATS[ecdsa_format].format(width=bits // 8)
        return f"ECDSA on P-{bits} with {digest}, {form}"
    if "pss" in name:
        return f"RSASSA-PSS with {digest}, MGF1 with {digest}, and a salt of any length"
    return f"RSASSA-PKCS1-v1_5 with {digest}"
