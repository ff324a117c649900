"""Signs a request in a format that is written as data. No verification comes through here."""

import json
from collections.abc import Callable, Container, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

from signgate.errors import ConfigurationError, Refusal
from signgate.schemes.common import bodies
from signgate.schemes.common.authorities import host_of
from signgate.schemes.common.bodies import FORM, MULTIPART, unreadable
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.message import (
    HASHES,
    BytesBody,
    Request,
    Signed,
    UnverifiedCredentials,
)
from signgate.schemes.common.signatures import SignedString
from signgate.schemes.definition.layout import REQUIRED, Layout
from signgate.schemes.definition.places import Places

if TYPE_CHECKING:
    from signgate.schemes.definition.parsing_recipe import ParsingRecipe
    from signgate.schemes.definition.recipe import Recipe

Fields = dict[str, bytes]
Seal = Callable[[SignedString], bytes]
"""Makes the encoded signature of a string."""


def fields_to_send(
    recipe: "Recipe", request: Request, key_id: str, now: float, nonce: str
) -> Fields:
    # A delivery keeps its id when it is signed again for a retry.
    message_id = request.headers.get(recipe.header_names.get("message_id", "").lower().encode())
    return recipe.headers.read_for_signing(request) | {
        "key_id": key_id.encode(),
        "timestamp": recipe.timestamps.format(now).encode(),
        "nonce": nonce.encode(),
        "message_id": message_id or f"msg_{nonce}".encode(),
        "authority": host_of(request),
    }


def write(recipe: "Recipe", request: Request, fields: Fields, seal: Seal) -> Signed:
    """Completes `fields` with the body's hash and the signature."""
    if recipe.layout.parses:
        request = _write_in_places(cast("ParsingRecipe", recipe), request, fields, seal)
    else:
        body = BytesBody(request.body, recipe.body_algorithm)
        fields["body_hash"] = recipe.hash_encoding.encode(body.digest)
        credentials = UnverifiedCredentials(fields, None, (), recipe.body_algorithm)
        fields["signature"] = seal(next(recipe.signed_strings(request, credentials, body)))
    headers = {template.name: template.write(fields) for template in recipe.headers.signing}
    return Signed(headers, request.query, request.body)


def _write_in_places(
    recipe: "ParsingRecipe", request: Request, fields: Fields, seal: Seal
) -> Request:
    places = recipe.places
    content = places.content(request)
    for template in recipe.layout.carriers.get("message_id", ()):
        if template.place != "headers" and (
            value := places.value(template, content, content.items[0])
        ):
            fields.update(template.read(value))
    request = _put(places, request, REQUIRED - {"signature", "body_hash"}, [fields])

    body = BytesBody(request.body, recipe.body_algorithm)
    if not places.hash_is_optional or (body.size and content.form is None):
        details = recipe.read_signed(request, dict(fields), content, content.items[0])
        fields["body_hash"] = recipe.hash_encoding.encode(recipe.signed_body(details, body).digest)
        request = _put(places, request, {"body_hash"}, [fields])

    content, items = places.content(request), []
    for item in content.items:
        own = UnverifiedCredentials(dict(fields), None, (), recipe.body_algorithm)
        own.details = recipe.read_signed(request, own.fields, content, item)
        items.append(fields | {"signature": seal(next(recipe.signed_strings(request, own, body)))})
    fields["signature"] = items[0]["signature"]
    return _put(places, request, {"signature"}, items)


def _put(
    places: Places, request: Request, names: Container[str], values: Sequence[Mapping[str, bytes]]
) -> Request:
    """The request with these fields put in their places. `values` are those of each item."""
    is_form = bodies.media_type(request) in (FORM, MULTIPART)
    for template in places.templates:
        field = "signature" if "signature" in template.fields else template.fields[0]
        if field not in names or template is not places.place_for(field, is_form):
            continue
        name, text = template.wire_name, template.write(values[0])
        if template.place == "query_parameters":
            request = request.but(query=bodies.with_pair(request.query, name, text.encode()))
        elif template.place == "json_fields":
            document = bodies.read_json(request.body or b"{}", numbers_as_text=False)
            for item, fields in zip(places.items(document), values, strict=False):
                text = template.write(fields)
                was_text = isinstance(bodies.json_at(item, template.name), str)
                is_number = template.fields == ["timestamp"] and text.isdigit() and not was_text
                _put_json(item, template.name, int(text) if is_number else text)
            request = request.but(body=json.dumps(document, separators=(",", ":")).encode())
        elif bodies.media_type(request) == FORM:
            request = request.but(body=bodies.with_pair(request.body, name, text.encode()))
        else:
            raise unreadable(f"The {template.what} needs the Content-Type {FORM.decode()}.")
    return request


def _put_json(document: Any, path: str, value: object) -> None:
    *above, last = path.split(".")
    try:
        for step in above:
            is_list = isinstance(document, list)
            document = document[int(step)] if is_list else document.setdefault(step, {})
        document[int(last) if isinstance(document, list) else last] = value
    except (AttributeError, LookupError, TypeError, ValueError):
        raise unreadable(f"The JSON body has no place for {path}.") from None


def check_that_it_reads_what_it_writes(recipe: "Recipe", host: str) -> None:
    def seal(string: SignedString) -> bytes:
        return ENCODINGS[recipe.signatures.encoding].encode(HASHES["sha256"](string.text).digest())

    sample = _sample(recipe.layout, host)
    try:
        signed = write(recipe, sample, fields_to_send(recipe, sample, "key", 1e9, "nonce"), seal)
        request = sample.with_headers(signed.headers).but(query=signed.query, body=signed.body)
        credentials, body = recipe.parse(request), BytesBody(signed.body, recipe.body_algorithm)
        expected = seal(next(recipe.signed_strings(request, credentials, body)))
    except Refusal as refusal:
        raise ConfigurationError(
            f"headers: a value holds the text that should end it. {refusal.message}"
        ) from None
    if expected not in credentials.signatures:
        raise ConfigurationError(
            "signed: names a header that carries the credentials, or the signature's own "
            "place. Sign its field instead, such as timestamp"
        )


def _sample(layout: Layout, host: str) -> Request:
    sample = Request("POST", b"/", b"", [(b"host", host.encode())])
    if not layout.reads_json:
        return sample.with_headers({"Content-Type": FORM.decode()} if layout.parses else {})
    document: Any = None
    for template in layout.json:
        document = _with_room_for(document, template.name.split("."))
    if layout.scheme.json_items:
        document = _with_room_for(None, [*layout.scheme.json_items.split("."), "0"], document)
    return sample.but(body=json.dumps(document or {}).encode())


def _with_room_for(document: Any, steps: list[str], value: Any = None) -> Any:
    if not steps:
        return value
    if steps[0].isdecimal():
        items = list(document or [])
        index = min(int(steps[0]), 1000)
        items += [None] * (index + 1 - len(items))
        items[index] = _with_room_for(items[index], steps[1:], value)
        return items
    members = dict(document or {})
    return members | {steps[0]: _with_room_for(members.get(steps[0]), steps[1:], value)}
