"""What a report's page has, and the method with which each kind of result writes one."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from emulator.common.errors import InputError, check_path
from emulator.common.files import PathLike, check_writable, write_file
from emulator.reports.notebook import cell_text
from emulator.reports.pages.origin import Origin, versions
from emulator.reports.pages.rendering import Image, Page, render

_MOST_ROWS = 1000


@dataclass
class Table:
    """`left_out` counts the rows that the page has no room for."""

    heads: Sequence[str]
    rows: list[list[str]]
    left_out: int = 0

    @classmethod
    def of(cls, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Self:
        listed = [*rows]
        shown = [["" if own is None else _cell(own) for own in row] for row in listed[:_MOST_ROWS]]
        return cls(heads, shown, len(listed) - len(shown))


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value[:4000]
    return f"{value:,}" if isinstance(value, int) else cell_text(value)


@dataclass
class ReportPart:
    """One section of a page."""

    heading: str
    paragraphs: Sequence[str] = ()
    images: Sequence[Image] = ()
    table: Table | None = None
    listing: str = ""  # text in a fixed-width font


@dataclass
class ReportContents:
    """A report. The first sentence of `answer` is its headline."""

    title: str
    answer: list[str]
    parts: list[ReportPart]
    warnings: list[str]
    seed: int
    rack: str = ""  # the effective rack file, if all runs had the same
    is_bad_news: bool = False
    notes: list[str] = field(default_factory=list)  # on repeating it


def check_report(path: PathLike | None) -> None:
    """Refuses a report that could not be written after the work."""
    check_path(path, "report")
    if path is not None:
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: a report is an HTML page, so its name must end in .html")
        check_writable(path)


class Reportable:
    """A result that can be put on one page."""

    _origin = Origin()

    def report(self, path: PathLike | None = None) -> Page:
        """Returns the page that `--report` writes, as text, and writes it to any `path`.

        It has the answer, then plots, warnings, settings, versions and the command that repeats it.
        """
        check_report(path)
        contents = self._contents()
        page = render("report.html", page=contents, origin=self._origin, versions=versions())
        if path is not None:
            write_file(path, page)
        return page

    def _reported(self, origin: Origin, path: PathLike | None) -> Self:
        """Notes how the result was made, and writes its report if there is a path."""
        vars(self)["_origin"] = origin
        if path is not None:
            self.report(path)
        return self

    @abstractmethod
    def _contents(self) -> ReportContents: ...
