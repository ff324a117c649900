"""The requests that the examples sign: a plain one, and those that signers get wrong."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from signgate.guide.traits import (
    callers_headers,
    field_headers,
    hidden_fields,
    is_required,
    is_webhook,
    layout_of,
)
from signgate.schemes.common.bodies import FORM, escape
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.definition.layout import Layout
from signgate.schemes.rfc9421 import Rfc9421
from signgate.schemes.rfc9421.components import QUERY_PARAMETER


class Sample(NamedTuple):
    name: str
    method: str
    path: str
    query: str = ""
    body: bytes = b""
    headers: Mapping[str, str] = {}


_JSON = {"Content-Type": "application/json"}
_ORDER = b'{"amount":1250,"currency":"EUR"}'
_OPTIONAL_VALUES = {
    "actor_type": "user",
    "actor_id": "ann",
    "max_age_ms": "5000",
}
_AWKWARD_QUERIES = {
    "a query that is not in order": "b=2&a=1&B=3&a-b=4&a1=5&a_b=6",
    "a name that is repeated": "tag=b&tag=a&tag=b&n=10&n=9",
    "empty values, and a name with no value": "empty=&bare&&last=1",
    "spaces and plus signs in the query": "plus=a+b&space=a%20b&sum=1%2B1",
    "reserved characters in the query": "next=%2Fa%3Fb%3D1%26c&raw=a/b:c,d@e=f&marks=~*!()%27",
    "escapes in lower case, and needless ones": "slash=%2f&letter=%41&percent=100%25",
    "text beyond ASCII in the query": "z=1&%C3%A9=caf%C3%A9&%F0%9F%98%80=1&%EF%BD%9A=2",
}
_AWKWARD_BODIES = {
    "JSON with spaces, text beyond ASCII and a last line feed": (
        "application/json; charset=utf-8",
        '{ "note": "café \\u00e9 😀",\r\n  "amount": 1.50 }\n'.encode(),
    ),
    "a form": (FORM.decode(), b"note=caf%C3%A9+au+lait&amount=2&amount=10&empty="),
    "a multipart form": (
        "multipart/form-data; boundary=Xy7",
        b'--Xy7\r\nContent-Disposition: form-data; name="file"; filename="a.txt"\r\n\r\n'
        b"one\ntwo\r\n--Xy7--\r\n",
    ),
    "a body that is not text": ("application/octet-stream", b"\x00\xff\xfe\r\n\x80\x00"),
}


def samples(scheme: BaseScheme) -> Iterator[Sample]:
    """The first two are those that the page works through."""
    parameters, headers = _demanded_parameters(scheme), callers_headers(scheme)
    for sample in _samples(scheme):
        given = {name.lower() for name in sample.headers} | {"host"}
        values = {
            "content-type": "application/json",
            "content-length": str(len(sample.body)),
            "date": "Sat, 31 Jan 2026 12:00:00 GMT",
        }
        added = {n: values.get(n.lower(), "example") for n in headers if n.lower() not in given}
        query = "&".join(filter(None, [sample.query, *(f"{one}=example" for one in parameters)]))
        yield sample._replace(query=query, headers={**sample.headers, **added})


def _samples(scheme: BaseScheme) -> Iterator[Sample]:
    layout, optional = layout_of(scheme), _optional_headers(scheme, "order-1002")
    body = _body_for(layout) if layout else _ORDER
    if is_webhook(scheme):
        path = "/webhooks"
        yield Sample("a delivery", "POST", path, "", *_delivery_for(layout, body))
    else:
        path, query = "/v1/orders", "note=two%20words&dry_run=true"
        once = _optional_headers(scheme, "order-1001").get("idempotency_key", {})
        yield Sample("a write with a query and a body", "POST", path, query, body, _JSON | once)
    yield Sample("no query and no body", "GET", path)
    yield Sample("a write with an empty body", "POST", f"{path}/7/cancel")
    yield Sample("escapes in the path", "DELETE", f"{path}/caf%C3%A9%20a+b:c@d/")
    for name, query in _AWKWARD_QUERIES.items():
        if layout and layout.reads_json:
            yield Sample(name, "POST", path, query, body, _JSON)
        else:
            yield Sample(name, "GET", path, query)
    for name, (kind, content) in _AWKWARD_BODIES.items():
        yield Sample(name, "POST", path, "", content, {"Content-Type": kind})
    if optional:
        every = {name: value for one in optional.values() for name, value in one.items()}
        yield Sample("every optional header", "PUT", f"{path}/7", "", body, _JSON | every)


def _delivery_for(layout: Layout | None, body: bytes) -> tuple[bytes, Mapping[str, str]]:
    if layout is None or layout.reads_json or not layout.named("form"):
        return body, _JSON
    fields = (escape(name.encode()) + b"=example" for name in layout.named("form").values())
    return b"&".join(fields), {"Content-Type": FORM.decode()}


def _optional_headers(scheme: BaseScheme, operation: str) -> dict[str, dict[str, str]]:
    """For each optional field, its header with a value."""
    values = _OPTIONAL_VALUES | {"on_behalf_of": f"{scheme.account_prefix}123"}
    values["idempotency_key"] = operation
    if layout := layout_of(scheme):
        encoded = {name: value.encode() for name, value in values.items()}
        return {
            one.fields[0]: {one.name: one.write(encoded)}
            for one in layout.headers
            if not is_required(one) and one.fields[0] in values.keys() - hidden_fields(scheme)
        }
    names = field_headers(scheme)
    return {field: {names[field]: values[field]} for field in names if field in values}


def _demanded_parameters(scheme: BaseScheme) -> list[str]:
    if layout := layout_of(scheme):
        ours = {one.name for one in layout.query}
        names = [name for name in layout.named("query").values() if name not in ours]
        return [escape(name.encode()).decode() for name in names]
    covered = scheme.covered if isinstance(scheme, Rfc9421) else ()
    return [found[1] for found in map(QUERY_PARAMETER.fullmatch, covered) if found]


def _body_for(layout: Layout) -> bytes:
    """JSON that has each value that is signed, and a place for each credential."""
    item: Any = None if layout.named("json") else json.loads(_ORDER)
    for index, path in enumerate(layout.named("json").values(), 1):
        is_fixed = f"json:{path}" in layout.scheme.conditions  # The signer writes it.
        item = _with_value(item, path.split("."), None if is_fixed else f"value-{index}")
    for template in layout.json:
        item = _with_value(item, template.name.split("."), None)
    items = layout.scheme.json_items
    document = _with_value(None, items.split("."), [item]) if items else item
    return json.dumps(document, separators=(",", ":")).encode()


def _with_value(document: Any, steps: list[str], value: Any) -> Any:
    if not steps:
        return value
    step, *rest = steps
    if step.isdecimal() and int(step) < 100 and not isinstance(document, dict):
        items = document if isinstance(document, list) else []
        items += [None] * (int(step) + 1 - len(items))
        items[int(step)] = _with_value(items[int(step)], rest, value)
        return items
    members = document if isinstance(document, dict) else {}
    return members | {step: _with_value(members.get(step), rest, value)}
