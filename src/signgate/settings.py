"""Options, from keywords, the environment, a `.env` file or a secrets folder."""

import difflib
import json
import os
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict

from dotenv import dotenv_values
from pydantic import BeforeValidator, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from signgate.errors import ConfigurationError, unknown_choice
from signgate.helpers.network import parse_networks
from signgate.helpers.rates import parse_rate
from signgate.helpers.routes import Routes
from signgate.helpers.textfiles import decode_text, detect_encoding
from signgate.keys.key import Key, KeySource
from signgate.keys.sealing import decode_master_key
from signgate.schemes.base import BaseScheme
from signgate.schemes.loading import SchemeLike, resolve_scheme
from signgate.schemes.policy import Replay, Window
from signgate.schemes.presets import PRESET_NAMES, preset

AccountResolver = Callable[[Key, str], Awaitable[str | None] | str | None]

_PREFIX = "SIGNGATE_"
_OTHER_VARIABLES = ("secrets_dir", "key_id", "secret")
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
    authorities: Sequence[str]
    keys: Iterable[Key] | KeySource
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
    unsigned_uploads: Sequence[str]
    max_body_bytes: int
    body_timeout: float
    idempotency: bool
    require_idempotency_key: Sequence[str]
    idempotency_ttl: float
    idempotency_lease: float
    idempotency_max_bytes: int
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
    """`/webhooks/stripe=stripe,/v1/*=vaults|fluxa`, or a JSON object."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("{"):
        return json.loads(value)
    pairs = [item.rpartition("=") for item in _as_list(value)]
    return {route.strip(): names.replace("|", ",") for route, _, names in pairs}


Strings = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_as_list)]
Schemes = Annotated[tuple[Any, ...], NoDecode, BeforeValidator(_as_list)]
Seconds = Annotated[float, Field(ge=0.01, le=_YEAR)]


class Settings(BaseSettings):
    """Each plain option, read from `SIGNGATE_<NAME>`. A keyword wins. See docs/settings.md."""

    model_config = SettingsConfigDict(
        env_prefix=_PREFIX,
        env_ignore_empty=True,
        extra="ignore",
        frozen=True,
        hide_input_in_errors=True,
    )

    scheme: Schemes = ()
    scheme_routes: Annotated[dict[str, Schemes], NoDecode, BeforeValidator(_as_routes)] = {}
    authorities: Strings = ()
    store_url: SecretStr = SecretStr("sqlite:///.signgate/signgate.db")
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
    unsigned_uploads: Strings = ()
    max_body_bytes: Annotated[int, Field(ge=0)] = 32 * 2**20
    body_timeout: Seconds = 60
    idempotency: bool = True
    require_idempotency_key: Strings = ()
    idempotency_ttl: Seconds = 86400
    idempotency_lease: Seconds = 30
    idempotency_max_bytes: Annotated[int, Field(ge=0, le=64 * 2**20)] = 2**20
    explain_test_keys: bool = False
    request_log: bool = False
    request_log_entries: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    request_log_days: Annotated[float, Field(ge=0.001, le=3660)] = 30

    def __init__(self, **values: Any) -> None:
        for name in values:
            if name not in Settings.model_fields and not name.startswith("_"):
                raise unknown_choice("the setting", name, Settings.model_fields)
        try:
            super().__init__(**_sources(values), **values)
        except ValidationError as error:
            raise ConfigurationError("; ".join(map(_describe, error.errors()))) from None

    @field_validator("master_key")
    @classmethod
    def _check_master_keys(cls, keys: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for key in keys:
            decode_master_key(key.get_secret_value())
        return keys

    def model_post_init(self, context: Any, /) -> None:
        for name in ("exempt", "unsigned_uploads", "require_idempotency_key"):
            Routes(name, getattr(self, name))
        parse_networks("trusted_proxies", self.trusted_proxies)
        if self.rate_limit is not None:
            parse_rate(self.rate_limit)


def settings_from(options: Mapping[str, Any], valid: Iterable[str]) -> Settings:
    """The plain options among the keywords, laid over `settings=` or the environment."""
    names = set(valid)
    for name in options.keys() - names:
        raise unknown_choice("the option", name, names)
    for name in ("clock", "resolve_account"):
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


def named_schemes(settings: Settings) -> list[BaseScheme]:
    routed = [one for schemes in settings.scheme_routes.values() for one in schemes]
    return [resolve_scheme(one) for one in (*settings.scheme, *routed)]


def known_schemes(settings: Settings) -> dict[str, BaseScheme]:
    """By name: the presets, and in their place or beside them those that the settings name."""
    return {one.name: one for one in (*map(preset, PRESET_NAMES), *named_schemes(settings))}


def clock_from(options: Mapping[str, Any]) -> Callable[[], float]:
    return options.get("clock") or time.time


def _sources(given: Mapping[str, Any]) -> dict[str, Any]:
    sources: dict[str, Any] = {}
    variables: dict[str, str | None] = {}
    env_file = Path(".env")
    if "_env_file" not in given and env_file.is_file():
        try:
            content = env_file.read_bytes()
        except OSError as error:
            raise ConfigurationError(f"cannot read .env: {error.strerror}") from None
        decode_text(content, ".env")
        sources.update(_env_file=env_file, _env_file_encoding=detect_encoding(content))
        variables.update(dotenv_values(env_file, encoding=sources["_env_file_encoding"]))
    variables.update(os.environ)
    _refuse_misspellings(variables)
    folder = variables.get(f"{_PREFIX}SECRETS_DIR")
    if folder and not os.path.isdir(folder):
        raise ConfigurationError(f"{_PREFIX}SECRETS_DIR: {folder} is not a folder")
    if folder or os.access("/run/secrets", os.R_OK | os.X_OK):
        sources["_secrets_dir"] = folder or "/run/secrets"
    return {name: value for name, value in sources.items() if name not in given}


def _refuse_misspellings(variables: Iterable[str]) -> None:
    # Only near misses: Kubernetes, for one, invents SIGNGATE_PORT for a service of that name.
    known = [*Settings.model_fields, *_OTHER_VARIABLES]
    for variable in variables:
        name = variable[len(_PREFIX) :].lower()
        ours = variable.upper().startswith(_PREFIX)
        if ours and name not in known and difflib.get_close_matches(name, known, 1, 0.8):
            raise unknown_choice("the variable", variable, [_PREFIX + n.upper() for n in known])


def _describe(problem: Mapping[str, Any]) -> str:
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, ConfigurationError):
        return str(cause)
    return f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
