"""Defines what a sweep's report says."""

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
    "logical_error_bound_low": "logical_error_bound from",
    "logical_error_bound_high": "to",
    "reaction_ns": "reaction time (ns)",
    "wait_rounds": "rounds per wait",
}


def sweep_contents(sweep: "Sweep", keys: list[str], columns: Sequence[str]) -> ReportContents:
    rows, heads = sweep.rows, [*dict.fromkeys([*keys, *columns])]
    if "logical_error_rate" in heads:
        after = heads.index("logical_error_rate") + 1
        heads[after:after] = "logical_error_low", "logical_error_high"
    if has_failures := any(row["failed"] for row in rows):
        heads += "logical_error_bound_low", "logical_error_bound_high"
    table = Table.of([*map(_head, heads)], ([_cell(row, key) for key in heads] for row in rows))
    image = Image.of(sweep.plot(), "The result at each point of the sweep")
    title = f"A sweep of {counted(len(rows), 'point')} over {', '.join(keys)}"
    parts = [ReportPart("Result", images=[image]), ReportPart("Points", table=table)]
    answer = [*_answer(rows, keys)]
    is_bad_news = has_failures or any(row.get("keeps_up") is False for row in rows)
    return ReportContents(title, answer, parts, sweep.warnings, sweep.seed, is_bad_news=is_bad_news)


def _cell(row: SheetRow, key: str) -> object:
    """Returns a table's cell. With no completed shot, nothing shows that the rack keeps up."""
    return None if key == "keeps_up" and row[key] and not row["completed"] else row.get(key)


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
    failed, shots = (sum(row[count] for row in rows) for count in ("failed", "shots"))
    if failed and scored:
        words += " of the surviving shots"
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
            if figure == "logical_error_rate" and _all_overlap(scored):
                yield "All 95% intervals overlap, so that difference may be chance."
    if behind := [row for row in rows if row.get("keeps_up") is False]:
        yield (
            f"The rack does not keep up at {len(behind)} of {counted(len(rows), 'point')}, the "
            f"first with {point(behind[0])}."
        )
    if failed:
        yield f"{failed:,} of {counted(shots, 'shot')} failed, and those figures leave them out."


def _all_overlap(rows: list[SheetRow]) -> bool:
    highest_low = max(row["logical_error_low"] for row in rows)
    return bool(highest_low <= min(row["logical_error_high"] for row in rows))
