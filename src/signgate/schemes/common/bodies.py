"""Reads queries, forms and JSON from senders who are not known yet, so within bounds.

What is verified must be what the app reads. So a name that comes twice in a JSON object is refused,
and so is JSON that is labelled as a form. Where only parsed values are signed, so are another kind
of body, a charset other than UTF-8, a Content-Encoding, and a form with a bare `;` or a byte beyond
ASCII.
"""

import json
import re
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar
from urllib.parse import quote

from signgate.errors import Refusal
from signgate.schemes.common.message import Request, check_length

MAX_PAIRS = 1000
MAX_JSON_DEPTH = 32
MAX_JSON_CONTAINERS = 20_000
MAX_JSON_VALUES = 100_000  # The parser holds up every thread, for about 0.1 µs a value.
_MAX_STRAYS = 1000  # Each costs ten times what an escape does.

FORM = b"application/x-www-form-urlencoded"
MULTIPART = b"multipart/form-data"

Pair = tuple[bytes, bytes]
T = TypeVar("T")

_BETWEEN = chr(256)  # No byte decodes to it.
_ESCAPES = [*(quote(bytes([byte]), safe="") for byte in range(256)), "&"]
_STRAY_PERCENT = re.compile(rb"%(?![0-9A-Fa-f]{2})")
_ESCAPED_SEPARATOR = re.compile(rb"%(?:26|3[Dd])")
_AS_SQUARE = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(byte for byte in range(256) if byte not in b'[]{}",')
_BOUNDARY = re.compile(rb';\s*+boundary="?([^";]{1,70}+)"?\s*+(?=;|\Z)', re.IGNORECASE)
_UTF8 = re.compile(rb'charset=("?)utf-?8\1(?= *(?:;|\Z))')
_LIKE_ASCII = re.compile(rb'charset=("?)(?:us-ascii|iso-8859-1|windows-1252)\1(?= *(?:;|\Z))')
_NO_CODING = (b"", b"identity", b"utf-8")  # Some senders put the charset there.
_may_label_json = re.compile(
    rb"|text/plain|application/octet-stream|(?:application|text)/(?:x-|[\w.-]+\+)?json"
).fullmatch
_PART_NAME = re.compile(rb'(?im)^content-disposition:\s*form-data;\s*name="([^"]*)"')


def unreadable(problem: str) -> Refusal:
    return Refusal("missing_auth", problem)


def media_type(request: Request) -> bytes:
    return request.headers.get(b"content-type", b"").partition(b";")[0].strip().lower()


def parse_once(request: Request, parse: Callable[[bytes], T], data: bytes) -> T:
    """For all who read one request's body or query. So none may change the result."""
    known: Any = request.parsed.get(parse)
    if known is None or known[0] is not data:
        try:
            known = data, parse(data), ""
        except Refusal as refusal:
            known = data, None, refusal.message
        request.parsed[parse] = known
    if known[2]:
        raise unreadable(known[2])
    result: T = known[1]
    return result


def query_pairs(request: Request) -> list[Pair]:
    return parse_once(request, _decode_query, request.query)


def form_pairs(request: Request) -> list[Pair]:
    return parse_once(request, _decode_form, request.body)


def decode_pairs(text: bytes, what: str) -> list[Pair]:
    """As a framework decodes them, but left as bytes, so that no two values become one."""
    if text.count(b"&") >= MAX_PAIRS:
        raise unreadable(f"The {what} has more than {MAX_PAIRS} parameters.")
    if text.count(b"%") > _MAX_STRAYS and any(
        islice(_STRAY_PERCENT.finditer(text), _MAX_STRAYS, None)
    ):
        raise unreadable(f"The {what} has more than {_MAX_STRAYS} % signs that escape nothing.")
    text = text.replace(b"+", b" ")
    if not _ESCAPED_SEPARATOR.search(text):  # Then it can be decoded before it is split.
        return [pair.partition(b"=")[::2] for pair in unescape(text).split(b"&") if pair]
    names, _, values = zip(
        *[pair.partition(b"=") for pair in text.split(b"&") if pair], strict=True
    )
    return list(zip(_unescape_each(names), _unescape_each(values), strict=True))


_decode_query = partial(decode_pairs, what="query")
_decode_form = partial(decode_pairs, what="form")


def unambiguous_form(request: Request) -> list[Pair]:
    """For values that the app will trust, in a form whose bytes anyone could have chosen."""
    check_decoding(request)
    # Some parsers end a value at a bare `;`, and some read bare bytes as Latin-1.
    if b";" in request.body or not request.body.isascii():
        raise unreadable("The form has a semicolon or a non-ASCII byte. Percent-encode it.")
    return form_pairs(request)


