"""Reads a request that someone has pasted: raw HTTP/1.1, or a curl command."""

import codecs
import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from signgate.errors import ConfigurationError
from signgate.explain.quoting import LOST_CHARACTER, has_caret_quoting, split_words
from signgate.helpers.textfiles import decode_text, detect_encoding
from signgate.schemes.common.message import Request

_REQUEST_LINE = re.compile(rb"([A-Za-z]+) +(\S+)(?: +HTTP/[\d.]+)?\s*")
_DATA = (
    "-d",
    "--data",
    "--data-ascii",
    "--data-raw",
    "--data-binary",
    "--data-urlencode",
    "--json",
)
_JSON, _FORM = b"application/json", b"application/x-www-form-urlencoded"
_HEADER_OPTIONS = {
    "-A": b"user-agent",
    "--user-agent": b"user-agent",
    "-b": b"cookie",
    "--cookie": b"cookie",
    "-e": b"referer",
    "--referer": b"referer",
}
_USED = ("-X", "--request", "-H", "--header", "--url", *_DATA, *_HEADER_OPTIONS)
_SKIPPED_WITH_VALUE = frozenset(
    "-o --output -c --cookie-jar -u --user -m --max-time -w --write-out -x --proxy -D "  # noqa: SIM905
    "--dump-header -E --cert --key --cacert --connect-timeout --retry --resolve --connect-to "
    "--max-redirs".split()
)
# After a shell's prompt, if that was copied too.
_CURL = re.compile(rb"(?:[$%>]\s+|(?:PS )?[A-Z]:\\[^\n>]*>\s*)?curl(?:\.exe)?\s", re.I)


class Capture(NamedTuple):
    request: Request
    bodies: list[bytes]
    """What the body may have been. Pasting adds a last newline and changes line ends."""


def read_capture(pasted: str | bytes, read_file: Callable[[str], bytes] | None = None) -> Capture:
    """`read_file` serves curl's `@file`. Without it, no file is ever opened."""
    data = pasted.encode(errors="replace") if isinstance(pasted, str) else pasted
    if detect_encoding(data) != "utf-8-sig":
        data = decode_text(data, "the request").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if fenced := re.fullmatch(rb"```\w*\r?\n(.*\n)```\s*", data, re.S):  # From a chat or a ticket.
        data = fenced[1].lstrip()
    if command := _CURL.match(data):
        return _from_curl(data[command.end() :].decode(errors="surrogateescape"), read_file)
    if re.match(rb"\$session = |Invoke-WebRequest |(?:await )?fetch\(", data):
        raise ConfigurationError('this is PowerShell or JavaScript; use "Copy as cURL" instead')
    return _from_http(data)


def _from_http(data: bytes) -> Capture:
    head, *rest = re.split(rb"\r?\n[ \t]*\r?\n|\r\r", data, maxsplit=1)
    first, *lines = head.splitlines() or [b""]
    match = _REQUEST_LINE.fullmatch(first)
    if match is None:
        raise ConfigurationError(
            "line 1: expected a request line, like POST /orders HTTP/1.1, or a curl command"
        )
    headers = [
        _header(line, f"line {number}") for number, line in enumerate(lines, 2) if line.strip()
    ]
    request = _request(match[1].decode(), match[2], headers)
    body = rest[0] if rest else b""
    if request.headers.get(b"transfer-encoding", b"").lower() == b"chunked":
        body = _dechunk(body)
    unix = body.replace(b"\r\n", b"\n")
    bodies = [body, unix, body.rstrip(), unix.rstrip()]
    declared = request.headers.get(b"content-length", b"")
    if declared.isdigit() and len(declared) < 12:
        size = int(declared)
        exact = [one[:size] for one in (body, unix) if len(one) >= size and not one[size:].strip()]
        bodies = exact or bodies
    else:
        bodies = [*bodies[2:], *bodies[:2]]
    return Capture(request, list(dict.fromkeys(bodies)))


def _dechunk(data: bytes) -> bytes:
    body = b""
    while (match := re.match(rb"\s*([0-9a-fA-F]{1,8})(?:;[^\n]*)?\r?\n", data)) and int(
        match[1], 16
    ):
        end = match.end() + int(match[1], 16)
        body, data = body + data[match.end() : end], data[end:]
    return body or data


