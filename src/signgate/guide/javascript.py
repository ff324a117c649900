"""The JavaScript signer: the fixed file signer.js, and a scheme as the JSON that drives it."""

import dataclasses
import json
from importlib.resources import files
from typing import Any

from signgate.errors import ConfigurationError
from signgate.guide.steps.recipe import body_hash_form
from signgate.guide.traits import field_headers, hidden_fields, is_required, is_webhook, layout_of
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.common.message import BLANK_FIELDS, HASHES
from signgate.schemes.definition.layout import Layout
from signgate.schemes.rfc9421 import Rfc9421

_USAGE = """\
// Signs requests in the scheme {name}. For Node 20 or later, and browsers; it needs nothing else.
// Written by `signgate guide --js`.
//
//   import {{ createSigner }} from "./signer.mjs";
//
//   const signer = createSigner({{ keyId, secret }});
//   const response = await signer.fetch(url, {{ method: "POST", headers, body }});
//
// For another HTTP client, get the headers to add, and send the same URL and body:
//
//   const added = await signer.sign({{ method, url, headers, body }});
"""


def why_no_signer(scheme: BaseScheme) -> str | None:
    layout = layout_of(scheme)
    if is_webhook(scheme):
        return "it is a webhook format, which the sending service signs"
    if not wire_format(scheme).signatures.takes_secrets:
        return "it takes only key pairs"
    if scheme.strip_from_secret or scheme.secret_encoding in ("nfkd", "sha1"):
        return "it derives its key from the secret"
    if layout is None:
        return None if isinstance(scheme, Rfc9421) else "its steps are code, and not a definition"
    if layout.query or layout.form or layout.json:
        return "it carries credentials in the query or the body"
    return None if _has_only_basics(layout) else "it has fields that the signer does not know"


def _has_only_basics(layout: Layout) -> bool:
    scheme = layout.scheme
    return (
        layout.carriers.keys() <= BLANK_FIELDS.keys()
        and scheme.query != "decoded"
        and scheme.timestamp_format not in ("unix_or_ms", "iso8601_utc")
        and {"secret", "body_crc32"}.isdisjoint(layout.parts)
        and not (layout.wordings or layout.respells_body or layout.named("expect"))
        and not (scheme.conditions or scheme.escape_target or scheme.body_hash_optional)
    )


def signer_definition(scheme: BaseScheme) -> dict[str, Any]:
    if why := why_no_signer(scheme):
        raise ConfigurationError(
            f"there is no JavaScript signer for {scheme.name}, because {why}. The signer covers "
            "rfc9421 and API schemes that are definitions, with a secret and with their "
            "credentials in headers"
        )
    wire = wire_format(scheme)
    common = {
        "name": scheme.name,
        "hasKeyId": wire.has_key_id,
        "secret": {"encoding": scheme.secret_encoding, "prefix": scheme.secret_prefix},
        "hash": next(one for one in wire.signatures.algorithms if one in HASHES),
        "encoding": wire.signatures.encoding,
    }
    if layout := layout_of(scheme):
        return common | _recipe(layout)
    assert isinstance(scheme, Rfc9421)  # noqa: S101
    return common | {
        "kind": "rfc9421",
        "covered": list(scheme.covered),
        "coveredIfSent": ["content-digest", "content-type"]
        + [name.lower() for name in field_headers(scheme).values()],
        "label": scheme.label or "sig",
        "tag": scheme.tag,
    }


def signer_source() -> str:
    """A script that defines the function `signerFor`."""
    return (files("signgate.guide") / "signer.js").read_text(encoding="ascii")


def signer_module(scheme: BaseScheme) -> str:
    # With no `<`, the module can be put inside an HTML page as it is.
    definition = json.dumps(signer_definition(scheme), indent=2).replace("<", "\\u003c")
    return (
        f"{_USAGE.format(name=scheme.name)}\n"
        f"export const scheme = {definition};\n\n"
        "export function createSigner(options) {\n  return signerFor(scheme, options);\n}\n\n"
        f"{signer_source()}"
    )


def _recipe(layout: Layout) -> dict[str, Any]:
    scheme = layout.scheme
    algorithm, encoding = body_hash_form(scheme)
    return {
        "kind": "recipe",
        "headers": [[one.name, one.template] for one in layout.headers if is_required(one)],
        "optionalHeaders": [
            [one.name, one.template]
            for one in layout.headers
            if not is_required(one) and one.fields[0] in set(layout.parts) - hidden_fields(scheme)
        ],
        "parts": layout.parts,
        "omittedIfEmpty": layout.omitted,
        "separator": scheme.separator,
        "query": scheme.query,
        "pairs": scheme.pairs and dataclasses.asdict(scheme.pairs),
        "methodCase": scheme.method_case,
        "decodeTarget": scheme.decode_target,
        "timestampFormat": scheme.timestamp_format,
        "bodyHash": {"hash": algorithm, "encoding": encoding},
    }
