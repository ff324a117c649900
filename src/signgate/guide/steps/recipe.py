"""The steps of a scheme that is written as data."""

from collections.abc import Iterator

from signgate.guide.markdown import block, bullets, code, codes, exact, numbered, paragraphs
from signgate.guide.steps import phrases
from signgate.guide.traits import hidden_fields, is_required
from signgate.schemes.common.encodings import ENCODINGS
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.common.message import HASHES, BytesBody
from signgate.schemes.common.templates import Template
from signgate.schemes.common.timestamps import TIMESTAMP_FORMATS
from signgate.schemes.definition.description import Description
from signgate.schemes.definition.joining import Entry, parts_in
from signgate.schemes.definition.layout import QUERY_PARTS, Layout
from signgate.schemes.definition.pairs import Pairs
from signgate.schemes.definition.queries import QUERY_RULES

_SOME_TIME = 1_769_860_800
_SOME_QUERY = b"b=x%20y&a-b=~*&a=2&a=10&B&c=%c3%a9"
_SORT = "by their bytes, so that `B` comes before `a`, and `10` before `2`"
_DECODE = (
    "Split it at each `&`, and drop empty pieces. Split each piece at its first `=` into a name "
    "and a value; with no `=`, the value is empty. In both, turn `+` into a space, and then undo "
    "the percent-escapes."
)
_ORDERS = {
    "name": f"Sort the pairs by name, and those of one name by value, {_SORT}.",
    "text": f"Sort the pairs as they will be written, name and value together, {_SORT}.",
    "locale": "Sort the pairs by name and then by value, as JavaScript's `localeCompare` does.",
}
_REPEATED = {
    "each": "",
    "distinct": "Of pairs that have both the same name and the same value, keep one.",
    "joined": "Make one pair of a repeated name, with its values joined by `,` in the order sent.",
}
_BODY_FORMATS = {
    "minified": "For signing, remove from the JSON body all whitespace outside its strings.",
    "json_string": "For signing, write the body as one JSON string, as `JSON.stringify` does.",
}
_ESCAPE = (
    "keep `A-Z`, `a-z`, `0-9`, `-`, `_`, `.` and `~`, and write each other byte of its UTF-8 as "
    "`%` and two upper-case hex digits"
)


def body_hash_form(scheme: Description) -> tuple[str, str]:
    """Its algorithm and its encoding."""
    own = scheme.algorithm if scheme.algorithm in HASHES else "sha256"
    return scheme.body_hash_algorithm or own, scheme.body_hash_encoding or scheme.encoding


def recipe_steps(scheme: BaseScheme, layout: Layout) -> str:
    definition = layout.scheme
    hidden = hidden_fields(scheme)
    names = dict.fromkeys(one for one in (*layout.carriers, *layout.parts) if one not in hidden)
    values = (f"{code(name)}: {text}." for name in names if (text := _field(scheme, layout, name)))
    parts = (_entry(layout, entry) for entry in definition.signed)
    conditions = wire_format(scheme).conditions
    between = f"with {exact(definition.separator)} between each part and the next"
    return paragraphs(
        phrases.BEFORE_SIGNING,
        "### 1. Work out the values",
        paragraphs(
            bullets(values),
            *_query_rule(layout),
            *_pairs_rule(definition.pairs),
            _body_rule(definition),
        )
        or "This format has none: all that it signs is in the request already.",
        "### 2. Build the signed string",
        f"Each item of the list at {code(definition.json_items)} in the JSON body is signed by "
        "itself, and the JSON paths on this page start at an item."
        if definition.json_items
        else "",
        "First put any values but the signature in the query or the body, as step 4 says. The "
        "query and the body are signed with those values, and without the signature."
        if layout.query or layout.form or any(one.fields != ["signature"] for one in layout.json)
        else "",
        f"Join these parts in this order, {between}. Add nothing before the first part or after "
        "the last. A part that is absent or empty still has its place, as an empty string, "
        "so the whole may end in a separator"
        + (", unless it says otherwise." if layout.omitted or layout.wordings else ".")
        if len(definition.signed) > 1
        else "It is this one part, with nothing before or after it.",
        numbered(parts),
        "### 3. Compute the signature",
        phrases.signature_step(scheme),
        "### 4. Send the request",
        *_places(layout),
        "For a signature made with a private key, write that header's value as "
        f"{code(definition.public_key_template)}."
        if definition.public_key_template
        else "",
        "It must also have these values:" if conditions else "",
        bullets(map(phrases.condition, conditions)),
        _left_out(layout),
    )


