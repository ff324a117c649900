"""Secrets as apps hold them, and the marks that copying leaves on them."""

from typing import TYPE_CHECKING

from pydantic import SecretBytes, SecretStr

from signgate.errors import ConfigurationError

SecretLike = str | bytes | SecretStr | SecretBytes

HAS_QUOTES = "has quotes around it, as a value read from an env file may. Remove the quotes"

if TYPE_CHECKING:

    class SecretField:
        """Tells a type checker that the field takes any `SecretLike`, and then holds text."""

        def __get__(self, instance: object, owner: object) -> str: ...
        def __set__(self, instance: object, value: SecretLike) -> None: ...

else:
    SecretField = str


def secret_text(name: str, given: object) -> str:
    """Bytes that are not UTF-8 are kept as `os.environ` keeps them, for `secret_bytes`."""
    if isinstance(given, SecretStr | SecretBytes):
        given = given.get_secret_value()
    if isinstance(given, bytes):
        return given.decode(errors="surrogateescape")
    if not isinstance(given, str):
        raise ConfigurationError(
            f"{name}: must be text, bytes or a SecretStr, not {type(given).__name__}"
        )
    return given


def secret_bytes(secret: str) -> bytes:
    return secret.encode(errors="surrogateescape")


def is_binary(secret: str) -> bool:
    return not secret.isascii() and any("\udc80" <= one <= "\udcff" for one in secret)


def is_quoted(text: str) -> bool:
    text = text.strip()
    return len(text) > 1 and text[0] + text[-1] in ('""', "''", "\u201c\u201d")


def pasted_secret(given: object) -> str:
    """A secret that was copied from its sender, and must have come whole and alone."""
    secret = secret_text("secret", given)
    if is_binary(secret):
        return secret
    if is_quoted(secret):
        raise ConfigurationError(f"secret: {HAS_QUOTES}")
    if secret != secret.strip():
        raise ConfigurationError("secret: has whitespace at one end, such as a newline")
    return secret
