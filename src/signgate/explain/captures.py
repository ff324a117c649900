"""Reads a request that someone has pasted: raw HTTP/1.1, or a curl command."""

import codecs
import re
import shlex
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from signgate.errors import ConfigurationError
from signgate.helpers.textfiles import decode_text, detect_encoding
from signgate.schemes.message import Request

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
_USED = ("-X", "--request", "-H", "--header", "--url", *_DATA)
_SKIPPED_WITH_VALUE = frozenset(
    "-o --output -A --user-agent -b --cookie -c --cookie-jar -e --referer -u --user -m --max-time "  # noqa: SIM905
    "-w --write-out -x --proxy -D --dump-header -E --cert --key --cacert --connect-timeout --retry "
    "--resolve --connect-to --max-redirs".split()
)
# Quoted spans come first, so that `$'` or a continuation inside one is left alone.
_SHELL_PIECE = re.compile(
    r"""\$'((?:[^'\\]|\\.)*)'|'[^']*'|"(?:[^"\\]|\\.)*"|([\\^`])[ \t]*\n|\\.""", re.S
)
_ANSI_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{1,2}|u[0-9a-fA-F]{4}|[0-7]{1,3}|.)", re.S)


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
    if command := re.match(rb"(?:\$\s+)?curl(?:\.exe)?\s", data):
        return _from_curl(data[command.end() :].decode(errors="surrogateescape"), read_file)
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
    words = iter(_split_words(command))
    for word in words:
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
        elif option in _DATA:
            implied_type = _JSON if option == "--json" else implied_type or _FORM
            data.append(_curl_data(option, value or "", read_file))
        elif option == "--get":
            as_query = True
        elif option == "--url" or not (url or word.startswith("-")):
            url = value or word
    if not url:
        raise ConfigurationError("the curl command has no URL")
    target, body = _bytes(url if "://" in url else f"http://{url}"), b"&".join(data)
    if as_query and body:
        target, body = target + (b"&" if b"?" in target else b"?") + body, b""
    elif implied_type and b"content-type" not in dict(headers):
        headers.append((b"content-type", implied_type))
    return Capture(_request(method or ("POST" if body else "GET"), target, headers), [body])


def _split_words(command: str) -> list[str]:
    def plain(match: re.Match[str]) -> str:
        if match[2]:
            return " "
        return match[0] if match[1] is None else shlex.quote(_ANSI_ESCAPE.sub(_unescape, match[1]))

    try:
        return shlex.split(_SHELL_PIECE.sub(plain, command.replace("\r\n", "\n")))
    except ValueError:
        raise ConfigurationError("the curl command has a quote that is never closed") from None


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    if code[0] == "u" and len(code) == 5:
        return chr(int(code[1:], 16))
    if code[0] in "01234567" or (code[0] == "x" and len(code) > 1):
        number = int(code[1:], 16) if code[0] == "x" else int(code, 8)
        return bytes([number & 0xFF]).decode(errors="surrogateescape")
    return {"n": "\n", "r": "\r", "t": "\t"}.get(code, code if code in "\\'\"" else match[0])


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
    return Request(method.upper(), path, query, headers, parts.scheme or "http")
