"""Helpers for testing an app that signgate protects."""

import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple
from urllib.parse import urljoin

from starlette import testclient
from starlette.middleware import Middleware
from starlette.types import ASGIApp

from signgate.asgi.lifespan import started
from signgate.context import AuthContext
from signgate.errors import ConfigurationError, unknown_choice
from signgate.gate.checks import Gate
from signgate.key_manager import KeyManager
from signgate.keys.asymmetric import generate_private_key
from signgate.keys.key import Key
from signgate.middleware import SignatureMiddleware
from signgate.schemes.loading import SchemeLike, resolve_scheme
from signgate.settings import Options, settings_from
from signgate.signer import SignedRequest, Signer
from signgate.stores.sqlite.store import SqliteStore

__all__ = [
    "Clock",
    "SigningClient",
    "async_signing_client",
    "make_context",
    "make_key",
    "signing_client",
]


class Clock:
    """A clock that moves only when told to. Pass it wherever `clock=` is taken."""

    def __init__(self, now: float | None = None) -> None:
        self.now = float(int(time.time())) if now is None else now

    def __call__(self) -> float:
        return self.now

    def advance(self, seconds: float) -> None:
        self.now += seconds


def make_key(**fields: Any) -> Key:
    """A throw-away key for the account `acc_test`. `fields` are those of `Key`."""
    defaults = {"id": f"key_{secrets.token_hex(8)}", "secret": secrets.token_hex(32)}
    return Key(**{**defaults, "account_id": "acc_test", **fields})


def make_context(**fields: Any) -> AuthContext:
    """For `app.dependency_overrides[get_auth] = lambda: make_context(scopes=["write"])`."""
    account = fields.get("account_id", "acc_test")
    defaults = {
        "key_id": "key_test",
        "account_id": account,
        "key_account_id": account,
        "scheme": "test",
        "signature_verified": True,
        "request_id": "req_test",
    }
    scopes = make_key(scopes=fields.get("scopes", ())).scopes
    return AuthContext(**{**defaults, **fields, "scopes": scopes})


class SigningClient(testclient.TestClient):
    """Starlette's TestClient, signing each request and WebSocket handshake."""

    def __init__(self, app: ASGIApp, *, signer: Signer, **client_options: Any) -> None:
        super().__init__(app, **client_options)
        self.signer = signer
        on_httpx2 = any(base.__module__.startswith("httpx2") for base in type(self).__mro__)
        self.auth = signer.httpx2_auth() if on_httpx2 else signer.httpx_auth()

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
    **client_options: Any,
) -> Iterator[SigningClient]:
    """A client for an app as it is configured for production, with no store to start.

    Inside the block, each of the app's SignatureMiddleware uses an empty store in memory that
    holds one throw-away key. Every check still runs. `scheme` picks one of several.
    """
    with _rigged(app, scopes, key, scheme, on_behalf_of, clock) as rig:
        client_options.setdefault("base_url", rig.base_url)
        with SigningClient(app, signer=rig.signer, **client_options) as client:
            portal: Any = client.portal
            portal.call(rig.add_key)
            rig.signer.on_repeat = lambda: portal.call(rig.forget_spent_requests)
            try:
                yield client
            finally:
                rig.signer.on_repeat = lambda: None


