"""Splits a pasted command into words, undoing the quoting of a POSIX shell or of cmd.exe.

For cmd.exe the aim is the request that the browser sent, so this undoes what "Copy as cURL (cmd)"
did. Running the command would not: it leaves most backslashes doubled, for one.
"""

import re
import shlex

from signgate.errors import ConfigurationError

LOST_CHARACTER = "\ufffd"
"""Where Chrome, writing for cmd.exe, put a space in place of a character outside ASCII."""

_FIRST_QUOTE = re.compile(r"""\^?"|'""")
_CARET = re.compile(r"\^(?:(?P<newline>\n\n)|(?P<continues>[ \t]*\n| (?=\s*-))|(?P<escaped>.))")
# Quoted spans come first, so that `$'` or a continuation inside one is left alone.
_PIECE = re.compile(
    r"""\$'(?P<ansi>(?:[^'\\]|\\.)*)'
      | '[^']*'
      | "(?P<double>(?:[^"\\]|\\.|"")*)"
      | (?P<newline>(?<=")\^\n\n(?="))
      | (?P<continues>[\\^`][ \t]*\n)
      | \\.""",
    re.S | re.X,
)
_ANSI_ESCAPE = re.compile(
    r"\\(u[0-9a-fA-F]{4}(?:\\u[0-9a-fA-F]{4})*|x[0-9a-fA-F]{1,2}|[0-7]{1,3}|.)", re.S
)
# Older Firefox doubles a quote, as cmd.exe allows.
_DOUBLE_QUOTED_ESCAPE = re.compile(r'\\\n|\\([\\"$`])|"(")')


def has_caret_quoting(command: str) -> bool:
    first = _FIRST_QUOTE.search(command)
    if first is None or first[0] == "'":
        return False
    # Older Chrome leaves the outer quotes bare, and escapes with carets between them.
    return first[0] == '^"' or '^\\^"' in command or "^%^" in command


def split_words(command: str) -> list[str]:
    command = re.sub(r"\r\n?", "\n", command)
    if has_caret_quoting(command):
        command = _CARET.sub(_without_caret, command)
    try:
        return shlex.split(_PIECE.sub(_plainly_quoted, command))
    except ValueError:
        raise ConfigurationError("the curl command has a quote that is never closed") from None


def _without_caret(match: re.Match[str]) -> str:
    if match["escaped"]:
        return LOST_CHARACTER if match["escaped"] == " " else match["escaped"]
    return "\n" if match["newline"] else " "


def _plainly_quoted(piece: re.Match[str]) -> str:
    match piece.lastgroup:
        case "ansi":
            return shlex.quote(_ANSI_ESCAPE.sub(_unescape, piece["ansi"]))
        case "double":
            return shlex.quote(_DOUBLE_QUOTED_ESCAPE.sub(r"\1\2", piece["double"]))
        case "newline":
            return "'\n'"
        case "continues":
            return " "
    return piece[0]


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    if code[0] == "u" and len(code) > 1:
        # Firefox writes an emoji as its two UTF-16 halves.
        units = bytes.fromhex(code[1:].replace("\\u", ""))
        return units.decode("utf-16-be", errors="surrogatepass")
    if code[0] in "01234567" or (code[0] == "x" and len(code) > 1):
        number = int(code[1:], 16) if code[0] == "x" else int(code, 8)
        return bytes([number & 0xFF]).decode(errors="surrogateescape")
    return {"n": "\n", "r": "\r", "t": "\t"}.get(code, code if code in "\\'\"" else match[0])
