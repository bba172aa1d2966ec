"""Defines what a report's page has."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

from emulator.reports.notebook import cell_text
from emulator.reports.pages.rendering import Image

_MOST_ROWS = 1000


@dataclass
class Table:
    """Holds a table as text. `left_out` counts the rows that the page has no room for."""

    heads: Sequence[str]
    rows: list[list[str]]
    left_out: int = 0

    @classmethod
    def of(
        cls, heads: Sequence[str], rows: Iterable[Sequence[object]], most: int = _MOST_ROWS
    ) -> Self:
        listed = [*rows]
        shown = [[*map(_cell, row)] for row in listed[:most]]
        return cls(heads, shown, len(listed) - len(shown))


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value[:4000]
    return f"{value:,}" if isinstance(value, int) else cell_text(value)


@dataclass
class ReportPart:
    """Holds one section of a page."""

    heading: str
    paragraphs: Sequence[str] = ()
    images: Sequence[Image] = ()
    table: Table | None = None
    listing: str = ""  # text in a fixed-width font


@dataclass
class ReportContents:
    """Holds all that a report shows. The first sentence of `answer` is its headline."""

    title: str
    answer: list[str]
    parts: list[ReportPart]
    warnings: list[str]
    seed: int
    rack: str = ""  # the effective rack file, if all runs had the same
    is_bad_news: bool = False
    notes: list[str] = field(default_factory=list)  # on repeating it
