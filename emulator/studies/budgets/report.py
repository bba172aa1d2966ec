"""Builds what `Rack.budget` returns: figures, sentences and a plot."""

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from emulator.common.files import PathLike, make_folder, write_file
from emulator.common.statistics import wilson
from emulator.reports.drawing import COLOURS, figure, legend_below, panels_for, save
from emulator.reports.labels import axis_label
from emulator.reports.notebook import html_table
from emulator.reports.pages.contents import ReportContents, ReportPart, Table
from emulator.reports.pages.rendering import Image
from emulator.reports.pages.reportable import Reportable
from emulator.studies.budgets.instalments import ErrorLimit, ErrorReading
from emulator.studies.budgets.keys import Scale, scale_of
from emulator.studies.budgets.search import Binding, Crossing, Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT = 1
_LOGARITHMIC_SPAN = 50  # a logarithmic axis then has at least two labels
_BEYOND: dict[Binding | None, str] = {
    "load": "{side} that value, a load reaches 1 or the rack no longer keeps up.",
    "duration": "{side} that value, a shot takes over {longest} on average.",
    "discards": "{side} that value, too few shots are kept to show their error rate.",
}


@dataclass(frozen=True)
class TriedValue:
    """Holds one value that a search has run.

    Failed shots count as errors, and discards not at all.
    """

    value: float | None
    shots: int
    errors: int


@dataclass(frozen=True)
class KeyBudget:
    """How bad one key may get, with all others as the rack has them.

    Attributes:
        outcome: "found", "never reached", "missed at best" or "cannot tell".
        value: The worst value that keeps up and whose errors are within the limit, or None unless
            that was found.
        binds: What ends the budget: "errors", "failed shots", "load", "duration" or "discards". It
            is None if nothing was found to.
        low: The lower end of the value's 95% interval, or None if it has none. Where load,
            duration or discards bind, the interval runs to the nearest value that they rule out.
        high: The upper end, likewise.
        best: The key's best value. For a link's rate it is None, which is no limit.
        baseline: The error rate at that value.
        limit: The error rate that is allowed.
        sentence: The answer in plain words.
        tried: The `value`, `shots` and `errors` of each value that was run, from the best.

    ```py
    rack = qecloop.Rack(backend="local")
    budget = rack.budget("rec", find=["faults.drop"], cycles=1, shots=1000, precision=0.5, seed=1)
    loss = budget.budgets["faults.drop"]
    assert loss.binds == "failed shots" and loss.low <= loss.value <= loss.high
    ```
    """

    outcome: Outcome
    value: float | None
    low: float | None
    high: float | None
    best: float | None
    baseline: float
    limit: float
    sentence: str
    tried: list[TriedValue]
    binds: Binding | None


class Finding(NamedTuple):
    """Holds one search's result, which is still in badnesses."""

    key: str
    scale: Scale
    limit: ErrorLimit
    crossing: Crossing
    readings: list[ErrorReading]  # from the best
    max_duration_ns: float | None = None

    def budget(self) -> KeyBudget:
        scale, best = self.scale, self.readings[0]
        outcome, binds = self.crossing.outcome, self.crossing.binds
        low, value, high = map(
            self._value, (self.crossing.low, self.crossing.middle, self.crossing.high)
        )
        low, high = (high, low) if scale.falls else (low, high)
        baseline = best.errors / max(best.shots, 1)
        limit = self.limit.rate or baseline * (self.limit.ratio or 0)
        tried = [TriedValue(scale.value(e.badness), e.shots, e.errors) for e in self.readings]
        sentence = self._sentence(value, low, high, baseline, limit)
        return KeyBudget(
            outcome, value, low, high, scale.best, baseline, limit, sentence, tried, binds
        )

    def _value(self, badness: float | None) -> float | None:
        if badness is None or (exact := self.scale.exact_value(badness)) is None:
            return None
        return round(exact) if self.scale.is_whole else float(f"{exact:.4g}")

    def _sentence(
        self, value: float | None, low: float | None, high: float | None, base: float, rate: float
    ) -> str:
        key, scale, (outcome, *_, binds, are_errors_unclear) = self.key, self.scale, self.crossing
        longest = f"{self.max_duration_ns or 0:,.12g} ns"
        best = "with no limit" if scale.best is None else f"at {scale.shown(scale.best)}"
        if scale.is_whole:
            best = f"with {scale.shown(scale.best or 0)} {key.rpartition('.')[2]}"
        limit = f"{rate:.3g} per shot"
        if self.limit.ratio:
            limit += f", which is {self.limit.ratio:g} times the rate {best}"
        moves, side, way = ("fall", "Below", "Down") if scale.falls else ("rise", "Above", "Up")
        within = f"{way} to it, the error rate stays under {limit}."
        if are_errors_unclear:
            within = f"The shots cannot tell whether the error rate there stays under {limit}."
        if are_errors_unclear and not rate:
            within = "The shots have too few errors to show how the error rate changes."
        if value is not None and binds in _BEYOND:
            beyond = _BEYOND[binds].format(side=side, longest=longest)
            return f"{key} may {moves} to {scale.shown(value)}. {beyond} {within}"
        if value is not None and are_errors_unclear:
            beyond = f"{side} that value, the logical error rate clearly exceeds its limit."
            return f"{key} may {moves} to {scale.shown(value)}. {beyond} {within}"
        if value is not None:
            ends = " to ".join("no limit" if e is None else scale.shown(e) for e in (low, high))
            measure = "the logical error rate"
            if binds == "failed shots":
                measure = "the error rate, mostly from failed shots,"
            return (
                f"{key} may {moves} to {scale.shown(value)} (95% interval {ends}). At that value, "
                f"{measure} reaches {limit}."
            )
        if outcome == "missed at best" and binds == "load":
            return (
                f"{key} has no budget: even {best}, the rack does not keep up. `qecloop circuit` "
                "says what falls behind."
            )
        if outcome == "missed at best" and binds == "duration":
            return f"{key} has no budget: even {best}, a shot takes over {longest} on average."
        if outcome == "missed at best":
            counted = ", most of it failed shots," if binds == "failed shots" else ""
            found = f"the error rate of {base:.3g}{counted}"
            return f"{key} has no budget: even {best}, {found} exceeds {limit}."
        if outcome == "never reached":
            worst = scale.shown(scale.value(self.crossing.low or 0) or 0)
            if are_errors_unclear:
                return f"{key} may {moves} to {worst}, and a shot stays within {longest}. {within}"
            return f"{key} may {moves} to {worst}, and the error rate stays under {limit}."
        if binds == "load":
            return (
                f"The circuit cannot tell how far {key} may {moves}: it shows that the rack keeps "
                f"up only {best}. Give a program that repeats a step with a request, or --window."
            )
        first = self.readings[0]
        seen = (
            f"{first.errors:,} of {first.shots:,} were wrong"
            if first.shots
            else "all were discarded"
        )
        return f"The shots cannot tell how far {key} may {moves}: {best}, {seen}. Give more shots."


