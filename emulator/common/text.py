"""Formats the text that users read."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]  # an object on its way to or from JSON text
TomlTable: TypeAlias = dict[str, Any]  # keys as a user gives them, before they are checked
MAX_LISTED = 12


def counted(count: int, noun: str) -> str:
    """Formats a count with its noun, as in "1 shot" and "3,000 shots"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: object, limit: int | None = 300) -> str:
    """Makes untrusted text safe for a terminal or a picture, by escaping control codes."""
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1]
        for character in str(text)[:limit]
    )


def printable_lines(text: str) -> str:
    """Applies `printable` to each line of a message that quotes untrusted text."""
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
    """Yields a table as indented lines, with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield ("  " + "  ".join(map(str.ljust, row, widths))).rstrip()
