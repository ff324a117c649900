"""Decodes files that people save, whatever their editor did to them."""

import codecs

from signgate.errors import ConfigurationError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:4].count(0) == 2:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """A legacy code page is never guessed: a wrong guess would alter a secret."""
    encoding = encoding or detect_encoding(data)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise ConfigurationError(f"encoding: {encoding!r} is unknown") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigurationError(
            f"{source}: line {line} is not {encoding.removesuffix('-sig').upper()} text; "
            "save the file as UTF-8"
        ) from None
    except UnicodeError:
        raise ConfigurationError(f"{source}: is not {encoding} text") from None
