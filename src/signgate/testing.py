"""Helpers for testing an app that signgate protects."""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any
from urllib.parse import urljoin

from starlette import testclient
from starlette.middleware import Middleware
from starlette.types import ASGIApp

from signgate.context import AuthContext
from signgate.errors import ConfigurationError, unknown_choice
from signgate.gate.checks import Gate
from signgate.key_manager import KeyManager
from signgate.keys.key import Key
from signgate.middleware import SignatureMiddleware
from signgate.schemes.loading import SchemeLike, resolve_scheme
from signgate.settings import Options, settings_from
from signgate.signer import Signer
from signgate.stores.sqlite.store import SqliteStore

__all__ = ["Clock", "SigningClient", "make_context", "make_key", "signing_client"]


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
    if key is not None and key.mode != "hmac":
        raise ConfigurationError("key: a bearer key cannot sign. Send its token with a TestClient")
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
        name = str(scheme or (key and key.scheme) or gates[0].schemes.default[0].name)
        if name not in schemes:
            raise unknown_choice("scheme", name, schemes)
        key = key or make_key(environment=gates[0].settings.environment)
        key = replace(key, scheme=name, scopes=[*key.scopes, *make_key(scopes=scopes).scopes])
        signer = _RepeatingSigner(
            schemes[name],
            key_id=key.id,
            secret=key.secret,
            on_behalf_of=on_behalf_of,
            clock=gates[0].clock,
        )
        for authority in getattr(schemes[name], "authorities", ())[:1]:
            client_options.setdefault("base_url", f"http://{authority}")
        client = stack.enter_context(SigningClient(app, signer=signer, **client_options))
        portal: Any = client.portal
        for gate in gates:
            portal.call(KeyManager._using(gate.backend, "test").add, [key])
        stores = [gate.backend.store for gate in gates]
        signer.on_repeat = lambda: [
            portal.call(one.forget_spent_requests) for one in stores if isinstance(one, SqliteStore)
        ]
        stack.callback(stores.clear)
        yield client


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
    def _made(self) -> set[tuple[str, ...]]:
        return set()

    def sign(
        self, method: str, url: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> dict[str, str]:
        added = super().sign(method, url, body, headers)
        made = tuple(value for name, value in added.items() if name not in self._fixed)
        if made in self._made:
            self.on_repeat()
        self._made.add(made)
        return added


@contextmanager
def _built_without_a_store(app: Any) -> Iterator[None]:
    """Production's store may need a master key that the tests do not have."""
    declared, in_memory = app.user_middleware, {"store_url": "memory://", "redis_client": None}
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
    real = middleware._gate
    options = {
        "settings": real.settings,
        "store_url": "memory://",
        "clock": clock or real.clock,
        "resolve_account": real.options.get("resolve_account"),
    }
    middleware._gate = Gate(settings_from(options, Options.__annotations__), options)
    try:
        yield middleware._gate
    finally:
        middleware._gate = real
