"""Defines the method with which each kind of result writes its report."""

from abc import abstractmethod
from typing import Self

from emulator.common.arguments import check_path
from emulator.common.endings import require_ending
from emulator.common.files import PathLike, check_writable, write_file
from emulator.reports.pages.contents import ReportContents
from emulator.reports.pages.provenance import Origin, versions
from emulator.reports.pages.rendering import Page, render


def check_report(path: PathLike | None) -> None:
    """Refuses a report that could not be written after the work."""
    check_path(path, "report")
    if path is not None:
        require_ending(path, "a report", [".html"])
        check_writable(path)


class Reportable:
    """Lets a result be written as one page."""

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
