"""A short program that makes one signed call, in Python and in JavaScript.

A scheme is reduced to templates: the parts that are signed, and the headers. A table says how each
language works out the names in them. A scheme that needs more than the table has no program.
"""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from signgate.guide.examples import Example
from signgate.guide.javascript import why_no_signer
from signgate.guide.markdown import block, paragraphs
from signgate.guide.steps.recipe import body_hash_form
from signgate.guide.traits import callers_headers, is_required, layout_of
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.definition.layout import Layout
from signgate.schemes.rfc9421 import Rfc9421
from signgate.schemes.rfc9421.components import identifier, write_list

Code = tuple[str, str]
"""An expression in Python, and the same in JavaScript."""

_FIELD = re.compile(r"\{(\w+)\}")
# What both an f-string and a template literal can hold, with only a line feed to escape.
_is_plain = re.compile(r"(?:\{\w+\}|(?![{}\\'`$])[\n -~])*").fullmatch
_ARGUMENTS = {"method", "body", "signature"}
_VALUES: dict[str, Code] = {
    "key_id": ('os.environ["KEY_ID"]', "process.env.KEY_ID"),
    "nonce": ("str(uuid.uuid4())", "crypto.randomUUID()"),
    "idempotency_key": ("operation or str(uuid.uuid4())", "operation || crypto.randomUUID()"),
    "host": ("url.netloc.lower()", "url.host"),
    "path": ('url.path or "/"', "url.pathname"),
}
_QUERIES: dict[str, Code] = {
    "as_sent": ("url.query", "url.search.slice(1)"),
    "as_sent_or_respelt": ("url.query", "url.search.slice(1)"),
    "unsigned": ('""', '""'),
    "sorted": (
        '"&".join(sorted(url.query.split("&")))',
        'url.search.slice(1).split("&").sort().join("&")',
    ),
    "normalized_or_javascript": (
        "parse.urlencode(sorted(parse.parse_qsl(url.query, keep_blank_values=True)))",
        "new URLSearchParams([...url.searchParams].sort(\n"
        "    (a, b) => a[0].localeCompare(b[0]) || a[1].localeCompare(b[1]))).toString()",
    ),
}
_TIMESTAMPS: dict[str, Code] = {
    "unix": ("str(int(time.time()))", "String(Math.floor(Date.now() / 1000))"),
    "unix_fractional": ('f"{time.time():.3f}"', "(Date.now() / 1000).toFixed(3)"),
    "unix_ms": ("str(int(time.time() * 1000))", "String(Date.now())"),
    "iso8601": ('time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())', "new Date().toISOString()"),
}
_TARGET: Code = ('f"{path}?{query}" if query else path', "query ? `${path}?${query}` : path")
_PYTHON_ENCODINGS = {
    "hex": "{}.hex()",
    "base64": "base64.b64encode({}).decode()",
    "base64url": 'base64.urlsafe_b64encode({}).decode().rstrip("=")',
}
_COMPONENTS = {
    "@method": "{method}",
    "@authority": "{host}",
    "@path": "{path}",
    "@query": "?{query}",
}

_PYTHON = """\
import base64, hashlib, hmac, os, sys, time, uuid
from http.client import HTTPConnection, HTTPSConnection
from urllib import parse


def call(method, address, body=""{arguments}):
    method, url = method.upper(), parse.urlsplit(address)
{values}
    signed = {separator}.join([
{parts}
    ])
    mac = hmac.digest(os.environ["SECRET"].encode(), signed.encode(), "{hash}")
    signature = {signature}
    headers = {{
{headers}
    }}
    server = (HTTPSConnection if url.scheme == "https" else HTTPConnection)(url.netloc)
    server.request(method, parse.urlunsplit(("", "", *url[2:4], "")), body.encode(), headers)
    response = server.getresponse()
    return response.status, response.read().decode()


if __name__ == "__main__":
    print(*call(*sys.argv[1:]))"""

_JAVASCRIPT = """\
import crypto from "node:crypto";

async function call(method, address, body = ""{arguments}) {{
  method = method.toUpperCase();
  const url = new URL(address);
{values}
  const signed = [
{parts}
  ].join({separator});
  const mac = crypto.createHmac("{hash}", process.env.SECRET).update(signed);
  const signature = mac.digest("{encoding}");
  const headers = {{
{headers}
  }};
  const response = await fetch(url, {{ method, headers, body: body || null, redirect: "manual" }});
  return [response.status, await response.text()];
}}

console.log(...(await call(...process.argv.slice(2))));"""


class _Templates(NamedTuple):
    parts: list[str]
    headers: dict[str, str]
    values: dict[str, Code]
    """Each may use those before it."""
    separator: str = "\n"


