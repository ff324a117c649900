"""Commands for whoever integrates with the API."""

import dataclasses
import http.client
import os
import re
import shlex
import sys
from contextlib import closing
from pathlib import Path
from typing import BinaryIO
from urllib.parse import SplitResult, quote, urlsplit

import click

from signgate.cli.common import (
    echo_json,
    json_option,
    key_file_option,
    one_scheme,
    printable,
    printable_lines,
    rsa_padding_option,
    scheme_option,
    with_backend,
)
from signgate.errors import ConfigurationError
from signgate.explain.answers import claimed_key_id, explain_capture, explain_stored
from signgate.explain.captures import Capture, read_capture
from signgate.keys.asymmetric import RsaPadding
from signgate.keys.key import Key
from signgate.schemes.common.format import wire_format
from signgate.schemes.presets.loading import check_fit
from signgate.settings import Settings, variable
from signgate.signer import Signer

_HEADER = re.compile(r"([A-Za-z0-9!#$%&'*+.^_`|~-]+):\s*([ -~]*)")
_URL_CHARACTERS = "%/:?=&@!$'()*+,;[]"
_TIMEOUT_SECONDS = 60


def _prompt_for_secret() -> str:
    return str(click.prompt("Secret", hide_input=True, err=True))


def _secret() -> str:
    # Never an option: the shell's history and the process list would keep it.
    return variable("secret") or _prompt_for_secret()


def _variable_has_the_secret(capture: Capture, scheme: str | None) -> bool:
    """A SIGNGATE_SECRET kept for `request` must not stop `explain` from using the store."""
    if not (variable("secret") and (scheme or len(Settings().scheme) == 1)):
        return False
    resolved, own_id = one_scheme(scheme), variable("key_id")
    is_for_another_key = own_id and claimed_key_id(capture, resolved) not in (None, own_id)
    return wire_format(resolved).signatures.takes_secrets and not is_for_another_key


@click.command()
@click.argument("file", type=click.File("rb"), default="-")
@scheme_option
@click.option("--prefix", "prefixes", multiple=True, help="A path prefix that a proxy strips.")
@click.option(
    "--ask-secret", is_flag=True, help="Prompt for the secret instead of using the store."
)
@key_file_option("--public-key", "Check against this public key instead of using the store.")
@json_option
def explain(
    file: BinaryIO,
    scheme: str | None,
    prefixes: tuple[str, ...],
    ask_secret: bool,
    public_key: str | bytes | None,
    as_json: bool,
) -> None:
    """Say why a request's signature does not match. FILE holds raw HTTP or a curl command.

    The secret is the stored key's, unless SIGNGATE_SECRET is set, a scheme is named, and
    SIGNGATE_KEY_ID names no other key. Exits 0 only for a correct signature; the clock, the key's
    status and replays are not considered.
    """
    capture = read_capture(file.read(), lambda name: Path(name).read_bytes())
    if ask_secret or public_key or _variable_has_the_secret(capture, scheme):
        resolved = one_scheme(scheme)
        key_id = claimed_key_id(capture, resolved) or "unknown"
        if public_key:
            key = Key(key_id, public_key=public_key)
        elif ask_secret and not os.environ.get("SIGNGATE_SECRET"):
            key = Key(key_id, _prompt_for_secret())
        else:
            key = Key(key_id, _secret())
        check_fit(key, resolved)
        explanation = explain_capture(capture, resolved, key, prefixes)
        if explanation.mistake == "unknown" and not (ask_secret or public_key or as_json):
            click.echo("The secret was taken from SIGNGATE_SECRET, not from the store.", err=True)
    else:
        explanation = with_backend(
            lambda backend: explain_stored(capture, backend, scheme, prefixes)
        )
    if as_json:
        echo_json(dataclasses.asdict(explanation))
    else:
        click.echo(printable_lines(str(explanation)))
    if explanation.mistake:
        raise SystemExit(1)


