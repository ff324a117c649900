"""HTTP Message Signatures (RFC 9421), and Content-Digest (RFC 9530)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

from signgate.errors import ConfigurationError, unknown_choice
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.rfc9421.components import DERIVED, FIELD_NAME, QUERY_PARAMETER, included_in
from signgate.schemes.rfc9421.format import MessageSignatures

_Algorithm = Literal[
    "hmac-sha256",
    "ed25519",
    "ecdsa-p256-sha256",
    "ecdsa-p384-sha384",
    "rsa-pss-sha512",
    "rsa-v1_5-sha256",
]


@dataclass(frozen=True, kw_only=True)
class Rfc9421(BaseScheme):
    """The server's policy for RFC 9421 signatures. See docs/schemes.md."""

    name: str = "rfc9421"
    covered: Sequence[str] = ("@method", "@authority", "@path", "@query")
    unsigned: Sequence[Literal["method", "path"]] = ()
    """What `covered` leaves out on purpose."""
    algorithms: Sequence[_Algorithm] = get_args(_Algorithm)
    require_digest: bool = True
    require_nonce: bool = False
    label: str | None = None
    """The signature to verify, for requests that carry several."""
    tag: str | None = None
    """The `tag` that a signature must have."""
    on_behalf_of_header: str = "On-Behalf-Of"

    def __post_init__(self) -> None:
        super().__post_init__()
        # As a Signature-Input header writes it, the component's own name is in quotes.
        covered = tuple(re.sub('^"(@query-param)"', r"\1", one) for one in self.covered)
        object.__setattr__(self, "covered", covered)
        for name in covered:
            if not (
                name in DERIVED or FIELD_NAME.fullmatch(name) or QUERY_PARAMETER.fullmatch(name)
            ):
                choices = [*DERIVED, '@query-param;name="NAME"', "a lower-case header name"]
                raise unknown_choice("covered: the component", name, choices)
        left_out = [name for name in ("method", "path") if f"@{name}" not in included_in(covered)]
        if not set(self.unsigned).issuperset(left_out):
            raise ConfigurationError(
                f"covered: leaves out {', '.join(left_out)}, which anyone could then change. "
                f"If that is on purpose, add unsigned = {left_out}"
            )
        if not self.algorithms:
            raise ConfigurationError("algorithms: name at least one")
        if self.label and not re.fullmatch(r"[a-z*][a-z0-9_.*-]*", self.label):
            raise ConfigurationError("label: use lower-case letters, digits, dots, - and _")
        if self.tag is not None and not re.fullmatch(r"[ -~]{1,256}", self.tag):
            raise ConfigurationError("tag: use 1 to 256 ASCII characters")
        _ = self._format

    @cached_property
    def _format(self) -> MessageSignatures:
        return MessageSignatures(self)
