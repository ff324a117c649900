"""Signs requests in any scheme, by hand or through httpx, httpx2 or requests."""

import time
import uuid
from collections.abc import Callable, Generator, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from signgate.errors import ConfigurationError, Refusal
from signgate.keys.key import check_key_id
from signgate.schemes.base import wire_format
from signgate.schemes.loading import SchemeLike, resolve_scheme
from signgate.schemes.message import Request

__all__ = ["Signer"]

_MAX_REDIRECTS = 5


class Signer:
    def __init__(
        self,
        scheme: SchemeLike,
        *,
        key_id: str = "",
        secret: str,
        on_behalf_of: str | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Webhook schemes need no `key_id`."""
        self._scheme = resolve_scheme(scheme)
        wire = wire_format(self._scheme)
        if not isinstance(secret, str) or not secret:
            raise ConfigurationError("secret: must be text, and not empty")
        wire.key_bytes(secret)
        if wire.has_key_id and not key_id:
            raise ConfigurationError(f"key_id: is required for the scheme {self._scheme.name}")
        if key_id:
            check_key_id("key_id", key_id)
        if on_behalf_of and "on_behalf_of" not in wire.header_names:
            raise ConfigurationError(f"on_behalf_of: {self._scheme.name} has no such header")
        self._key_id = key_id
        self._secret = secret
        self._clock = clock
        self._fixed = {wire.header_names["on_behalf_of"]: on_behalf_of} if on_behalf_of else {}

    def __repr__(self) -> str:
        return f"Signer({self._scheme.name!r}, key_id={self._key_id!r})"

    def sign(
        self, method: str, url: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> dict[str, str]:
        """The headers to add. Pass the URL, body and other headers exactly as they will be sent."""
        if not isinstance(body, bytes):
            raise ConfigurationError("body: pass the very bytes that you will send")
        parts = urlsplit("//" + url if url.startswith("/") else url)
        given = dict(headers or {})
        present = {name.lower() for name in given}
        added = {name: value for name, value in self._fixed.items() if name.lower() not in present}
        request = Request(
            method.upper(),
            (parts.path or "/").encode(),
            parts.query.encode(),
            [(b"host", parts.netloc.rpartition("@")[2].encode())],
            {"ws": "http", "wss": "https", "": "https"}.get(parts.scheme, parts.scheme),
        ).with_headers(given | added)
        try:
            request.check_target()
            return added | wire_format(self._scheme).sign(
                request,
                body,
                key_id=self._key_id,
                secret=self._secret,
                now=self._clock(),
                nonce=str(uuid.uuid4()),
            )
        except Refusal as refusal:
            raise ConfigurationError(f"cannot sign: {refusal.message}") from None

    def httpx_auth(self) -> Any:
        """For `auth=` in httpx, sync or async."""
        return _httpx_auth(self, "httpx")

    def httpx2_auth(self) -> Any:
        """For `auth=` in httpx2, and so in Starlette's TestClient."""
        return _httpx_auth(self, "httpx2")

    def requests_auth(self) -> Any:
        """For `auth=` in requests."""
        return partial(_authorize_prepared, self)


def _needs_new_signature(urls: Sequence[object], status: int) -> bool:
    """Clients follow a redirect with the old signature.

    It gets a new one only if no hop left the origin: another could choose what we sign.
    """
    return status == 401 and len(urls) > 1 and len({urlsplit(str(url))[:2] for url in urls}) == 1


def _httpx_auth(signer: Signer, package: str) -> Any:
    def auth_flow(_auth: Any, request: Any) -> Generator[Any, Any, None]:
        for _ in range(_MAX_REDIRECTS):
            content = request.read()
            request.headers.update(
                signer.sign(request.method, str(request.url), content, request.headers)
            )
            response = yield request
            urls = [hop.request.url for hop in (*response.history, response)]
            if response.request is request or not _needs_new_signature(urls, response.status_code):
                return
            request = response.request

    members = {"requires_request_body": True, "auth_flow": auth_flow}
    return type("SigngateAuth", (import_module(package).Auth,), members)()


def _authorize_prepared(signer: Signer, prepared: Any) -> Any:
    urls: list[str] = []

    def sign_after_redirect(response: Any, **options: Any) -> Any:
        followed = response.request
        if followed is prepared:
            urls.clear()
        urls.append(followed.url)
        if not _needs_new_signature(urls, response.status_code):
            return response
        response.close()
        return response.connection.send(_sign_prepared(signer, followed.copy()), **options)

    prepared.register_hook("response", sign_after_redirect)
    return _sign_prepared(signer, prepared)


def _sign_prepared(signer: Signer, prepared: Any) -> Any:
    # urllib3 escapes the target once more on its way out.
    prepared.url = import_module("urllib3.util").parse_url(prepared.url).url
    body = prepared.body
    if body is not None:
        # A file or a generator is read now, and replaced, so that what is sent is what was signed.
        whole = body.read() if hasattr(body, "read") else body
        chunks = [whole] if isinstance(whole, str | bytes | bytearray) else whole
        prepared.body = b"".join(one.encode() if isinstance(one, str) else one for one in chunks)
        prepared._body_position = None
        prepared.headers.pop("Transfer-Encoding", None)
        prepared.headers["Content-Length"] = str(len(prepared.body))
    headers = {
        n: v.decode("latin-1") if isinstance(v, bytes) else v for n, v in prepared.headers.items()
    }
    prepared.headers.update(
        signer.sign(prepared.method, prepared.url, prepared.body or b"", headers)
    )
    return prepared