@asynccontextmanager
async def async_signing_client(
    app: ASGIApp,
    *,
    scopes: Sequence[str] = (),
    key: Key | None = None,
    scheme: SchemeLike | None = None,
    on_behalf_of: str | None = None,
    clock: Clock | None = None,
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
    repeats: list[None] = []

    async def before_sending(_request: object) -> None:
        if repeats:
            repeats.clear()
            await rig.forget_spent_requests()

    with _rigged(app, scopes, key, scheme, on_behalf_of, clock) as rig:
        async with started(app) as running:
            await rig.add_key()
            rig.signer.on_repeat = lambda: repeats.append(None)
            transport = http.ASGITransport(running, raise_server_exceptions, root_path, client)
            options = {"base_url": rig.base_url, "follow_redirects": True} | client_options
            auth = getattr(rig.signer, f"{package}_auth")()
            async with http.AsyncClient(transport=transport, auth=auth, **options) as session:
                session.event_hooks["request"].append(before_sending)
                yield session


class _Rig(NamedTuple):
    gates: list[Gate]
    key: Key
    signer: "_RepeatingSigner"
    base_url: str

    async def add_key(self) -> None:
        for gate in self.gates:
            await KeyManager._using(gate.backend, "test").add([self.key])

    async def forget_spent_requests(self) -> None:
        for gate in self.gates:
            if isinstance(store := gate.backend.store, SqliteStore):
                await store.forget_spent_requests()


@contextmanager
def _rigged(
    app: ASGIApp,
    scopes: Sequence[str],
    key: Key | None,
    scheme: SchemeLike | None,
    on_behalf_of: str | None,
    clock: Clock | None,
) -> Iterator[_Rig]:
    if key is not None and key.mode != "hmac":
        raise ConfigurationError(
            "key: a bearer key cannot sign, and nor can a public one. Send a token with a "
            "TestClient, or give a SigningClient a Signer with the private key"
        )
    with ExitStack() as stack:
        for layer in _layers(app):
            if getattr(layer, "middleware_stack", True) is None:
                stack.enter_context(_built_without_a_store(layer))
        found = [one for one in _layers(app) if isinstance(one, SignatureMiddleware)]
        if not found:
            raise ConfigurationError("signing_client: this app has no SignatureMiddleware")
        gates = [stack.enter_context(_in_memory(one, clock)) for one in found]
        schemes = {n: one for gate in reversed(gates) for n, one in gate.schemes.by_name.items()}
        if scheme is not None and scheme not in schemes:
            scheme = resolve_scheme(scheme).name
        name = str(scheme or (key and key.scheme) or gates[0].schemes.first.name)
        if name not in schemes:
            raise unknown_choice("scheme", name, schemes)
        chosen = schemes[name].definition
        wire, private = schemes[name].wire, None
        if key is None and not wire.takes_secrets:
            private = generate_private_key(wire.algorithm)
        public = {"secret": "", "public_key": private.public.pem} if private else {}
        key = key or make_key(environment=gates[0].settings.environment, **public)
        key = replace(key, scheme=name, scopes=[*key.scopes, *make_key(scopes=scopes).scopes])
        signer = _RepeatingSigner(
            chosen,
            key_id=key.id,
            secret=key.secret or None,
            private_key=private,
            on_behalf_of=on_behalf_of,
            clock=gates[0].clock,
        )
        host = next(iter(chosen.authorities), "testserver")
        yield _Rig(gates, key, signer, f"http://{host}")


def _layers(app: object) -> Iterator[object]:
    """The app and everything in it, outermost first."""
    seen: dict[int, object] = {}
    waiting = [app]
    while waiting:
        layer = waiting.pop(0)
        if layer is None or id(layer) in seen:
            continue
        seen[id(layer)] = layer
        yield layer
        waiting += [getattr(layer, name, None) for name in ("middleware_stack", "app")]
        waiting += getattr(layer, "routes", None) or []


class _RepeatingSigner(Signer):
    """A test makes like requests within a second, which a scheme with no nonce signs alike."""

    on_repeat: Callable[[], object] = staticmethod(lambda: None)

    @cached_property
    def _made(self) -> set[tuple[object, ...]]:
        return set()

    def sign(
        self, method: str, url: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> dict[str, str]:
        added = super().sign(method, url, body, headers)
        self._note(added)
        return added

    def sign_request(
        self, method: str, url: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> SignedRequest:
        signed = super().sign_request(method, url, body, headers)
        if self._wire.rewrites_request:  # Otherwise it went through `sign`.
            self._note(signed.headers, signed.url, signed.body)
        return signed

    def _note(self, headers: Mapping[str, str], *rest: object) -> None:
        made = (*(value for name, value in headers.items() if name not in self._fixed), *rest)
        if made in self._made:
            self.on_repeat()
        self._made.add(made)


@contextmanager
def _built_without_a_store(app: Any) -> Iterator[None]:
    """Production's store may need a master key that the tests do not have."""
    declared, in_memory = (
        app.user_middleware,
        {"store_url": "memory://", "redis_client": None, "redis_replicas": 0},
    )
    app.user_middleware = [
        Middleware(one.cls, **{**one.kwargs, **in_memory})
        if one.cls is SignatureMiddleware
        else one
        for one in declared
    ]
    try:
        app.middleware_stack = app.build_middleware_stack()
        yield
    finally:
        app.user_middleware, app.middleware_stack = declared, None


@contextmanager
def _in_memory(middleware: SignatureMiddleware, clock: Clock | None) -> Iterator[Gate]:
    if middleware._mistake is not None:
        raise ConfigurationError(middleware._mistake)
    real = middleware._gate
    options = {
        "settings": real.settings,
        "store_url": "memory://",
        "redis_replicas": 0,
        "clock": clock or real.clock,
        "resolve_account": real.resolve_account,
    }
    middleware._gate = Gate(settings_from(options, Options.__annotations__), options)
    try:
        yield middleware._gate
    finally:
        middleware._gate = real
