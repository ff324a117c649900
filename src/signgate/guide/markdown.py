"""Writes Markdown. Text from a definition or a setting goes through one of these."""

import json
import re
from collections.abc import Iterable, Sequence


def code(text: str) -> str:
    if not (text and text.isprintable()) or text != text.strip():
        text = json.dumps(text)
    ticks = _more_ticks_than(text, 1)
    padding = " " if "`" in text else ""
    return f"{ticks}{padding}{text}{padding}{ticks}"


def word(text: str) -> str:
    """Bare, if Markdown would leave it alone."""
    return text if re.fullmatch(r"[A-Za-z0-9]+(?:[_.-][A-Za-z0-9]+)*", text) else code(text)


def codes(texts: Iterable[str]) -> str:
    return ", ".join(map(code, texts))


def exact(text: str) -> str:
    """Text in which every byte counts."""
    if text == "\n":
        return "one line feed (the byte 0x0A)"
    if text.isprintable() and text.isascii() and text and text == text.strip():
        return code(text)
    return f"the text of the JSON string {code(json.dumps(text))}" if text else "nothing"


def block(text: str, language: str = "text") -> str:
    """Control characters are shown as escapes, since the page may be printed on a terminal."""
    shown = "".join(
        one if one.isprintable() or one == "\n" else json.dumps(one)[1:-1] for one in text
    )
    fence = _more_ticks_than(shown, 3)
    return f"{fence}{language}\n{shown}\n{fence}"


def bullets(items: Iterable[str]) -> str:
    return "\n".join(f"- {item}" for item in items if item)


def numbered(items: Iterable[str]) -> str:
    return "\n".join(f"{number}. {item}" for number, item in enumerate(items, 1))


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ([cell.replace("|", r"\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *lines))


def paragraphs(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks))


def number(value: float) -> str:
    return f"{value:,.3f}".rstrip("0").rstrip(".")


def _more_ticks_than(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
