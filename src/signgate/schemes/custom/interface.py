"""What the author of a format in Python works with. See docs/custom-schemes.md."""

import hmac
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from signgate.keys.asymmetric import EcdsaFormat, PublicAlgorithm
from signgate.schemes.common import bodies
from signgate.schemes.common.message import HashName, Request, header_value
from signgate.schemes.common.parameters import read_parameters
from signgate.schemes.common.policy import Policy


class Message:
    """A request as it is on the wire. Its readers refuse what is too big, repeated or garbled."""

    def __init__(self, request: Request, host: str) -> None:
        self._request = request
        self._headers_read: set[bytes] = set()
        self.method = request.method
        self.host = host
        """In lower case, with no default port. If the format signs it, one of `authorities`."""
        self.path = request.path.decode()
        self.query = request.query.decode()
        self.body = request.body
        """Empty in `read`, unless the scheme sets `parses_body`."""

    @property
    def header_names(self) -> list[str]:
        """In lower case, and sorted."""
        return sorted(name.decode("latin-1") for name in self._request.headers)

    def header(self, name: str) -> str:
        """Empty if it is absent."""
        wire_name, request = name.lower().encode(), self._request
        self._headers_read.add(wire_name)
        request.refuse_repeats((wire_name,))
        is_sent = wire_name in request.headers
        return header_value(request.headers, wire_name).decode() if is_sent else ""

    def parameters(
        self, name: str, word: str = "", separator: Literal[",", ";", "&"] = ","
    ) -> dict[str, str]:
        """Those of a header like `Word a=1, b="two"`, by name in lower case."""
        text = self.header(name)
        if not text:
            raise bodies.unreadable(f"The {name} header is missing.")
        if word and not self._request.opens_with(name.lower().encode(), word.lower().encode()):
            raise bodies.unreadable(f"The {name} header must start with {word}.")
        found = read_parameters(name, text[len(word) :].encode(), separator)
        return {label.decode(): value.decode() for label, value in found.items()}

    def query_pairs(self) -> list[tuple[str, str]]:
        return _as_text(bodies.query_pairs(self._request))

    def form_pairs(self) -> list[tuple[str, str]] | None:
        """None unless the body is `application/x-www-form-urlencoded`."""
        self._request.refuse_repeats((b"content-type",))
        is_form = bodies.media_type(self._request) == bodies.FORM
        return _as_text(bodies.unambiguous_form(self._request)) if is_form else None

    def json(self) -> Any:
        return bodies.unambiguous_json(self._request, numbers_as_text=False)

    def replace(
        self,
        *,
        headers: Mapping[str, str] | None = None,
        query: str | None = None,
        body: bytes | None = None,
    ) -> "Message":
        """A copy with these headers added, or with another query or body."""
        request = self._request.with_headers(headers or {}).but(
            query=(self.query if query is None else query).encode(),
            body=self.body if body is None else body,
        )
        return Message(request, self.host)


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """What a request claims. Leave out whatever the format does not have."""

    signature: bytes = field(repr=False)
    """Decoded from hex or base64."""
    other_signatures: Sequence[bytes] = field(default=(), repr=False)
    """From a sender that signs with each of several secrets. One signature must match."""
    key_id: str = ""
    timestamp: float | None = None
    """Unix seconds."""
    nonce: str = ""
    message_id: str = ""


@dataclass(frozen=True, kw_only=True)
class CustomInterface(Policy, ABC):
    """The fields and methods of `CustomScheme`."""

    algorithm: Literal[HashName, PublicAlgorithm] = "sha256"
    ecdsa_format: EcdsaFormat = "der"
    parses_body: bool = False
    """Whether `read` needs the body."""
    unsigned: Sequence[Literal["timestamp", "nonce", "method", "path", "query", "body"]] = ()
    """What the format leaves out on purpose."""

    @abstractmethod
    def read(self, message: Message) -> Credentials:
        """Find the credentials. If this or `signed_bytes` raises, the request gets 401."""

    @abstractmethod
    def signed_bytes(self, message: Message) -> bytes:
        """What the signature is made over."""

    @abstractmethod
    def write(self, message: Message, credentials: Credentials) -> Message:
        """Put the credentials where `read` finds them.

        The signer calls this with an empty signature, signs the result, and calls it again.
        """

    def mac(self, secret: bytes, signed: bytes, message: Message) -> bytes:
        """Override this to derive a key from the secret first."""
        return hmac.digest(secret, signed, self.algorithm)


def _as_text(pairs: list[bodies.Pair]) -> list[tuple[str, str]]:
    try:
        return [(name.decode(), value.decode()) for name, value in pairs]
    except UnicodeDecodeError:
        raise bodies.unreadable("A parameter does not decode as UTF-8.") from None