def first_call(scheme: BaseScheme, example: Example, is_idempotent: bool) -> str:
    """Markdown, or nothing if the scheme has no such program."""
    needs_more = callers_headers(scheme) or scheme.key_id_from or scheme.secret_encoding != "utf8"
    if why_no_signer(scheme) or needs_more:
        return ""
    if isinstance(scheme, Rfc9421):
        templates = _of_rfc9421(scheme)
    else:
        templates = _of_definition(layout) if (layout := layout_of(scheme)) else None
    if templates is None:
        return ""
    texts = [*templates.parts, *templates.headers, *templates.headers.values()]
    names = set(_FIELD.findall(" ".join(texts))) - _ARGUMENTS
    if not (all(map(_is_plain, [*texts, example.url("")])) and names <= templates.values.keys()):
        return ""
    python, javascript = _programs(
        templates, names, example.key.algorithm, wire_format(scheme).signatures.encoding
    )
    arguments = f"POST '{example.url('')}' '{example.sample.body.decode()}'"
    return paragraphs(
        "Each program below signs one request with your secret, sends it, and prints the status "
        "and the answer. Neither needs a package. Save one, and run it with a method, a URL and "
        "any JSON body. The route below is made up, so put one of this API's in its place:",
        block(
            "export KEY_ID='your key id' SECRET='your secret'\n"
            f"python3 call.py {arguments}\n# Or:\nnode call.mjs {arguments}",
            "sh",
        ),
        "A 401 means that the request was not accepted: see [Errors](#errors). Write the URL with "
        "its percent-escapes in place."
        + " To make a write safe to retry, add a fourth argument that names the operation, and "
        "give the same one each time." * is_idempotent,
        "### call.py",
        block(python, "python"),
        "### call.mjs, for Node 20 or later",
        block(javascript, "js"),
    )


def _of_rfc9421(scheme: Rfc9421) -> _Templates | None:
    headers = {
        "Content-Digest": "sha-256=:{body_hash}:",
        "Content-Type": "application/json",
        "Idempotency-Key": "{idempotency_key}",
    }
    sent = {name.lower(): value for name, value in headers.items()}
    names, known = dict.fromkeys([*scheme.covered, *sent]), _COMPONENTS | sent
    if not names.keys() <= known.keys() or not re.fullmatch(r"[\w .:/-]*", scheme.tag or ""):
        return None
    times = ';created={timestamp};keyid="{key_id}";nonce="{nonce}"'
    tag, label = f';tag="{scheme.tag}"' * bool(scheme.tag), scheme.label or "sig"
    values = _VALUES | {
        "query": _QUERIES["as_sent"],
        "timestamp": _TIMESTAMPS["unix"],
        "body_hash": _body_hash("sha256", "base64"),
        "components": _text(write_list(names)),
        "parameters": _text("{components}" + times + tag),
    }
    headers["Signature-Input"] = label + "={parameters}"
    headers["Signature"] = label + "=:{signature}:"
    lines = [f"{identifier(name)}: {known[name]}" for name in names]
    return _Templates([*lines, '"@signature-params": {parameters}'], headers, values)


def _of_definition(layout: Layout) -> _Templates | None:
    scheme = layout.scheme
    query, timestamp = _QUERIES.get(scheme.query), _TIMESTAMPS.get(scheme.timestamp_format)
    if not (query and timestamp) or scheme.decode_target or scheme.method_case == "lower":
        return None
    if layout.omitted not in (None, "idempotency_key") or layout.parses:
        return None
    if any(":" in part and (not part.startswith("text:") or "{" in part) for part in layout.parts):
        return None
    sent = [one for one in layout.headers if is_required(one) or "idempotency_key" in one.fields]
    absent = layout.carriers.keys() - {name for one in sent for name in one.fields}
    parts = [
        "" if part in absent else part.removeprefix("text:") if ":" in part else f"{{{part}}}"
        for part in layout.parts
    ]
    values = _VALUES | {
        "query": query,
        "path_and_query": _TARGET,
        "timestamp": timestamp,
        "body_hash": _body_hash(*body_hash_form(scheme)),
    }
    headers = {"Content-Type": "application/json"} | {one.name: one.template for one in sent}
    return _Templates(parts, headers, values, scheme.separator)


def _body_hash(algorithm: str, encoding: str) -> Code:
    return (
        _PYTHON_ENCODINGS[encoding].format(f"hashlib.{algorithm}(body.encode()).digest()"),
        f'crypto.createHash("{algorithm}").update(body).digest("{encoding}")',
    )


def _text(template: str) -> Code:
    template = template.replace("\n", "\\n")
    if field := _FIELD.fullmatch(template):
        return field[1], field[1]
    quoted = f"'{template}'" if '"' in template else f'"{template}"'
    if not _FIELD.search(template):
        return quoted, quoted
    return f"f{quoted}", "`{}`".format(template.replace("{", "${"))


def _programs(
    templates: _Templates, names: set[str], algorithm: str, encoding: str
) -> Iterator[str]:
    for name, (_, javascript) in reversed(templates.values.items()):
        if name in names:
            names = names.union(_FIELD.findall(javascript))
    languages = [
        (_PYTHON, ', operation=""', "    {} = {}", " " * 8, ascii),
        (_JAVASCRIPT, ', operation = ""', "  const {} = {};", " " * 4, json.dumps),
    ]
    for at, (program, argument, assignment, indent, literal) in enumerate(languages):
        values = [
            assignment.format(n, code[at]) for n, code in templates.values.items() if n in names
        ]
        headers = [f'"{name}": {_text(value)[at]}' for name, value in templates.headers.items()]
        yield program.format(
            arguments=argument * ("idempotency_key" in names),
            values="\n".join(values),
            parts="\n".join(f"{indent}{_text(part)[at]}," for part in templates.parts),
            headers="\n".join(f"{indent}{header}," for header in headers),
            separator=literal(templates.separator),
            hash=algorithm,
            encoding=encoding,
            signature=_PYTHON_ENCODINGS[encoding].format("mac"),
        )