def unambiguous_json(request: Request, *, numbers_as_text: bool = True) -> Any:
    """The same for JSON, which is also valid as YAML, say, with another meaning."""
    check_decoding(request)
    document = json_body(request, numbers_as_text=numbers_as_text)
    if not _may_label_json(media_type(request)):
        raise unreadable("The body must be JSON, but its Content-Type is that of something else.")
    return document


def check_decoding(request: Request) -> None:
    """Frameworks decode by these headers. In UTF-7, `+ACI-` inside a string would end it."""
    request.refuse_repeats((b"content-type", b"content-encoding"))
    headers = request.headers
    if b"content_type" in headers or b"content_encoding" in headers:  # Django may take them.
        raise unreadable("Content-Type and Content-Encoding must be spelt with a hyphen.")
    for name in headers.keys() & (b"content-type", b"content-encoding"):
        check_length(f"{name.decode()} header", headers[name])
    if headers.get(b"content-encoding", b"").strip().lower() not in _NO_CODING:
        raise unreadable("The body must have no Content-Encoding.")
    label = _UTF8.sub(b"", headers.get(b"content-type", b"").lower())
    if b"charset" in label and (
        b"charset" in _LIKE_ASCII.sub(b"", label) or not unescape(request.body).isascii()
    ):
        raise unreadable("The charset in the Content-Type header must be utf-8.")


def escape(text: bytes) -> bytes:
    """Percent-encoding that spares only letters, digits and `-_.~`."""
    return _escape_joined([text])


def escape_pairs(pairs: Sequence[Pair]) -> list[Pair]:
    escaped = _escape_joined(chain.from_iterable(pairs)).split(b"&")
    return list(zip(escaped[::2], escaped[1::2], strict=False))


def escape_anew(path: bytes) -> bytes:
    """Each segment of a path, decoded and escaped again."""
    segments = _unescape_each(path.replace(b"&", b"%26").split(b"/"))
    return _escape_joined(segments).replace(b"&", b"/")


def spare(escaped: bytes, characters: bytes) -> bytes:
    """With these characters bare."""
    for byte in characters:
        escaped = escaped.replace(b"%%%02X" % byte, bytes([byte]))
    return escaped


def as_browser(escaped: bytes) -> bytes:
    """A browser's form encoding differs from `escape` in these two characters."""
    return escaped.replace(b"%2A", b"*").replace(b"~", b"%7E")


def _escape_joined(texts: Iterable[bytes]) -> bytes:
    """Joined by `&`. A call for each would cost several times as much."""
    return _BETWEEN.join([one.decode("latin-1") for one in texts]).translate(_ESCAPES).encode()


def unescape(text: bytes) -> bytes:
    """As `unquote_to_bytes`, whose loop in Python takes half a second over a hostile megabyte."""
    return _as_literal(text).decode("unicode_escape").encode("latin-1") if b"%" in text else text


def _unescape_each(texts: Sequence[bytes]) -> Sequence[bytes]:
    """In one pass. Only the last of them may hold an `&`."""
    if b"%" not in (joined := b"&".join(texts)):
        return texts
    literal = _as_literal(joined).replace(b"&", rb"\u0100", len(texts) - 1)
    return [one.encode("latin-1") for one in literal.decode("unicode_escape").split(_BETWEEN)]


def _as_literal(text: bytes) -> bytes:
    """With its escapes as Python writes them, which a codec can then decode."""
    return _STRAY_PERCENT.sub(rb"%25", text).replace(b"\\", b"\\\\").replace(b"%", b"\\x")


def without_pairs(text: bytes, names: Container[bytes]) -> bytes:
    """The query or form as sent, less these parameters."""
    pairs = text.split(b"&", MAX_PAIRS)
    sent = [pair.partition(b"=")[0].replace(b"+", b" ") for pair in pairs]
    return b"&".join(
        [pair for pair, name in zip(pairs, _unescape_each(sent), strict=True) if name not in names]
    )


def with_pair(text: bytes, name: bytes, value: bytes) -> bytes:
    if [one for key, one in decode_pairs(text, "request") if key == name] == [value]:
        return text
    rest = without_pairs(text, (name,))
    return (rest + b"&" if rest else b"") + escape(name) + b"=" + escape(value)


