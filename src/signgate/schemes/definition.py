"""A scheme as data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from signgate.schemes.base import BaseScheme
from signgate.schemes.encodings import EncodingName
from signgate.schemes.queries import QueryRuleName
from signgate.schemes.recipe import Recipe
from signgate.schemes.timestamps import TimestampFormatName


@dataclass(frozen=True, kw_only=True)
class Scheme(BaseScheme):
    """Where the credentials travel and what is signed. See docs/custom-schemes.md."""

    headers: Mapping[str, str] = field(hash=False)
    """Header name to template, such as `{"X-Signature": "v1={signature}"}`."""
    signed: Sequence[str]
    """The parts of the canonical string, in order."""
    separator: str = "\n"
    query: QueryRuleName = "as_sent"
    timestamp_format: TimestampFormatName = "unix"
    algorithm: Literal["sha256", "sha384", "sha512"] = "sha256"
    encoding: EncodingName = "hex"
    body_hash_algorithm: Literal["sha256", "sha384", "sha512"] | None = None
    body_hash_encoding: EncodingName | None = None
    unsigned: Sequence[Literal["timestamp", "nonce", "method", "path", "body"]] = ()
    """What the recipe leaves out on purpose."""
    several_signatures: bool = False
    signs_multipart_as_empty: bool = False
    brand: str = ""
    """Fills `{Brand}` in headers, and `{brand}`, in lower case, in the admin scope."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._format  # Compiling is what finds the mistakes.

    @cached_property
    def _format(self) -> Recipe:
        return Recipe(self)
