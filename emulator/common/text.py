"""Small helpers for the text that users read."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]  # an object on its way to or from JSON text
TomlTable: TypeAlias = dict[str, Any]  # keys as a user gives them, before they are checked
MAX_LISTED = 12


def counted(count: int, noun: str) -> str:
    """As in "1 shot" and "3,000 shots"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: object, limit: int | None = 300) -> str:
    """Someone else's words, made safe for a terminal or a picture: control codes are spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text)[:limit])


def printable_lines(text: str) -> str:
    """Like `printable`, for a whole message of our own that quotes such words."""
    return "\n".join(printable(line, None) for line in text.split("\n"))


def nearest(word: object, choices: Iterable[str]) -> str:
    """Returns the end of an error about a name that was refused. It never offers that name."""
    known = {choice.lower(): choice for choice in choices if choice != word}
    if close := difflib.get_close_matches(str(word)[:100].lower(), known, 1, 0.5):
        return f"did you mean {known[close[0]]}?"
    return f"choose from {', '.join(known.values()) or 'none'}"


def shortened(items: list[str]) -> str:
    more = f" and {len(items) - MAX_LISTED} more" if len(items) > MAX_LISTED else ""
    return " ".join(items[:MAX_LISTED]) + more


def table(rows: list[list[str]]) -> Iterator[str]:
    """Indented lines, with their columns lined up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield ("  " + "  ".join(map(str.ljust, row, widths))).rstrip()
