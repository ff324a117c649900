"""What all schemes share: policy fields, the MAC, and how a refusal is worded."""

import dataclasses
import hashlib
import hmac
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from string import Template
from typing import Annotated, Any, ClassVar, Literal, Self

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.hmac import HMAC
from pydantic import Field, TypeAdapter, ValidationError

from signgate.errors import REASON_STATUS, ConfigurationError, Refusal, unknown_choice
from signgate.frozen import freeze
from signgate.moments import to_iso
from signgate.rates import parse_rate
from signgate.schemes.encodings import ENCODINGS, EncodingName
from signgate.schemes.message import Body, Request, UnverifiedCredentials

Replay = Literal["all", "writes", "off"]
Window = Annotated[float, Field(gt=0, le=86400 * 30)]

# Stands for the raw body in a canonical string, so that a large body is never joined into one.
# No validated header or target can hold this byte.
BODY_MARK = b"\0"

_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)
_PREFIX = re.compile(r"[!-+\--~]{0,64}")
_ALGORITHMS = {"sha256": hashes.SHA256(), "sha384": hashes.SHA384(), "sha512": hashes.SHA512()}
_KEYED_MACS = 4096


@dataclass(frozen=True, kw_only=True)
class BaseScheme(ABC):
    """A wire format. Pure: time, keys and bodies are handed to it. See docs/custom-schemes.md."""

    name: str
    window: Window = 300
    replay: Replay = "writes"
    rate_limit: str = "off"
    admin_scope: str = "platform:admin"
    account_prefix: str = "acc_"
    require_account: bool = False
    key_prefix: str = "key_{environment}_"
    secret_prefix: str = "sk_"
    secret_encoding: Literal["utf8", "base64"] = "utf8"
    codes: Mapping[str, str] = field(default_factory=dict, hash=False)
    statuses: Mapping[str, Annotated[int, Field(ge=400, le=599)]] = field(
        default_factory=dict, hash=False
    )
    upper_case_codes: bool = False
    error_body: str = '{"error": {"code": "$code", "message": "$message"}}'

    _merged_fields: ClassVar[tuple[str, ...]] = ("codes", "statuses")

    def __post_init__(self) -> None:
        for item in dataclasses.fields(self):
            value = _validated(item.name, item.type, getattr(self, item.name))
            object.__setattr__(self, item.name, freeze(value))
        if not _NAME.fullmatch(self.name):
            raise ConfigurationError("name: use up to 64 letters, digits, dots, - and _")
        parse_rate(self.rate_limit)
        for name in ("key_prefix", "secret_prefix"):
            if not _PREFIX.fullmatch(getattr(self, name)):
                raise ConfigurationError(
                    f"{name}: use up to 64 ASCII characters, no space or comma"
                )
        for name in ("codes", "statuses"):
            for reason in getattr(self, name).keys() - REASON_STATUS.keys():
                raise unknown_choice(f"{name}: the reason", reason, REASON_STATUS)
        try:
            json.loads(self._render(Refusal("missing_auth", "text"), "req_0", 0))
        except (KeyError, ValueError):
            raise ConfigurationError(
                'error_body: must be JSON, and may use "$code", "$message", "$request_id", '
                '"$timestamp" and $status'
            ) from None

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some fields changed. `codes` and `statuses` are merged, not replaced."""
        self._check_field_names(changes)
        for name in self._merged_fields:
            if isinstance(changes.get(name), Mapping):
                changes[name] = {**getattr(self, name), **changes[name]}
        return dataclasses.replace(self, **changes)

    @classmethod
    def _check_field_names(cls, given: Iterable[str]) -> None:
        names = [item.name for item in dataclasses.fields(cls)]
        for name in given:
            if name not in names:
                raise unknown_choice("the scheme field", name, names)

    # The rest is shared inside the package, and is not part of the public interface.

    @property
    @abstractmethod
    def _format(self) -> "WireFormat": ...

    def _code(self, reason: str) -> str:
        return self.codes.get(reason) or (reason.upper() if self.upper_case_codes else reason)

    def _status(self, reason: str) -> int:
        return self.statuses.get(reason) or REASON_STATUS[reason]

    def _render(self, refusal: Refusal, request_id: str, now: float) -> bytes:
        return (
            Template(self.error_body)
            .substitute(
                code=json.dumps(self._code(refusal.reason))[1:-1],
                message=json.dumps(refusal.message)[1:-1],
                request_id=request_id,
                status=self._status(refusal.reason),
                timestamp=to_iso(now, "milliseconds") if "timestamp" in self.error_body else "",
            )
            .encode()
        )


class WireFormat(ABC):
    """A scheme, compiled. The verifier, the signer and `explain` all go through this."""

    algorithm = "sha256"
    separator = b"\n"
    signs_raw_body = False
    signs_timestamp = True
    has_key_id = True
    several_signatures = False
    signs_multipart_as_empty = False
    nonce_can_shift = False
    """Whether bytes can move between the nonce and its neighbours under one signature."""
    signed_fields: frozenset[str]
    header_names: Mapping[str, str]
    """For each field that the format has, the header that carries it."""
    required_headers: Mapping[str, str]
    """Each header of a signed request, with a description of its value."""
    challenge: str
    admin_scope: str

    def __init__(self, scheme: BaseScheme, encoding: EncodingName) -> None:
        self.encoding = encoding
        self.decode_signature = ENCODINGS[encoding].decode
        self._secret_prefix = scheme.secret_prefix
        self._secret_is_text = scheme.secret_encoding == "utf8"
        # Keying an HMAC costs more than using it on a short string.
        self._keyed = lru_cache(_KEYED_MACS)(lambda secret: self._start(self.key_bytes(secret)))

    @abstractmethod
    def recognizes(self, request: Request) -> bool:
        """Whether the request carries a signature in this format's header."""

    @abstractmethod
    def parse(self, request: Request) -> UnverifiedCredentials: ...

    @abstractmethod
    def check_content(self, credentials: UnverifiedCredentials, body: Body) -> None:
        """Refuse a body that differs from the hash sent with it."""

    @abstractmethod
    def canonical(self, request: Request, credentials: UnverifiedCredentials, body: Body) -> bytes:
        """The string that is signed."""

    @abstractmethod
    def other_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        """What else an honest client may have signed."""

    def canonical_forms(
        self, request: Request, credentials: UnverifiedCredentials, body: Body
    ) -> Iterator[bytes]:
        yield self.canonical(request, credentials, body)
        yield from self.other_forms(request, credentials, body)

    @abstractmethod
    def sign(
        self, request: Request, body: bytes, *, key_id: str, secret: str, now: float, nonce: str
    ) -> dict[str, str]:
        """The headers to add. Optional ones, such as On-Behalf-Of, are read from the request."""

    def key_bytes(self, secret: str) -> bytes:
        if self._secret_is_text:
            return secret.encode()
        try:
            raw = ENCODINGS["base64"].decode(secret.removeprefix(self._secret_prefix).encode())
        except ValueError:
            raw = b""
        if not raw:
            raise ConfigurationError("secret: this scheme needs a secret in base64")
        return raw

    def mac(self, key: bytes, message: bytes, body: Body) -> bytes:
        return self._finish(self._start(key), message, body)

    def _start(self, key: bytes) -> HMAC:
        return HMAC(key, _ALGORITHMS[self.algorithm])

    def _finish(self, mac: HMAC, message: bytes, body: Body) -> bytes:
        if self.signs_raw_body:
            before, _, message = message.partition(BODY_MARK)
            mac.update(before)
            for chunk in body.chunks():
                mac.update(chunk)
        mac.update(message)
        return mac.finalize()

    def verify(
        self,
        request: Request,
        credentials: UnverifiedCredentials,
        body: Body,
        secrets: Sequence[str],
    ) -> bytes | None:
        """Bytes that identify the signed request, or None if no secret made the signature."""
        self.check_content(credentials, body)
        message = self.canonical(request, credentials, body)
        identity = self._compare(message, credentials.signatures, body, secrets)
        if identity is None:
            for message in self.other_forms(request, credentials, body):
                if identity := self._compare(message, credentials.signatures, body, secrets):
                    break
        return identity

    def _compare(
        self, message: bytes, signatures: Sequence[bytes], body: Body, secrets: Sequence[str]
    ) -> bytes | None:
        for secret in secrets:
            expected = self._finish(self._keyed(secret).copy(), message, body)
            for signature in signatures:
                try:
                    if not hmac.compare_digest(expected, self.decode_signature(signature)):
                        continue
                except ValueError:
                    continue
                if self.several_signatures:
                    # Dropping one signature from the header must not make a new request.
                    content = body.digest if self.signs_raw_body else b""
                    return hashlib.sha256(message + content).digest()
                return expected
        return None


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation)


def _validated(name: str, annotation: Any, value: object) -> Any:
    try:
        return _adapter(annotation).validate_python(value)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join([name, *map(str, first["loc"])])
        problem = "must be a list" if first["type"] == "sequence_str" else first["msg"]
        raise ConfigurationError(f"{where}: {problem}") from None
