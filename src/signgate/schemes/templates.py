"""Header templates, which both read and write a header.

`{timestamp}`, `v1=:{signature}:` and `HMAC {key_id}:{signature}` are matched as written.
`Acme keyId={key_id}, signature={signature}` is a parameter list, read in any order.
"""

import re
from collections.abc import Mapping

from signgate.errors import ConfigurationError, Refusal, unknown_choice
from signgate.keys.key import MAX_KEY_ID_LENGTH
from signgate.schemes.message import MAX_HEADER_BYTES, check_header_value

FIELD_LIMITS = {
    "key_id": MAX_KEY_ID_LENGTH,
    "timestamp": 64,
    "nonce": 256,
    "signature": 2048,
    "body_hash": 256,
    "message_id": 256,
    "idempotency_key": 255,
    "on_behalf_of": 128,
    "actor_type": 256,
    "actor_id": 256,
    "bearer": 1024,
}
MAX_SIGNATURES = 8

_FIELD = re.compile(r"\{([^{}]*)\}")
_PARAMETER = r"[\w-]+=(?:\{\w+\}|[^{},\s]+)"
_PARAMETER_LIST = re.compile(rf"(?:(?P<word>[\w-]+) )?(?P<list>{_PARAMETER}(?:, ?{_PARAMETER})+)")
HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_REASONS = {"timestamp": "bad_timestamp", "idempotency_key": "malformed_request"}


class HeaderTemplate:
    def __init__(self, name: str, template: str, *, several_signatures: bool = False) -> None:
        pieces = _FIELD.split(template)
        self.name = name
        self.wire_name = name.lower().encode()
        self.template = template
        self.fields = pieces[1::2]
        self._check(pieces[::2])
        self._several = several_signatures and "signature" in self.fields
        self._limit = FIELD_LIMITS[self.fields[0]] if pieces[::2] == ["", ""] else MAX_HEADER_BYTES
        self._reason = "missing_auth"
        if len(self.fields) == 1:
            self._reason = _REASONS.get(self.fields[0], self._reason)

        listed = _PARAMETER_LIST.fullmatch(template)
        self._parameters = {
            label.encode(): field
            for label, field in re.findall(r"([\w-]+)=\{(\w+)\}", listed["list"] if listed else "")
        }
        # The word that opens an Authorization header tells one scheme from another.
        opening = re.match(r"[\w-]+(?= )", template)
        self.word = opening[0] if opening else ""
        self.expression = self._expression(pieces)
        """Matches the header as a signer writes it, and never a line break."""
        self._match = re.compile(self.expression).fullmatch

    def _check(self, literals: list[str]) -> None:
        where = f"headers: {self.name}"
        if not HEADER_NAME.fullmatch(self.name):
            raise ConfigurationError(f"{where}: is not a header name")
        if not self.fields:
            raise ConfigurationError(f"{where}: names no field, such as {{signature}}")
        for field in self.fields:
            if field not in FIELD_LIMITS:
                raise unknown_choice(f"{where}: the field", field, FIELD_LIMITS)
        if len(set(self.fields)) < len(self.fields) or not all(literals[1:-1]):
            raise ConfigurationError(f"{where}: name each field once, with text between fields")
        text = "".join(literals)
        if not (text.isascii() and text.isprintable()) or "{" in text or "}" in text:
            raise ConfigurationError(f"{where}: has a stray brace or a non-ASCII character")

    def _expression(self, pieces: list[str]) -> bytes:
        expression = re.escape(pieces[0])
        for field, following in zip(pieces[1::2], pieces[2::2], strict=True):
            if self._parameters or self._several:
                characters = r"[!#-+\--~]"
            elif following:
                characters = rf"[^\x00-\x1f\x7f-\xff{re.escape(following[0])}]"
            else:
                characters = "[ -~]"
            expression += f"(?P<{field}>{characters}{{1,{FIELD_LIMITS[field]}}})"
            expression += re.escape(following)
        return expression.encode()

    def read(self, value: bytes) -> Mapping[str, bytes]:
        """Read any valid spelling, or say what is wrong. Signatures are joined by spaces."""
        if usual := self._match(value):
            return usual.groupdict()
        check_header_value(self.name, value, self._limit, self._reason)
        if self.word:
            word, _, rest = value.partition(b" ")
            if word.lower() != self.word.lower().encode():
                raise self._malformed(f"must start with {self.word}")
            value = self.word.encode() + b" " + rest.lstrip()
        if self._parameters:
            return self._read_parameters(value[len(self.word) :])
        # Entries in other versions, such as `v1a,...`, are for other verifiers.
        entries = value.split() if self._several and len(self.fields) == 1 else [value]
        matches = [match for entry in entries if (match := self._match(entry))]
        if not matches:
            raise self._malformed("is malformed")
        if len(matches) > 1:
            return {"signature": b" ".join(match["signature"] for match in matches)}
        return matches[0].groupdict()

    def _read_parameters(self, text: bytes) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for parameter in text.replace(b",", b" ").split():
            label, equals, value = parameter.partition(b"=")
            if not equals:
                raise self._malformed("has a parameter that is not name=value")
            field = self._parameters.get(label)
            if field is None:
                continue
            if len(value) > 2 and value[:1] == value[-1:] == b'"':
                value = value[1:-1]
            if len(value) > FIELD_LIMITS[field]:
                raise self._malformed(f"has a {label.decode()} that is too long")
            if field in found:
                if not (self._several and field == "signature"):
                    raise self._malformed(f"has {label.decode()} more than once")
                value = found[field] + b" " + value
            found[field] = value
        for label, field in self._parameters.items():
            if not found.get(field, b"").strip():
                raise self._malformed(f"has no {label.decode()}")
        return found

    def _malformed(self, problem: str) -> Refusal:
        return Refusal(self._reason, f"The {self.name} header {problem}. Expected: {self.template}")

    def write(self, values: Mapping[str, bytes]) -> str:
        return _FIELD.sub(lambda match: values[match[1]].decode(), self.template)