def _from_curl(command: str, read_file: Callable[[str], bytes] | None) -> Capture:
    method, url, as_query, implied_type = "", "", False, b""
    headers: list[tuple[bytes, bytes]] = []
    data: list[bytes] = []
    words = iter(split_words(command))
    for word in words:
        if word in ("|", "&", "&&", ";"):
            if next(words, "").removesuffix(".exe") == "curl":
                raise ConfigurationError("there are several curl commands; paste one")
            break
        option, value = word, None
        # Short options bundle, and the last may have its value attached: -sSXPOST.
        if bundle := re.fullmatch(r"-[sSvikLfgG#N46]*([A-Za-z])(.*)", word, re.S):
            option, value = f"-{bundle[1]}", bundle[2] or None
            as_query = as_query or "G" in word[: bundle.end(1)]
        if option in ("-F", "--form", "-T", "--upload-file"):
            raise ConfigurationError(f"curl {option} builds its own body; paste the raw request")
        if value is None and (option in _USED or option in _SKIPPED_WITH_VALUE):
            value = next(words, "")
        if option in ("-X", "--request"):
            method = value or ""
        elif option in ("-H", "--header"):
            line = re.sub(r"^([^:]*);$", r"\1:", value or "")  # `Name;` is an empty header.
            headers.append(_header(_bytes(line), "a curl -H"))
        elif option in _HEADER_OPTIONS:
            headers.append((_HEADER_OPTIONS[option], _bytes(value or "")))
        elif option in ("-I", "--head"):
            method = method or "HEAD"
        elif option in _DATA:
            implied_type = _JSON if option == "--json" else implied_type or _FORM
            data.append(_curl_data(option, value or "", read_file))
        elif option == "--get":
            as_query = True
        elif option == "--url" or not (url or word.startswith("-")):
            url = value or word
    if not url:
        raise ConfigurationError("the curl command has no URL")
    url = re.sub(r"\\([][{}])", r"\1", url)  # Escaped, or curl would take them for a range.
    target, body = _bytes(url if "://" in url else f"http://{url}"), b"&".join(data)
    if as_query and body:
        target, body = target + (b"&" if b"?" in target else b"?") + body, b""
    elif implied_type and b"content-type" not in dict(headers):
        headers.append((b"content-type", implied_type))
    request = _request(method or ("POST" if body else "GET"), target, headers)
    return Capture(request, _bodies_before_copying(body, command))


def _bodies_before_copying(body: bytes, command: str) -> list[bytes]:
    """What the browser may have sent, where its "Copy as cURL" does not keep every byte."""
    bodies = [body]
    if has_caret_quoting(command):
        if LOST_CHARACTER.encode() in body:
            raise ConfigurationError(
                "the browser left the body's characters outside ASCII out of this command; "
                'use "Copy as cURL (bash)" instead'
            )
        bodies.append(body.replace(b"\n", b"\r\n"))
    elif "\\x" in command:
        # Firefox writes é as \xe9, though it sent UTF-8.
        text = body.decode(errors="surrogateescape")
        bodies.append(re.sub("[\udc80-\udcff]", lambda one: chr(ord(one[0]) & 0xFF), text).encode())
    return list(dict.fromkeys(bodies))


def _curl_data(option: str, value: str, read_file: Callable[[str], bytes] | None) -> bytes:
    if option == "--data-urlencode":
        name, _, content = value.partition("=") if "=" in value else ("", "", value)
        encoded = quote(_bytes(content), safe="").replace("%20", "+")
        return _bytes(f"{name}={encoded}" if name else encoded)
    if option == "--data-raw" or not value.startswith("@"):
        return _bytes(value)
    if read_file is None:
        raise ConfigurationError(
            "the curl command reads its body from a file; paste the body instead"
        )
    from_file = read_file(value[1:])
    return (
        from_file if option in ("--data-binary", "--json") else from_file.translate(None, b"\r\n")
    )


def _bytes(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raise ConfigurationError("the curl command is not valid Unicode") from None


def _header(line: bytes, where: str) -> tuple[bytes, bytes]:
    name, colon, value = line.partition(b":")
    if not colon or not re.fullmatch(rb"[\w!#$%&'*+.^`|~-]+", name.strip()):
        raise ConfigurationError(
            f"{where}: expected a header, like Name: value. An empty line must come before the body"
        )
    return name.strip().lower(), value.strip()


def _request(method: str, target: bytes, headers: list[tuple[bytes, bytes]]) -> Request:
    text = target.decode("latin-1")
    try:
        parts = urlsplit("//" + text if text.startswith("/") else text)
    except ValueError:
        raise ConfigurationError("the request's URL is malformed") from None
    if not (method.isascii() and method.isalpha()):
        raise ConfigurationError("the request's method is malformed")
    if parts.netloc and b"host" not in dict(headers):
        headers.append((b"host", parts.netloc.rpartition("@")[2].encode("latin-1")))
    path, query = (parts.path or "/").encode("latin-1"), parts.query.encode("latin-1")
    upgrade = dict(headers).get(b"upgrade", b"").lower()
    is_socket = parts.scheme in ("ws", "wss") or upgrade == b"websocket"
    url_scheme = "https" if parts.scheme in ("https", "wss") else "http"
    return Request(method.upper(), path, query, headers, url_scheme, is_socket=is_socket)
