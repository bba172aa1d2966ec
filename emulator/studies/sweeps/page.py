"""What a sweep's report says."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from emulator.common.text import counted
from emulator.reports.labels import quantity, unit_of, value_label
from emulator.reports.pages.contents import ReportContents, ReportPart, Table
from emulator.reports.pages.rendering import Image
from emulator.reports.sheets import SheetRow

if TYPE_CHECKING:
    from emulator.studies.sweeps.sweep import Sweep

_HEADS = {
    "logical_error_low": "95% interval from",
    "logical_error_high": "to",
    "reaction_ns": "reaction time (ns)",
    "wait_rounds": "rounds per wait",
}


def sweep_contents(sweep: "Sweep", keys: list[str], columns: Sequence[str]) -> ReportContents:
    rows, heads = sweep.rows, [*dict.fromkeys([*keys, *columns])]
    if "logical_error_rate" in heads:
        place = heads.index("logical_error_rate") + 1
        heads[place:place] = "logical_error_low", "logical_error_high"
    table = Table.of([*map(_head, heads)], ([row.get(key) for key in heads] for row in rows))
    image = Image.of(sweep.plot(), "The result at each point of the sweep")
    title = f"A sweep of {counted(len(rows), 'point')} over {', '.join(keys)}"
    parts = [ReportPart("Result", images=[image]), ReportPart("Points", table=table)]
    answer = [*_answer(rows, keys)]
    return ReportContents(
        title, answer, parts, sweep.warnings, sweep.seed, is_bad_news=sweep.has_stalled
    )


def _head(key: str) -> str:
    if key in _HEADS:
        return _HEADS[key]
    return f"{quantity(key)} ({unit_of(key)})" if unit_of(key) else quantity(key)


def _answer(rows: list[SheetRow], keys: list[str]) -> Iterator[str]:
    figure = "logical_error_rate" if "logical_error_rate" in rows[0] else "logical_fidelity"
    names = [key for key in ("circuit", "protocol", "state") if len({r.get(key) for r in rows}) > 1]

    def point(row: SheetRow) -> str:
        return " and ".join(value_label(key, row[key]) for key in dict.fromkeys([*keys, *names]))

    scored, words = [row for row in rows if row[figure] is not None], figure.replace("_", " ")
    if not scored:
        yield f"None of the {counted(len(rows), 'point')} has a {words}."
    else:
        low, high = (choose(scored, key=lambda row: row[figure]) for choose in (min, max))
        if low[figure] == high[figure]:
            yield f"The {words} is {low[figure]:.3g} at {counted(len(scored), 'point')}."
        else:
            yield (
                f"The {words} runs from {low[figure]:.3g}, with {point(low)}, to "
                f"{high[figure]:.3g}, with {point(high)}."
            )
    if behind := [row for row in rows if row.get("keeps_up") is False]:
        yield (
            f"The rack does not keep up at {len(behind)} of {counted(len(rows), 'point')}, the "
            f"first with {point(behind[0])}."
        )
    if failed := sum(row["failed"] for row in rows):
        yield f"{counted(failed, 'shot')} failed, and those figures leave them out."