def only_value(pairs: Sequence[Pair], name: bytes, what: str) -> bytes | None:
    values = [value for one, value in pairs if one == name]
    if len(values) > 1:
        # The app might read the copy that was not verified.
        raise unreadable(f"The {what} is sent more than once.")
    return values[0] if values else None


def multipart_pairs(request: Request) -> list[Pair]:
    """Enough of a multipart form to find credentials in it. Never for values that an app trusts."""
    check_length("content-type header", label := request.headers.get(b"content-type", b""))
    boundary = _BOUNDARY.search(label)
    if not boundary:
        raise unreadable("The multipart form has no boundary.")
    parts = (b"\r\n" + request.body).split(b"\r\n--" + boundary[1].rstrip(), MAX_PAIRS + 1)[1:]
    if len(parts) > MAX_PAIRS:
        raise unreadable(f"The form has more than {MAX_PAIRS} parameters.")
    split = (part.partition(b"\r\n\r\n") for part in parts)
    return [(name[1], value) for head, _, value in split if (name := _PART_NAME.search(head[:512]))]


def json_body(request: Request, *, numbers_as_text: bool = True) -> Any:
    if media_type(request) in (FORM, MULTIPART):
        # A body can be valid as both, and the app would read the form.
        raise unreadable("The body must be JSON, but its Content-Type is that of a form.")
    if numbers_as_text:
        return parse_once(request, read_json, request.body or b"{}")
    return read_json(request.body or b"{}", numbers_as_text=False)  # Its caller may change it.


def read_json(data: bytes, *, numbers_as_text: bool = True) -> Any:
    """A sender signs a number as it wrote it, so numbers stay text unless asked otherwise."""
    if data.count(b"[") + data.count(b"{") > MAX_JSON_DEPTH or len(data) > MAX_JSON_VALUES:
        _check_nesting(data)
    try:
        text = data.decode().removeprefix("\ufeff")
        return (_NUMBERS_AS_TEXT if numbers_as_text else _NUMBERS).decode(text)
    except ValueError:
        raise unreadable("The body is not JSON in UTF-8.") from None


def _check_nesting(data: bytes) -> None:
    # With the escapes gone, what lies between one quote and the next is by turns text and not.
    structure = (
        data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_AS_SQUARE, _NOT_STRUCTURE)
    )
    brackets = b"".join(structure.replace(b'""', b"").split(b'"')[::2])
    if brackets.count(b",") >= MAX_JSON_VALUES:
        raise unreadable(f"The JSON body has more than {MAX_JSON_VALUES} values.")
    brackets = brackets.replace(b",", b"")
    if len(brackets) > 2 * MAX_JSON_CONTAINERS:
        raise unreadable(f"The JSON body has more than {MAX_JSON_CONTAINERS} objects and lists.")
    for _ in range(MAX_JSON_DEPTH):
        brackets = brackets.replace(b"[]", b"")  # Takes off the innermost level.
    if brackets:
        raise unreadable(f"The body is not JSON, or is nested more than {MAX_JSON_DEPTH} deep.")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise unreadable("The JSON body has a name twice in one object.")
    return members


def _no_constant(_name: str) -> None:
    raise ValueError


_NUMBERS = json.JSONDecoder(object_pairs_hook=_object, parse_constant=_no_constant)
_NUMBERS_AS_TEXT = json.JSONDecoder(
    object_pairs_hook=_object, parse_constant=_no_constant, parse_int=str, parse_float=str
)


def json_at(document: Any, path: str) -> Any:
    """The value at a path like `items.0.id`, or None if it is absent."""
    for step in path.split("."):
        if isinstance(document, dict):
            document = document.get(step)
        elif isinstance(document, list) and step.isdecimal():
            document = document[int(step)] if int(step) < len(document) else None
        elif document is not None:
            raise unreadable(f"The JSON body has something other than an object above {path}.")
    return document


def json_text(document: Any, path: str) -> bytes | None:
    value = json_at(document, path)
    if isinstance(value, dict | list):
        raise unreadable(f"The JSON field {path} must be a single value.")
    if value is None:
        return None
    return (value if isinstance(value, str) else json.dumps(value)).encode(errors="surrogatepass")


def put_json(document: Any, path: str, value: object) -> None:
    *above, last = path.split(".")
    try:
        for step in above:
            is_list = isinstance(document, list)
            document = document[int(step)] if is_list else document.setdefault(step, {})
        document[int(last) if isinstance(document, list) else last] = value
    except (AttributeError, LookupError, TypeError, ValueError):
        raise unreadable(f"The JSON body has no place for {path}.") from None