def _field(scheme: BaseScheme, layout: Layout, name: str) -> str:
    definition = layout.scheme
    match name:
        case "key_id" | "key_hint":
            return "the id of your key, as it was given to you"
        case "timestamp":
            form = TIMESTAMP_FORMATS[definition.timestamp_format]
            text = (
                f"the current time, as {form.description.partition(', like')[0]}. For noon UTC on "
                f"31 January 2026, write `{form.format(_SOME_TIME)}`"
            )
            if definition.timestamp_format == "iso8601":
                text += ". The fraction of a second is optional, and may have up to 9 digits"
            return f"{text}. Read the clock once, and use the same text everywhere"
        case "key_url":
            return "the URL at which you publish your certificate"
        case "algorithm":
            labels = definition.algorithm_labels.items()
            return " or ".join(f"{code(label)} for {code(one)}" for one, label in labels)
        case "header_list":
            return (
                "the names of the headers that you sign, joined by `,`. List at least those of "
                "step 4, but for the signature's"
            )
        case "extra":
            return "a value of the sender's own, in the place that step 4 shows"
        case "nonce":
            return phrases.NONCE
        case "message_id":
            return "an id for the message, which stays the same when it is delivered again"
        case "body_hash":
            algorithm, encoding = body_hash_form(definition)
            text = (
                f"the {phrases.hash_name(algorithm)} hash (a plain hash, with no key) of the "
                f"body's bytes, in {phrases.ENCODINGS[encoding]}"
            )
            if "form" in layout.pair_sources and "body_hash" not in layout.parts:
                return f"{text}. Send it only with a body that is not a URL-encoded form"
            if definition.body_hash_optional:
                return f"{text}. With no body, it is absent"
            empty = ENCODINGS[encoding].encode(BytesBody(b"", algorithm).digest).decode()
            return f"{text}. With no body, it is the hash of zero bytes: `{empty}`"
        case "idempotency_key" | "on_behalf_of" | "actor_type" | "actor_id" | "max_age_ms":
            return f"optional. It is {phrases.optional_field(scheme, name)}"
    return ""


def _entry(layout: Layout, entry: Entry) -> str:
    if isinstance(entry, str):
        return _part(layout, parts_in(entry)[0])
    values = " ".join(_part(layout, part) for part in parts_in(entry))
    return (
        f"{' or '.join(map(code, entry))}, with each name in braces replaced by its value"
        + (", in lower case after `lower:`" if "{lower:" in "".join(entry) else "")
        + (". Use one that names just the values that are not empty" if entry[1:] else "")
        + f". If none has a value, leave out both the part and its separator. {values}"
    )


def _body_rule(scheme: Description) -> str:
    rules = [_BODY_FORMATS.get(scheme.body_format, "")]
    if scheme.body_field:
        rules.append(
            f"A form may have only the field {code(scheme.body_field)}, whose decoded "
            "value then stands for the body."
        )
    return " ".join(filter(None, rules))


def _part(layout: Layout, part: str) -> str:
    kind, _, name = part.partition(":")
    if kind == "text":
        return f"Always {exact(name)}."
    if part in hidden_fields(layout.scheme):
        return "Nothing: leave out this part." if part == layout.omitted else "Always empty."
    text = code(part)
    if meaning := _named_part(kind, name) if name else _request_part(layout, part):
        text += f": {meaning}"
    elif part in layout.carriers and not is_required(layout.carriers[part][0]):
        text += "" if part == layout.omitted else ", or the empty string if you do not send it"
    else:
        text += ", from step 1"
    if part == layout.omitted:
        text += ". If it is absent or empty, leave out both the part and its separator"
    return f"{text}."


def _named_part(kind: str, name: str) -> str:
    return {
        "header": f"the value of the header {code(name.strip())} as it is sent",
        "query": f"the decoded value of the query parameter {code(name)}",
        "form": f"the decoded value of the field {code(name)} of a URL-encoded form",
        "json": f"the value at {code(name)} in the JSON body. A string is decoded and has no "
        "quotes; a number, `true` or `false` is as written; `null` is empty",
        "expect": f"the receiver's {code(name)}, which is not sent",
    }[kind]


def _request_part(layout: Layout, part: str) -> str:
    scheme = layout.scheme
    path = phrases.PATH
    if scheme.decode_target:
        which = "" if scheme.decode_target is True else f" of {codes(str(scheme.decode_target))}"
        path = (
            f"the path, from its first `/` up to any `?`, with the percent-escapes{which} undone. "
            "Undo those in the signed query too"
        )
    if scheme.escape_target:
        path = (
            "the path, passed through JavaScript's `encodeURI`. Pass the signed query through "
            "`encodeURIComponent` and then through `encodeURI`"
        )
    query = (
        "If the signed query of step 1 is not empty, add `?` and the signed query"
        if layout.signs_query
        else "Leave out the query and its `?`"
    )
    address = f"`https://`, then the host, then the path. The host is {phrases.HOST}. The path is"
    return {
        "method": phrases.METHOD
        if scheme.method_case == "upper"
        else "the HTTP method in lower case, such as `post`",
        "path": path,
        "query": "the signed query of step 1, with no `?`" if layout.signs_query else "empty",
        "path_and_query": f"{path}. {query}",
        "host": phrases.HOST,
        "url": f"{address} {path}. {query}",
        "url_without_query": f"{address} {path}",
        "body": "the bytes of the body",
        "body_crc32": "the CRC-32 of the body, as an unsigned decimal number",
        "secret": "the secret itself",
        "listed_headers": "each header of `header_list` as `name:value`, with the name in lower "
        "case, sorted by name and joined by `;`",
    }.get(part, "")


