"""Names a client's mistake by making the usual ones until the MAC matches. Pure.

Nothing here accepts a request, and no expected signature leaves this module.
"""

import dataclasses
import hmac
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, combinations, islice, permutations, product
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote_to_bytes, urlencode

from signgate.errors import ConfigurationError, Refusal
from signgate.helpers.concealing import concealing
from signgate.keys.key import Credential
from signgate.schemes.base import BaseScheme
from signgate.schemes.definition import Scheme
from signgate.schemes.encodings import ENCODINGS
from signgate.schemes.message import HASHES, BytesBody, Request, UnverifiedCredentials
from signgate.schemes.presets import preset
from signgate.schemes.recipes.queries import QUERY_RULES
from signgate.schemes.wire import BODY_MARK

_COMMON_PREFIXES = ("/api", "/v1", "/v2", "/api/v1", "/api/v2")
_RECIPES = ("fulkruma", "ripllo", "vaults", "fluxa", "stripe")
_MAX_PERMUTED_LINES = 6
_MAX_SWAPPED_LINES = 16
_MAX_GUESSED_BYTES = 2048
_MAX_INDENTED_DEPTH = 12

_MESSAGES = {
    "query_not_signed": "The query was left out of the signature, but this scheme signs it.",
    "query_signed": "The query was signed, but this scheme signs the path without it.",
    "query_unsorted": "The query was signed in the order sent, but this scheme sorts it.",
    "query_sorted": "The query was sorted before signing, but this scheme signs it as sent.",
    "query_reencoded": "The query was signed with other percent-encoding than this scheme uses.",
    "path_prefix": "The path was signed as {}. A proxy or a base URL has changed its prefix.",
    "path_spelling": "The path was signed as {}, which is not how it was sent.",
    "json_reserialized": "The JSON was serialised once for signing and again for sending. "
    "Sign the very bytes that you send.",
    "body_whitespace": "The body was signed with other line ends, or with other whitespace at its "
    "end, than it was sent with.",
    "empty_body": "The signature is over an empty body, but a body was sent.",
    "idempotency_key_not_signed": "The Idempotency-Key was sent, but left out of the signature.",
    "lowercase_method": "The method was signed in lower case.",
    "trailing_newline": "The signed string ended in a newline; it must not.",
    "crlf": "The lines were joined with CRLF instead of LF.",
    "literal_newline": "The lines were joined with a backslash and an n instead of a newline.",
    "line_order": "The right lines were signed in the wrong order: {}.",
    "key_id_as_secret": "The key id was used as the secret.",
    "secret_whitespace": "The client's secret and the key's differ by whitespace at one end.",
    "secret_encoding": "The secret was used {}.",
    "signature_encoding": "The signature is in {}, but this scheme wants {}.",
    "timestamp_milliseconds": "The timestamp is in milliseconds {}; this scheme uses seconds.",
    "other_scheme": "The request was signed by the recipe of the scheme {}.",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Explanation:
    mistake: str | None
    """None for a correct signature, "unknown" if no usual mistake fits; see docs/tools.md."""
    message: str
    canonical: str | None = None
    """What the server signs, with invisible characters made visible."""

    def __str__(self) -> str:
        if self.canonical is None or self.mistake is None:
            return self.message
        return f"{self.message}\n\nThe server signs:\n{self.canonical}"


class _Guess(NamedTuple):
    mistake: str
    message: bytes
    key: bytes
    body: BytesBody
    details: tuple[str, ...] = ()


@concealing
def diagnose(
    scheme: BaseScheme,
    request: Request,
    body: bytes,
    key_id: str,
    secret: Credential,
    prefixes: Sequence[str] = (),
) -> Explanation:
    wire = scheme._format
    wire.algorithm_for(secret)
    request = request.but(body=body if wire.parses_body else b"")
    try:
        request.check_target()
        credentials = wire.parse(request)
        if not credentials.signatures:
            raise Refusal("missing_auth", "The request has a bearer key and no signature.")
        case = _Case(scheme, request, credentials, body, secret)
    except Refusal as refusal:
        cause = f" ({refusal.cause})" if refusal.cause else ""
        return Explanation(mistake="malformed", message=refusal.message + cause)

    canonical, found = _visible(case.canonical, wire.marks_body), case.mistakes(key_id, prefixes)
    if found is None:
        message = case.problem or (
            f"No usual mistake gives this signature. Check the "
            f"{'secret' if isinstance(secret, str) else 'key pair'}, and compare what the client "
            "signs with what the server does."
        )
        return Explanation(mistake="unknown", message=message, canonical=canonical)
    in_seconds = isinstance(scheme, Scheme) and scheme.timestamp_format == "unix"
    if in_seconds and (credentials.timestamp or 0) > 1e11:
        found.append(("timestamp_milliseconds", ("in the header",)))
    if not found:
        return Explanation(mistake=None, message="The signature is correct.", canonical=canonical)
    message = " ".join(_MESSAGES[name].format(*details) for name, details in found)
    return Explanation(mistake=found[0][0], message=message, canonical=canonical)


class _Case:
    def __init__(
        self,
        scheme: BaseScheme,
        request: Request,
        credentials: UnverifiedCredentials,
        body: bytes,
        secret: Credential,
    ) -> None:
        self._scheme = scheme
        self._wire = wire = scheme._format
        self._request = request
        self._credentials = credentials
        self._secret = secret
        self._key = wire.key_bytes(secret) if isinstance(secret, str) else b""
        received = BytesBody(body, credentials.body_algorithm)
        signed = b"".join(wire.signed_body(request, received).chunks())
        self._body = BytesBody(signed, credentials.body_algorithm)
        self.canonical = wire.canonical(request, credentials, self._body)
        self._verifies, self.problem = False, ""
        try:
            self._verifies = wire.verify(request, credentials, received, [secret]) is not None
        except Refusal as refusal:
            self.problem = refusal.message + (f" ({refusal.cause})" if refusal.cause else "")

    def mistakes(
        self, key_id: str, prefixes: Sequence[str]
    ) -> list[tuple[str, tuple[str, ...]]] | None:
        """Each with the details for its message. None if no usual mistake fits."""
        if self._verifies:
            return []
        received = {
            name: [raw for one in self._credentials.signatures if (raw := _decoded(decode, one))]
            for name, (_, decode) in sorted(ENCODINGS.items())
        }
        for guess in self._guesses(key_id, prefixes):
            if not (encodings := self._encodings_that_match(guess, received)):
                continue
            found = [(guess.mistake, guess.details)] if guess.mistake else []
            if self._wire.encoding not in encodings:
                found.append(("signature_encoding", (encodings[0], self._wire.encoding)))
            if not found:
                self.problem = self.problem or (
                    "One signature is right, but the request fails as a whole: another signed "
                    "item in it does not match, or the signature is labelled as another kind."
                )
            return found or None
        return None

    def _encodings_that_match(self, guess: _Guess, received: dict[str, list[bytes]]) -> list[str]:
        wire, credentials = self._wire, self._credentials
        if not isinstance(self._secret, str):
            signed = wire.public_key_signed(self._secret, guess.message, credentials, guess.body)
            return [wire.encoding] if signed else []
        message = guess.message
        if guess.mistake == "other_scheme" and not wire.marks_body:
            message = message.replace(BODY_MARK, guess.body.data, 1)
        with suppress(Refusal):
            macs = [
                wire.mac(guess.key, algorithm, message, credentials, guess.body)
                for algorithm in credentials.algorithms or wire.algorithms
                if algorithm in HASHES
            ]
            return [
                name
                for name, signatures in received.items()
                if any(hmac.compare_digest(*pair) for pair in product(macs, signatures))
            ]
        return []

    def _guesses(self, key_id: str, prefixes: Sequence[str]) -> Iterator[_Guess]:
        yield from self._with("")
        yield from self._bodies()
        if self.problem:
            return
        yield from self._queries()
        yield from self._paths(prefixes)
        yield from self._with("lowercase_method", method=self._request.method.lower())
        yield from self._with("idempotency_key_not_signed", fields={"idempotency_key": b""})
        if isinstance(self._secret, str):
            yield from self._secrets(key_id, self._secret)
            yield from self._other_recipes()
        # Checking a public-key signature costs as much as a hundred MACs.
        yield from islice(self._lines(), None if isinstance(self._secret, str) else 32)
        if isinstance(self._secret, str):
            yield from self._milliseconds()

    def _with(
        self,
        mistake: str,
        *details: str,
        scheme: BaseScheme | None = None,
        body: bytes | None = None,
        fields: dict[str, bytes] | None = None,
        key: bytes | None = None,
        **parts: Any,
    ) -> Iterator[_Guess]:
        """What the server's own canonicaliser makes of the request with one thing changed."""
        wire, request = (scheme or self._scheme)._format, self._request.but(**parts)
        credentials = dataclasses.replace(
            self._credentials, fields=self._credentials.fields | (fields or {})
        )
        content = self._body if body is None else BytesBody(body, credentials.body_algorithm)
        with suppress(Refusal):
            wire.check_content(credentials, content)
            for message in wire.canonical_forms(request, credentials, content):
                yield _Guess(mistake, message, key or self._key, content, details)

    def _bodies(self) -> Iterator[_Guess]:
        data = self._body.data
        if not data:
            return
        yield from self._with("empty_body", body=b"")
        unix = data.replace(b"\r\n", b"\n")
        for other in (
            data.rstrip(),
            data + b"\n",
            unix,
            unix.rstrip(),
            unix.replace(b"\n", b"\r\n"),
        ):
            yield from self._with("body_whitespace", body=other)
        with suppress(ValueError, RecursionError):
            for text in _serializations(data):
                yield from self._with("json_reserialized", body=text)
                yield from self._with("json_reserialized", body=text + b"\n")

    def _queries(self) -> Iterator[_Guess]:
        query, scheme = self._request.query, self._scheme
        if not query:
            return
        rule = scheme.query if isinstance(scheme, Scheme) else "as_sent"
        verbatim = _changed(scheme, query="as_sent") if isinstance(scheme, Scheme) else scheme
        yield from self._with("query_not_signed", query=b"")
        if rule == "unsigned":
            yield from self._with("query_signed", scheme=verbatim)
            return
        in_order = next(iter(QUERY_RULES["sorted"](query)))
        if rule != "as_sent" and in_order != query:
            yield from self._with("query_unsorted", scheme=verbatim)
        if rule == "as_sent":
            yield from self._with("query_sorted", query=in_order)
        for order in (query, in_order):
            pairs = parse_qsl(order.decode(), keep_blank_values=True)
            spellings = [
                order,
                unquote_to_bytes(order),
                unquote_to_bytes(order.replace(b"+", b" ")),
            ]
            spellings += [urlencode(pairs).encode(), urlencode(pairs, quote_via=quote).encode()]
            for spelling in spellings:
                yield from self._with("query_reencoded", scheme=verbatim, query=spelling)

    def _paths(self, prefixes: Sequence[str]) -> Iterator[_Guess]:
        path = self._request.path
        segments = path.split(b"/")
        host = self._request.headers.get(b"host", b"")[:256]
        longer = [prefix.rstrip("/").encode() + path for prefix in (*prefixes, *_COMMON_PREFIXES)]
        shorter = [b"/" + b"/".join(segments[cut:]) for cut in range(2, min(len(segments), 6))]
        for other in (*longer, *shorter):
            yield from self._with("path_prefix", _visible(other), path=other)
        urls = [b"https://" + host + path, b"http://" + host + path]
        for other in (path + b"/", path.rstrip(b"/"), path[1:], unquote_to_bytes(path), *urls):
            yield from self._with("path_spelling", _visible(other), path=other)

    def _secrets(self, key_id: str, secret: str) -> Iterator[_Guess]:
        yield from self._with("key_id_as_secret", key=key_id.encode())
        padded = [secret + "\n", secret + "\r\n", secret + "\r", secret + " ", secret + "\t"]
        for other in (*padded, " " + secret, f" {secret} ", secret.strip()):
            with suppress(ConfigurationError):
                yield from self._with(
                    "secret_whitespace", key=self._scheme._format.key_bytes(other)
                )
        as_text = f"as text, not {self._scheme.secret_encoding}-decoded"
        yield from self._with("secret_encoding", as_text, key=secret.encode())
        bare = secret.removeprefix(self._scheme.secret_prefix).encode()
        yield from self._with("secret_encoding", "without its prefix", key=bare)
        for name in ("hex", "base64"):
            if raw := _decoded(ENCODINGS[name].decode, bare):
                yield from self._with(
                    "secret_encoding", f"decoded from {name}, not as text", key=raw
                )

    def _other_recipes(self) -> Iterator[_Guess]:
        if not isinstance(self._scheme, Scheme):
            return
        body = BytesBody(self._body.data, "sha256")
        for name in _RECIPES:
            credentials = dataclasses.replace(
                self._credentials, fields=dict(self._credentials.fields)
            )
            credentials.fields["body"] = BODY_MARK
            for message in preset(name)._format.canonical_forms(self._request, credentials, body):
                yield _Guess("other_scheme", message, self._key, body, (name,))

    def _lines(self) -> Iterator[_Guess]:
        canonical, separator = self.canonical, self._scheme._format.separator
        yield _Guess("trailing_newline", canonical + b"\n", self._key, self._body)
        yield _Guess("crlf", canonical.replace(b"\n", b"\r\n"), self._key, self._body)
        yield _Guess("literal_newline", canonical.replace(b"\n", b"\\n"), self._key, self._body)
        lines = canonical.split(separator) if separator else []
        for order in _orders(len(lines)) if self._is_small() or len(lines) <= 3 else ():
            message = separator.join(lines[index] for index in order)
            numbers = ", ".join(str(index + 1) for index in order)
            yield _Guess("line_order", message, self._key, self._body, (numbers,))

    def _milliseconds(self) -> Iterator[_Guess]:
        seconds = self._credentials.fields["timestamp"]
        if seconds.isdigit() and self._is_small():
            for fraction in range(1000):
                message = self.canonical.replace(seconds, b"%b%03d" % (seconds, fraction), 1)
                details = ("in the signed string",)
                yield _Guess("timestamp_milliseconds", message, self._key, self._body, details)

    def _is_small(self) -> bool:
        """Whether a thousand more MACs are cheap."""
        body_size = self._body.size if self._scheme._format.signs_raw_body else 0
        return len(self.canonical) + body_size <= _MAX_GUESSED_BYTES


@lru_cache(maxsize=64)
def _changed(scheme: Scheme, query: str) -> BaseScheme:
    with suppress(ConfigurationError):  # A recipe with no place for the query.
        return scheme.replace(query=query)
    return scheme


def _serializations(data: bytes) -> Iterator[bytes]:
    value = json.loads(data)
    layouts: list[dict[str, Any]] = [{}, {"separators": (",", ":")}]
    # Indenting costs the depth times the size.
    depths = accumulate((byte in b"[{") - (byte in b"]}") for byte in data)
    if max(depths) <= _MAX_INDENTED_DEPTH:
        layouts += [{"indent": 2}, {"indent": 4}]
    for layout, sort, escape in product(layouts, (False, True), (False, True)):
        yield json.dumps(value, sort_keys=sort, ensure_ascii=escape, **layout).encode(
            errors="replace"
        )


def _orders(count: int) -> Iterator[Sequence[int]]:
    if count <= _MAX_PERMUTED_LINES:
        yield from permutations(range(count))
    elif count <= _MAX_SWAPPED_LINES:
        for low, high in combinations(range(count), 2):
            before, between, after = range(low), range(low + 1, high), range(high + 1, count)
            yield [*before, high, *between, low, *after]
            yield [*before, high, low, *between, *after]
            yield [*before, *between, high, low, *after]


def _decoded(decode: Any, text: bytes) -> bytes:
    try:
        return bytes(decode(text))
    except ValueError:
        return b""


def _visible(text: bytes, marks_body: bool = False) -> str:
    escaped = [
        part.decode("latin-1").encode("unicode_escape").decode() for part in text.split(b"\n")
    ]
    shown = "\\n\n".join(escaped)
    return shown.replace("\\x00", "<the body>") if marks_body else shown
