"""Options, from keywords, the environment, a `.env` file or a secrets folder."""

import json
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from pydantic import BeforeValidator, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from signgate.errors import ConfigurationError, unknown_choice
from signgate.helpers import variables
from signgate.helpers.concealing import concealing
from signgate.helpers.network import Proxies
from signgate.helpers.rates import parse_rate
from signgate.helpers.routes import Pattern
from signgate.keys.key import Key, KeySource
from signgate.keys.sealing import decode_master_key
from signgate.schemes.common.conditions import Expected
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.common.parts import KeyIdPlace
from signgate.schemes.common.policy import Replay, Window
from signgate.schemes.presets.loading import SchemeLike, resolve_scheme

AccountResolver = Callable[[Key, str], Awaitable[str | None] | str | None]
KeyFetcher = Callable[[str], Awaitable[bytes | str] | bytes | str]
KeyFunction = Callable[[str], Awaitable[Key | None] | Key | None]

DEFAULT_STORE_URL = SecretStr("sqlite:///.signgate/signgate.db")
"""Settings hold this very object only if no store was named."""

ROUTE_OPTIONS = (
    "protect",
    "optional",
    "exempt",
    "scheme_routes",
    "unsigned_uploads",
    "require_idempotency_key",
)

_YEAR = 366 * 86400


class StoreOptions(TypedDict, total=False):
    """The keywords that say where keys and state are kept."""

    settings: "Settings"
    store_url: str
    master_key: str | Sequence[str]
    redis_client: Any
    redis_prefix: str
    redis_replicas: int
    redis_fence: bool
    store_timeout: float
    clock: Callable[[], float]


class Options(StoreOptions, total=False):
    """Every keyword of the middleware. See docs/settings.md."""

    scheme: SchemeLike | Sequence[SchemeLike]
    scheme_routes: Mapping[str, SchemeLike | Sequence[SchemeLike]]
    protect: Sequence[str] | Mapping[str, SchemeLike | Sequence[SchemeLike]]
    optional: Sequence[str]
    enforce: bool
    authorities: Sequence[str]
    keys: Iterable[Key] | KeySource | KeyFunction
    key_id_from: str
    handshakes: bool
    expect: Mapping[str, str | int | SecretStr | Sequence[str | int | SecretStr]]
    fetch_key: KeyFetcher
    environment: Literal["live", "test"]
    exempt: Sequence[str]
    allow_preflight: bool
    path_prefix: str
    trusted_proxies: Sequence[str]
    window: float
    replay: Replay
    rate_limit: str
    resolve_account: AccountResolver
    ignore_forbidden_on_behalf_of: bool
    document_on_behalf_of: bool
    unsigned_uploads: Sequence[str]
    max_body_bytes: int
    body_timeout: float
    idempotency: bool
    require_idempotency_key: Sequence[str]
    idempotency_ttl: float
    idempotency_lease: float
    idempotency_max_bytes: int
    seal_responses: bool
    explain_test_keys: bool
    request_log: bool
    request_log_entries: int
    request_log_days: float


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        if value.lstrip().startswith('["') or value.strip() == "[]":
            return json.loads(value)
        return [item.strip() for item in value.replace("\n", ",").split(",") if item.strip()]
    return value if isinstance(value, list | tuple | set | frozenset) else [value]