def _query_rule(layout: Layout) -> Iterator[str]:
    rule = layout.scheme.query
    if rule == "unsigned" or QUERY_PARTS.isdisjoint(layout.parts):
        return
    if rule.startswith("as_sent"):
        yield (
            "The **signed query** is the query exactly as it is sent, without its `?`. Do not "
            "sort, decode or encode it. It is empty if the URL has no query."
        )
        return
    yield (
        "Make the **signed query** from the URL's query, without its `?`. It is empty if the URL "
        "has no query. It is only for signing: the URL that you send need not change."
    )
    if rule == "sorted":
        yield numbered(
            [
                "Split it at each `&`. Keep every piece as it is, even an empty one.",
                f"Sort the whole pieces {_SORT}.",
                "Join them with `&`.",
            ]
        )
    elif rule == "decoded":
        yield numbered(
            [_DECODE, _ORDERS["name"], "Write each as `name=value`, and join them with `&`."]
        )
    else:
        yield numbered(
            [
                f"{_DECODE} The results must be UTF-8.",
                "Sort the decoded pairs by name, and those of one name by value. Compare their "
                "UTF-8 bytes, so that `B` comes before `a`, `a` before `a-b`, and `10` before `2`. "
                "Keep repeated pairs.",
                f"Encode each name and each value: write a space as `+`, {_ESCAPE}. So `*` "
                "becomes `%2A`, and `~` stays.",
                "Write each pair as `name=value`, with the `=` even if the value is empty, and "
                "join the pairs with `&`.",
            ]
        )
    signed = next(iter(QUERY_RULES[rule](_SOME_QUERY))).decode()
    yield f"For example, `{_SOME_QUERY.decode()}` gives `{signed}`."
    if rule == "normalized_or_javascript":
        yield (
            "Use this form in a new client. For older clients, the server also takes the form "
            "that JavaScript's `localeCompare` and `URLSearchParams` give."
        )


def _pairs_rule(rule: Pairs | None) -> Iterator[str]:
    if rule is None:
        return
    sources = {"query": "the query", "form": "the body, if that is a URL-encoded form"}
    yield f"Make `pairs` from {' and '.join(sources[one] for one in rule.sources)}:"
    steps = [
        _DECODE,
        f"Leave out {codes(rule.without)}." if rule.without else "",
        _REPEATED[rule.repeated],
        f"Encode each name and each value: {_ESCAPE}." if rule.escape else "",
        _ORDERS[rule.orders[0]],
        f"Write each pair with {exact(rule.equals)} between its name and its value, and join the "
        f"pairs with {exact(rule.separator)} between them.",
    ]
    yield numbered(filter(None, steps))


def _places(layout: Layout) -> Iterator[str]:
    def listed(templates: list[Template], between: str) -> str:
        return block("\n".join(f"{one.name}{between}{one.template}" for one in templates))

    yield "Below, replace each name in braces, and its braces, with that value. Keep all the rest."
    if required := [one for one in layout.headers if is_required(one)]:
        yield from ("Every request has these headers:", listed(required, ": "))
    unlisted = {"bearer", *hidden_fields(layout.scheme)}
    optional = [
        one for one in layout.headers if one not in required and unlisted.isdisjoint(one.fields)
    ]
    if optional:
        yield from ("Send each of these headers only if it has a value:", listed(optional, ": "))
    places = {
        "Parameters to add at the end of the query, percent-encoded:": layout.query,
        "Fields to add at the end of a URL-encoded form, percent-encoded:": layout.form,
        "Fields of a JSON body, where a dot leads into an object or a list:": layout.json,
    }
    for opening, templates in places.items():
        if templates:
            yield from (opening, listed(templates, " = "))
    if any(len(templates) > 1 for templates in layout.carriers.values()):
        yield "Send a value that has several places in just one: the form, if the body is a form."
    for bearer in layout.carriers.get("bearer", ()):
        yield (
            f"The header {code(bearer.name)} is for bearer keys, a kind of key that is sent in "
            "place of a signature. Leave it out of a signed request, and never put your signing "
            "secret in it."
        )


def _left_out(layout: Layout) -> str:
    scheme = layout.scheme
    names: list[str] = [one for one in scheme.unsigned if one in ("method", "path", "body")]
    names += ["query"] * (not layout.signs_query and "query" not in layout.pair_sources)
    if not names:
        return ""
    whole = " as a whole" if "body" in names and (layout.reads_json or layout.reads_form) else ""
    names = [f"the {one}{whole * (one == 'body')}" for one in names]
    listed = " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"The signature does not cover {listed}."