@click.command()
@click.argument("method")
@click.argument("url")
@scheme_option
@click.option("--key-id", help="Default: SIGNGATE_KEY_ID.")
@key_file_option("--private-key", "Sign with this private key, in place of a secret.")
@rsa_padding_option
@click.option("-d", "--data", help="The body; @FILE reads a file, and @- standard input.")
@click.option("-H", "--header", "header_lines", multiple=True, help='Like "Name: value".')
@click.option("--on-behalf-of", help="The account to act for.")
@click.option("--curl", "as_curl", is_flag=True, help="Print a curl command and send nothing.")
def request(
    method: str,
    url: str,
    scheme: str | None,
    key_id: str | None,
    private_key: str | bytes | None,
    rsa_padding: RsaPadding | None,
    data: str | None,
    header_lines: tuple[str, ...],
    on_behalf_of: str | None,
    as_curl: bool,
) -> None:
    """Send a signed request. The secret comes from SIGNGATE_SECRET or a prompt."""
    if not (method.isascii() and method.isalpha()):
        raise ConfigurationError("METHOD: write it like GET or POST")
    method, parts, body = method.upper(), _parse_url(url), _read_body(data)
    resolved, headers = one_scheme(scheme), dict(map(_parse_header, header_lines))
    wire = wire_format(resolved)
    if "content-type" not in map(str.lower, headers):
        if body.lstrip()[:1] in (b"{", b"["):
            headers["Content-Type"] = "application/json"
        elif body and wire.parses_body:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
    if not (private_key or wire.signatures.takes_secrets):
        raise ConfigurationError(f"{resolved.name} has no shared secrets; pass --private-key")
    signed = Signer(
        resolved,
        key_id=key_id or variable("key_id") or "",
        secret=None if private_key else _secret(),
        private_key=private_key,
        rsa_padding=rsa_padding,
        on_behalf_of=on_behalf_of,
    ).sign_request(method, parts.geturl(), body, headers)
    headers |= signed.headers
    if as_curl:
        unchanged = data if signed.body == body else None
        click.echo(_curl_command(method, signed.url, headers, signed.body, unchanged))
    else:
        _send(method, urlsplit(signed.url), headers, signed.body)


def _parse_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            path, query = (quote(os.fsencode(one), _URL_CHARACTERS) for one in parts[2:4])
            netloc = parts.netloc.rpartition("@")[2].encode("idna").decode()
            return SplitResult(parts.scheme, netloc, path or "/", query, "")
    except ValueError:
        pass
    raise ConfigurationError("URL: write it like https://api.example.com/v1/orders")


def _parse_header(line: str) -> tuple[str, str]:
    match = _HEADER.fullmatch(line)
    if match is None:
        raise ConfigurationError('--header: write it like "Name: value", in ASCII')
    return match[1], match[2].strip()


def _read_body(data: str | None) -> bytes:
    if data == "@-":
        return sys.stdin.buffer.read()
    if data and data.startswith("@"):
        return Path(data[1:]).read_bytes()
    return os.fsencode(data or "")


def _curl_command(
    method: str, url: str, headers: dict[str, str], body: bytes, data: str | None
) -> str:
    # Without these two flags, curl would expand [] and resolve .. after the path was signed.
    verb = "--head" if method == "HEAD" else f"-X {method}"
    lines = [f"curl -sS --globoff --path-as-is {verb} {shlex.quote(url)}"]
    lines += [f"-H {shlex.quote(f'{name}: {value}')}" for name, value in headers.items()]
    if body and "content-type" not in map(str.lower, headers):
        lines.append("-H Content-Type:")  # Or curl would add one that was not signed.
    text = body.decode(errors="surrogateescape")
    if body and text.replace("\n", "").replace("\t", "").isprintable():
        lines.append(f"--data-raw {shlex.quote(text)}")
    elif data and data.startswith("@") and data != "@-":
        lines.append(f"--data-binary {shlex.quote(data)}")
    elif body:
        advice = "pass it as --data @FILE" if data else "send it without --curl"
        raise ConfigurationError(f"--curl: the body is not plain text, so {advice}")
    return " \\\n  ".join(lines)


def _send(method: str, parts: SplitResult, headers: dict[str, str], body: bytes) -> None:
    secure = parts.scheme == "https"
    connect = http.client.HTTPSConnection if secure else http.client.HTTPConnection
    target = f"{parts.path}?{parts.query}" if parts.query else parts.path
    try:
        with closing(connect(parts.netloc, timeout=_TIMEOUT_SECONDS)) as connection:
            connection.request(method, target, body or None, headers)
            response = connection.getresponse()
            content = response.read()
    except (OSError, http.client.HTTPException) as error:
        raise click.ClickException(f"no answer from {parts.netloc}: {printable(error)}") from None
    repeated = " (Idempotent-Replayed)" if response.getheader("Idempotent-Replayed") else ""
    click.echo(f"{response.status} {printable(response.reason)}{repeated}", err=True)
    if sys.stdout.isatty():
        click.echo(printable_lines(content.decode(errors="replace").replace("\r\n", "\n")))
    else:
        click.echo(content, nl=False)
    if response.status >= 400:
        raise SystemExit(1)
