"""Builds the parts that the reports of stress tests and conformance tests share."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from emulator.reports.pages import charts
from emulator.reports.pages.contents import ReportPart, Table
from emulator.reports.pages.rendering import Image

_MOST_GROUPS = 24


class EndedCase(Protocol):
    """Says how one scenario or one case ended."""

    name: str
    status: str
    check: str
    text: str


C = TypeVar("C", bound=EndedCase)


def case_parts(cases: Sequence[C], noun: str, group_of: Callable[[C], str]) -> Iterator[ReportPart]:
    """Yields the parts that show how the cases ended. `noun` is their name, in the plural."""
    groups = defaultdict[str, Counter[str]](Counter)
    for case in cases:
        group = group_of(case)
        has_room = group in groups or len(groups) < _MOST_GROUPS
        groups[group if has_room else "others"][case.status] += 1
    if groups:
        picture = charts.outcomes(groups, noun)
        yield ReportPart("Outcomes", images=[Image.of(picture, f"How the {noun} ended")])
    if failed := [[case.name, case.check, case.text] for case in cases if case.status == "failed"]:
        yield ReportPart("What failed", table=Table.of(["name", "check", "what happened"], failed))
    rows = (
        [case.status, case.name, "" if case.status == "failed" else case.text] for case in cases
    )
    yield ReportPart(f"All {noun}", table=Table.of(["outcome", "name", "remark"], rows))
