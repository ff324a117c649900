"""Test clients that sign."""

from collections.abc import AsyncGenerator, AsyncIterator, Generator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from urllib.parse import urljoin

from starlette import testclient
from starlette.types import ASGIApp

from signgate.asgi.lifespan import started
from signgate.keys.key import Key
from signgate.schemes.common.message import Request
from signgate.schemes.presets.loading import SchemeLike
from signgate.signer import MAX_REDIRECTS, Signer, redirected, sign_httpx
from signgate.testing.gates import gates_in_memory
from signgate.testing.samples import Clock
from signgate.testing.signers import Signers, ignore_repeat


class SigningClient(testclient.TestClient):
    """Starlette's TestClient, signing each request and WebSocket handshake."""

    def __init__(self, app: ASGIApp, *, signer: Signer, **client_options: Any) -> None:
        super().__init__(app, **client_options)
        self.signer = signer
        on_httpx2 = any(base.__module__.startswith("httpx2") for base in type(self).__mro__)
        self._package = "httpx2" if on_httpx2 else "httpx"
        self.auth = getattr(signer, f"{self._package}_auth")()

    def websocket_connect(self, url: str, *args: Any, **options: Any) -> Any:
        # Starlette's own ignores `base_url`, whose host a signature may cover.
        base = str(self.base_url).replace("http", "ws", 1)
        return super().websocket_connect(urljoin(base, url), *args, **options)


@contextmanager
def signing_client(
    app: ASGIApp,
    *,
    scopes: Sequence[str] = (),
    key: Key | None = None,
    scheme: SchemeLike | None = None,
    on_behalf_of: str | None = None,
    clock: Clock | None = None,
    app_keys: bool = False,
    **client_options: Any,
) -> Iterator[SigningClient]:
    """A client for an app as it is configured for production, with no store to start.

    Inside the block, each SignatureMiddleware and SignedRouter uses an empty store in memory, and
    every check still runs. Each request is signed under its route's scheme, unless `scheme` or the
    key names one. The key is a throw-away, unless `app_keys` keeps those in the app's code.
    """
    with gates_in_memory(app, clock, app_keys) as gates:
        signers = Signers(app, gates, scopes, key, scheme, on_behalf_of)
        options = {"base_url": f"http://{signers.host}"} | client_options
        with SigningClient(app, signer=signers.usual, **options) as client:
            portal: Any = client.portal
            portal.call(signers.start)
            signers.on_repeat = partial(portal.call, signers.forget_spent_requests)
            root_path, sets_host = options.get("root_path", ""), "base_url" not in client_options
            client.auth = _auth(client._package, signers, root_path, sets_host, portal.call)
            try:
                yield client
            finally:
                signers.on_repeat = ignore_repeat
                client.auth = getattr(signers.usual, f"{client._package}_auth")()


@asynccontextmanager
async def async_signing_client(
    app: ASGIApp,
    *,
    scopes: Sequence[str] = (),
    key: Key | None = None,
    scheme: SchemeLike | None = None,
    on_behalf_of: str | None = None,
    clock: Clock | None = None,
    app_keys: bool = False,
    client: tuple[str, int] = ("testclient", 50000),
    root_path: str = "",
    raise_server_exceptions: bool = True,
    **client_options: Any,
) -> AsyncIterator[Any]:
    """`signing_client` for async tests: an `AsyncClient` of httpx2, or else of httpx.

    The app runs on the test's own event loop, between its start-up and its shutdown.
    """
    package = "httpx2" if find_spec("httpx2") else "httpx"
    http = import_module(package)
    repeats: list[bool] = []

    async def before_sending(_request: object) -> None:
        if repeats:
            await signers.forget_spent_requests(any(repeats))
            repeats.clear()

    with gates_in_memory(app, clock, app_keys) as gates:
        signers = Signers(app, gates, scopes, key, scheme, on_behalf_of)
        async with started(app) as running:
            await signers.start()
            signers.on_repeat = repeats.append
            transport = http.ASGITransport(running, raise_server_exceptions, root_path, client)
            options = {"base_url": f"http://{signers.host}", "follow_redirects": True}
            options |= client_options
            auth = _auth(package, signers, root_path, "base_url" not in client_options)
            async with http.AsyncClient(transport=transport, auth=auth, **options) as session:
                session.event_hooks["request"].append(before_sending)
                yield session


def _auth(package: str, signers: Signers, root_path: str, sets_host: bool, call: Any = None) -> Any:
    """Signs each hop anew, under its own route's scheme. `call` runs a coroutine function."""

    async def choose(request: Any) -> Signer | None:
        url, lines = request.url, [(name.lower(), value) for name, value in request.headers.raw]
        scope = {"type": "websocket"} if url.scheme in ("ws", "wss") else {"method": request.method}
        scope = {"type": "http", "path": url.path, "root_path": root_path, "headers": lines} | scope
        path = url.raw_path.partition(b"?")[0]
        plain = Request(request.method, path, url.query, lines, body=request.content)
        return await signers.choose(plain, scope)

    def sign(signer: Signer | None, request: Any) -> Any:
        hosts = signer._scheme.authorities if signer and sets_host else ()
        if hosts and request.headers["host"] == signers.host and signers.host not in hosts:
            request.headers["host"] = hosts[0]
        return sign_httpx(signer, request) if signer else request

    def sync_auth_flow(_auth: Any, request: Any) -> Generator[Any, Any, None]:
        for _ in range(MAX_REDIRECTS):
            request.read()
            request = sign(call(choose, request), request)
            if (request := redirected(request, (yield request))) is None:
                return

    async def async_auth_flow(_auth: Any, request: Any) -> AsyncGenerator[Any, Any]:
        for _ in range(MAX_REDIRECTS):
            await request.aread()
            request = sign(await choose(request), request)
            if (request := redirected(request, (yield request))) is None:
                return

    flows = {"sync_auth_flow": sync_auth_flow, "async_auth_flow": async_auth_flow}
    return type("SigngateAuth", (import_module(package).Auth,), flows)()