def _as_routes(value: Any) -> Any:
    """`/webhooks/stripe=stripe,/v1/*=rfc9421|kong`, or a JSON object."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("{"):
        return json.loads(value)
    pairs = [item.rpartition("=") for item in _as_list(value)]
    return {route.strip(): names.replace("|", ",") for route, _, names in pairs}


def _as_mapping(value: Any) -> Any:
    """`a=1,b=2`, or a JSON object."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("{"):
        return json.loads(value)
    pairs = [item.partition("=") for item in _as_list(value)]
    if not all(value for _, _, value in pairs):  # What is left may be a secret, so is not shown.
        raise ValueError("write name=value, or a JSON object")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _as_protected(value: Any) -> Any:
    """A route with no schemes of its own is under the setting `scheme`."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        return json.loads(value)
    if value is None or isinstance(value, Mapping):
        return value
    routes: dict[Any, Any] = {}
    for item in map(str, _as_list(value)):
        routes |= _as_routes(item) if "=" in item else {item: ()}
    return routes


Strings = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_as_list)]
Schemes = Annotated[tuple[Any, ...], NoDecode, BeforeValidator(_as_list)]
Seconds = Annotated[float, Field(ge=0.01, le=_YEAR)]


class Settings(BaseSettings):
    """Each plain option, read from `SIGNGATE_<NAME>`. A keyword wins. See docs/settings.md."""

    model_config = SettingsConfigDict(
        env_prefix=variables.PREFIX,
        env_ignore_empty=True,
        extra="ignore",
        frozen=True,
        hide_input_in_errors=True,
    )

    scheme: Schemes = ()
    scheme_routes: Annotated[dict[str, Schemes], NoDecode, BeforeValidator(_as_routes)] = {}
    protect: Annotated[dict[str, Schemes] | None, NoDecode, BeforeValidator(_as_protected)] = None
    optional: Strings = ()
    enforce: bool = True
    authorities: Strings = ()
    key_id_from: str | None = None
    handshakes: bool | None = None
    expect: Annotated[dict[str, Expected], NoDecode, BeforeValidator(_as_mapping)] = {}
    store_url: SecretStr = DEFAULT_STORE_URL
    master_key: Annotated[tuple[SecretStr, ...], NoDecode, BeforeValidator(_as_list)] = ()
    redis_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{1,64}$")] = "signgate"
    redis_replicas: Annotated[int, Field(ge=0, le=64)] = 0
    redis_fence: bool = True
    store_timeout: Seconds = 1
    environment: Literal["live", "test"] | None = None
    exempt: Strings = ()
    allow_preflight: bool = False
    path_prefix: Annotated[str, Field(pattern=r"^(/[!$-.0->@-~]+)*/?$")] | None = None
    trusted_proxies: Strings = ()
    window: Window | None = None
    replay: Replay | None = None
    rate_limit: str | None = None
    ignore_forbidden_on_behalf_of: bool = False
    document_on_behalf_of: bool = True
    unsigned_uploads: Strings = ()
    max_body_bytes: Annotated[int, Field(ge=0)] = 32 * 2**20
    body_timeout: Seconds = 60
    idempotency: bool = True
    require_idempotency_key: Strings = ()
    idempotency_ttl: Seconds = 86400
    idempotency_lease: Seconds = 30
    idempotency_max_bytes: Annotated[int, Field(ge=0, le=64 * 2**20)] = 2**20
    seal_responses: bool | None = None
    explain_test_keys: bool = False
    request_log: bool = False
    request_log_entries: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    request_log_days: Annotated[float, Field(ge=0.001, le=3660)] = 30

    @concealing
    def __init__(self, **values: Any) -> None:
        for name in values:
            if name not in Settings.model_fields and not name.startswith("_"):
                raise unknown_choice("the setting", name, Settings.model_fields)
        try:
            super().__init__(**variables.sources(values, Settings.model_fields), **values)
        except ValidationError as error:
            raise ConfigurationError("; ".join(map(_describe, error.errors()))) from None

    @field_validator("master_key")
    @classmethod
    def _check_master_keys(cls, keys: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for key in keys:
            decode_master_key(key.get_secret_value())
        return keys

    def model_post_init(self, context: Any, /) -> None:
        if self.protect == {}:
            raise ConfigurationError(
                "protect: is empty, so nothing would be verified. Name the routes to verify, or "
                "leave it out to verify all of them"
            )
        for name in ROUTE_OPTIONS:
            for route in getattr(self, name) or ():
                Pattern(name, route)
        Proxies(self.trusted_proxies)
        if self.rate_limit is not None:
            parse_rate(self.rate_limit)
        if self.key_id_from is not None:
            KeyIdPlace(self.key_id_from)


def settings_from(options: Mapping[str, Any], valid: Iterable[str]) -> Settings:
    """The plain options among the keywords, laid over `settings=` or the environment."""
    names = set(valid)
    for name in options.keys() - names:
        raise unknown_choice("the option", name, names)
    for name in ("clock", "resolve_account", "fetch_key"):
        if options.get(name) is not None and not callable(options[name]):
            raise ConfigurationError(f"{name}: must be a function")
    base = options.get("settings")
    if base is not None and not isinstance(base, Settings):
        raise ConfigurationError("settings: must be a signgate.Settings")
    plain = {n: v for n, v in options.items() if n in Settings.model_fields and v is not None}
    if base is None:
        return Settings(**plain)
    inherited = {name: getattr(base, name) for name in Settings.model_fields}
    return Settings(**inherited | plain) if plain else base


def protected_routes(settings: Settings) -> list[tuple[Pattern, tuple[Any, ...] | None]]:
    """`protect`, and `scheme_routes` as more of it. None stands for the setting `scheme`."""
    protect = settings.protect or {}
    return [
        *((Pattern("scheme_routes", route), own) for route, own in settings.scheme_routes.items()),
        *((Pattern("protect", route), own or None) for route, own in protect.items()),
    ]


def named_schemes(settings: Settings) -> list[BaseScheme]:
    routed = (one for _, own in protected_routes(settings) for one in own or ())
    return [resolve_scheme(one) for one in (*settings.scheme, *routed)]


def clock_from(options: Mapping[str, Any]) -> Callable[[], float]:
    return options.get("clock") or time.time


def variable(name: str) -> str | None:
    """`SIGNGATE_<NAME>` that is no setting, such as `secret`, from wherever settings are read."""
    return variables.variable(name)


def stray_variables() -> list[str]:
    return variables.stray_variables(Settings.model_fields)


def _describe(problem: Mapping[str, Any]) -> str:
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, ConfigurationError):
        return str(cause)
    return f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
