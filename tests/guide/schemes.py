"""The schemes that the guide and the signer are tried on."""

import runpy

from signgate import Scheme, preset
from signgate.schemes.presets import PRESET_NAMES
from signgate.schemes.presets.loading import resolve_scheme
from tests.support.servers import ROOT

EXAMPLES = ROOT / "examples/schemes"
HEADERS = {"X-Key": "{key_id}", "X-Time": "{timestamp}", "X-Mac": "{signature}"}
USUAL = ["timestamp", "method", "path_and_query", "body"]
MARKUP = "` | ``` <img src=x onerror=alert(1)> </script> ${x} $& [a](http://a.test) *b* \\"


def house(name, signed=USUAL, headers=HEADERS, **fields):
    return Scheme(name=name, signed=signed, headers=headers, **fields)


def with_pairs(name, **pairs):
    signed = ["timestamp", "method", "url_without_query", "pairs", "body_hash"]
    return house(name, signed, pairs={"sources": ["query", "form"], **pairs})


def rfc9421(name, **fields):
    return preset("rfc9421").replace(name=name, **fields)


FULL_OF_MARKUP = house(
    "markup",
    [f"text:{MARKUP}", "text:\n\n# é\u2028\x1b[31m", *USUAL, "idempotency_key?"],
    HEADERS | {"X-Mac": "`<img src=x onerror=alert(1)>```</script>$&\\{signature}"},
    separator="\n```\n<b>",
    codes={"bad_signature": MARKUP, "invalid_key": "a\n\n<b>"},
    admin_scope=MARKUP,
    key_prefix="<b>`",
    secret_prefix="</script>`",
)

# Each option of a definition that the presets and the examples leave unused.
VARIED = [
    FULL_OF_MARKUP,
    house("lower", method_case="lower", timestamp_format="compact", algorithm="sha1"),
    house("microseconds", timestamp_format="unix_us"),
    house("hex-secret", secret_encoding="hex", query="normalized", encoding="base64url"),
    house("decoded", decode_target=True, query="sorted"),
    house("part-decoded", ["timestamp", "method", "url", "body"], decode_target=":/@ "),
    house(
        "named",
        [*USUAL, "query:né w", "form:amount", "header:X-Tenant?", "header:Host", "on_behalf_of"],
        HEADERS | {"X-For": "account={on_behalf_of};"},
    ),
    house("json", ["timestamp", "method", "path_and_query", "json:a.0.b", "json:n", "body_hash"]),
    house("json-or-form", [*USUAL[:3], "json:n", "form:amount", "body_hash"]),
    house("message", [*USUAL, "message_id"], HEADERS | {"X-Id": "{message_id}"}),
    house("both", algorithm="ed25519", other_algorithms=["sha512"]),
    with_pairs("pairs", escape=True, without=["b"]),
    with_pairs("pairs-text", repeated="joined", orders=["text"], equals="→", separator=""),
    with_pairs("pairs-distinct", repeated="distinct"),
    rfc9421("uri", covered=["@method", "@target-uri", "@scheme", "content-digest"], label="a"),
    rfc9421(
        "picky",
        covered=["@method", "@request-target", '@query-param;name="id"', "x-tenant"],
        tag='say "a\\b"',
        require_nonce=True,
        secret_encoding="base64",
        on_behalf_of_header="X-For",
    ),
]
KEY_PAIRS = [
    rfc9421(name, algorithms=[name])
    for name in ("ecdsa-p256-sha256", "ecdsa-p384-sha384", "rsa-pss-sha512", "rsa-v1_5-sha256")
]
OAUTH1 = runpy.run_path(str(EXAMPLES / "oauth1.py"))["scheme"]
EVERY = {
    one.name: one
    for one in (
        *map(preset, PRESET_NAMES),
        *map(resolve_scheme, sorted(EXAMPLES.glob("*.toml"))),
        *VARIED,
        *KEY_PAIRS,
        OAUTH1,
        preset("aws-sigv4").replace(name="s3", service="s3"),
        preset("draft-cavage").replace(name="tenants", covered=["X-Tenant", "digest"]),
    )
}
