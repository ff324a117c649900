"""The fields of a scheme that is written as data. See docs/custom-schemes.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from signgate.keys.asymmetric import EcdsaFormat, PublicAlgorithm
from signgate.schemes.common.encodings import EncodingName
from signgate.schemes.common.message import HashName
from signgate.schemes.common.policy import Policy
from signgate.schemes.common.timestamps import TimestampFormatName
from signgate.schemes.definition.pairs import Pairs
from signgate.schemes.definition.queries import QueryRuleName

Algorithm = Literal[HashName, PublicAlgorithm]


@dataclass(frozen=True, kw_only=True)
class Description(Policy):
    headers: Mapping[str, str] = field(default_factory=dict, hash=False)
    """Header name to template, such as `{"X-Signature": "v1={signature}"}`."""
    query_parameters: Mapping[str, str] = field(default_factory=dict, hash=False)
    form_fields: Mapping[str, str] = field(default_factory=dict, hash=False)
    json_fields: Mapping[str, str] = field(default_factory=dict, hash=False)
    """A path with dots, such as `signature.timestamp`, to a template."""
    json_items: str = ""
    """The path of a list whose items are signed one by one. JSON paths then start at an item."""
    signed: Sequence[str]
    """The parts of the canonical string, in order."""
    separator: str = "\n"
    query: QueryRuleName = "as_sent"
    pairs: Pairs | None = None
    """How the part `pairs` is written."""
    method_case: Literal["upper", "lower"] = "upper"
    decode_target: bool | str = False
    """Undo percent-escapes in the path and query before signing: all, or of these characters."""
    port_optional: bool = False
    """The sender may leave the port out of the URL that it signs."""
    timestamp_format: TimestampFormatName = "unix"
    algorithm: Algorithm = "sha256"
    other_algorithms: Sequence[Algorithm] = ()
    """Accepted too."""
    ecdsa_format: EcdsaFormat = "der"
    public_key_template: str = ""
    """For a header that holds only signatures: how it writes one made with a private key."""
    encoding: EncodingName = "hex"
    body_hash_algorithm: HashName | None = None
    body_hash_encoding: EncodingName | None = None
    unsigned: Sequence[Literal["timestamp", "nonce", "method", "path", "body"]] = ()
    """What the recipe leaves out on purpose."""
    several_signatures: bool = False
    signs_multipart_as_empty: bool = False
    brand: str = ""
    """Fills `{Brand}` in headers, and `{brand}`, in lower case, in the admin scope."""