@dataclass(frozen=True)
class Budget(Reportable):
    """What `Rack.budget` gives back. In a notebook it shows as a table.

    Attributes:
        seed: Decides every shot of the search.
        baseline: The error rate with the first key at its best.
        budgets: The answer for each key.
        shots: How many shots were run in all.
        warnings: The warnings of the runs, each once.

    ```py
    rack = qecloop.Rack(backend="local")
    budget = rack.budget("rec", find=["faults.drop"], cycles=1, shots=1000, precision=0.5, seed=1)
    assert budget.to_dict()["budgets"]["faults.drop"]["outcome"] == "found"
    ```
    """

    seed: int
    baseline: float
    budgets: dict[str, KeyBudget]
    shots: int
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Returns the command's JSON."""
        return {"format": FORMAT, **asdict(self)}

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draws the error rate against each key, or against the first into `ax`."""
        count = len(self.budgets)
        if ax is not None or count == 1:
            picture, panels = panels_for(ax, [1], (7, 4.4))
        else:
            picture = figure(10, 3.6 * -(-count // 2))
            panels = [picture.add_subplot(-(-count // 2), 2, n + 1) for n in range(count)]
        for panel, (key, budget) in zip(panels, self.budgets.items(), strict=False):
            _draw(panel, key, budget)
        return picture

    def write(self, out: PathLike) -> None:
        """Writes budget.json and budget.png into a folder."""
        write_file(make_folder(out) / "budget.json", json.dumps(self.to_dict(), indent=1) + "\n")
        save(self.plot(), make_folder(out) / "budget.png")

    def _contents(self) -> ReportContents:
        rows = (
            [key, "no limit" if tried.value is None else tried.value, tried.shots, tried.errors]
            for key, budget in self.budgets.items()
            for tried in budget.tried
        )
        image = Image.of(self.plot(), "The error rate against each key")
        parts = [
            ReportPart("Budgets", ["Failed shots count as errors."], [image]),
            ReportPart(
                "The values that were run",
                table=Table.of(["key", "value", "shots", "errors"], rows),
            ),
        ]
        answer = [budget.sentence for budget in self.budgets.values()]
        return ReportContents(
            f"A budget, from {self.shots:,} shots", answer, parts, self.warnings, self.seed
        )

    def _repr_html_(self) -> str:
        return html_table(
            "Budgets", ([key, budget.sentence] for key, budget in self.budgets.items())
        )


def _draw(panel: "Axes", key: str, budget: KeyBudget) -> None:
    """Plots one key. A value with no error has only an upper bound, drawn as an arrowhead."""
    tried = [point for point in budget.tried[1:] if point.shots and point.value is not None]
    for point in tried:
        rate, (low, high) = point.errors / point.shots, wilson(point.errors, point.shots)
        if point.errors:
            bars = [[rate - (low or 0)], [(high or 1) - rate]]
            panel.errorbar(point.value or 0, rate, bars, fmt="o", ms=4, capsize=2, color=COLOURS[1])
        else:
            panel.plot(point.value or 0, high or 1, "v", color=COLOURS[1], mfc="none")
    if budget.baseline:
        panel.axhline(budget.baseline, color=COLOURS[2], ls=":", label="measured at the best value")
    if budget.limit:
        panel.axhline(budget.limit, color=COLOURS[0], ls="--", label="allowed")
    if budget.value is not None and budget.low is not None and budget.high is not None:
        panel.axvspan(
            budget.low, budget.high, color=COLOURS[0], alpha=0.2, label="budget's interval"
        )
    if budget.value is not None and budget.binds == "load":
        label = "a load of 1, or no longer keeping up"
        panel.axvline(budget.value, color="black", ls="-.", lw=1, label=label)
    legend_below(panel)
    values = [point.value or 0 for point in tried]
    if values and 0 < _LOGARITHMIC_SPAN * min(values) <= max(values):
        panel.set_xscale("log")
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        panel.locator_params(axis="x", nbins=5)
    panel.set_yscale("log" if budget.limit else "linear")
    title = (
        budget.outcome
        if budget.value is None
        else f"Budget {scale_of(key).shown(budget.value)}, limited by {budget.binds}"
    )
    panel.set(xlabel=axis_label(key), ylabel="errors per shot\n(95% interval)", title=title)
    panel.grid(alpha=0.3, which="both")
