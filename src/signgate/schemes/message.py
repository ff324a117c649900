"""A request as a scheme sees it: wire bytes, and the credentials that it claims."""

import hashlib
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

from signgate.errors import Refusal

MAX_HEADER_BYTES = 4096
MAX_TARGET_BYTES = 16384

HASHES: Mapping[str, Callable[..., "hashlib._Hash"]] = {
    "sha1": hashlib.sha1,
    "sha256": hashlib.sha256,
    "sha384": hashlib.sha384,
    "sha512": hashlib.sha512,
}

_is_visible = re.compile(rb"[!-~]*").fullmatch
_is_printable = re.compile(rb"[ -~]*").fullmatch


class Request:
    """Header names are lower case. `body` is set only for a format that parses it."""

    __slots__ = ("body", "header_lines", "headers", "method", "path", "query", "url_scheme")

    def __init__(
        self,
        method: str,
        path: bytes,
        query: bytes,
        header_lines: Sequence[tuple[bytes, bytes]],
        url_scheme: str = "https",
        body: bytes = b"",
    ) -> None:
        self.body = body
        self.method = method
        self.path = path
        self.query = query
        self.header_lines = header_lines
        self.headers = dict(header_lines)
        self.url_scheme = url_scheme

    def with_headers(self, added: Mapping[str, str]) -> Self:
        lines = {name.lower().encode(): value.encode() for name, value in added.items()}
        kept = [line for line in self.header_lines if line[0] not in lines]
        return type(self)(
            self.method, self.path, self.query, [*kept, *lines.items()], self.url_scheme, self.body
        )

    def refuse_repeats(self, names: Container[bytes]) -> None:
        """The app or a proxy might read the copy that was not verified."""
        if len(self.headers) == len(self.header_lines):
            return
        seen = set()
        for name, _ in self.header_lines:
            if name in seen and name in names:
                raise Refusal("missing_auth", f"The {name.decode()} header is sent more than once.")
            seen.add(name)

    def check_target(self) -> None:
        target = self.path + self.query
        if len(target) > MAX_TARGET_BYTES:
            raise Refusal(
                "target_too_long",
                f"The path and query are {len(target)} bytes long; "
                f"the limit is {MAX_TARGET_BYTES}.",
            )
        if not _is_visible(target):
            raise Refusal(
                "malformed_request",
                "The path or query has a non-ASCII, space or control character. Percent-encode it.",
            )


def check_header_value(
    name: str, value: bytes, limit: int = MAX_HEADER_BYTES, reason: str = "missing_auth"
) -> None:
    if len(value) > limit:
        raise Refusal(reason, f"The {name} header is too long; the limit is {limit} bytes.")
    if not _is_printable(value):
        raise Refusal(reason, f"The {name} header has a non-ASCII or control character.")


class Body(Protocol):
    size: int
    digest: bytes
    """Under the algorithm that the credentials name."""

    def chunks(self) -> Iterable[bytes]: ...


class BytesBody:
    __slots__ = ("data", "digest", "size")

    def __init__(self, data: bytes, algorithm: str) -> None:
        self.data = data
        self.size = len(data)
        self.digest = HASHES[algorithm](data).digest()

    def chunks(self) -> Iterable[bytes]:
        return (self.data,)


@dataclass(slots=True, repr=False)
class UnverifiedCredentials:
    """What a request says about itself. Nothing here is to be believed before `verify`."""

    fields: dict[str, bytes]
    """By field name, as sent. An absent field is empty."""
    timestamp: float | None
    signatures: Sequence[bytes]
    """Still encoded. None at all means a bearer token."""
    body_algorithm: str
    expires: float | None = None
    covered: Sequence[str] = field(default=())
    """The components that an RFC 9421 signature lists."""
    lifetime: float | None = None
    """Signed seconds for which the request is valid after its timestamp, in place of the window."""
