"""Sweeps the paper's protocols over rack keys, the cycle count or the decoder."""

import itertools
from collections import defaultdict
from typing import TYPE_CHECKING, Any, NamedTuple

from emulator.common.statistics import wilson
from emulator.config.checked import first_invalid
from emulator.config.load import RackChoice
from emulator.config.schema import RackFile
from emulator.paper.bitflip import protocols
from emulator.paper.bitflip.pulses import DATA
from emulator.programs.job import Job
from emulator.reports.drawing import COLOURS, SYMBOLS, LineStyle, legend_beside, panels_for, plain
from emulator.reports.labels import axis_label, value_label
from emulator.reports.result import ProtocolResult, Result
from emulator.reports.sheets import SheetRow
from emulator.studies.sweeps.points import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OWN_KEYS = ("cycles", "decoder")


class ProtocolSweep(NamedTuple):
    """Sweeps the protocols. Each program is a protocol's name and a prepared state."""

    names: list[str]
    states: list[str]
    cycles: int
    decoder: str
    rack: RackChoice

    @property
    def programs(self) -> list[tuple[str, str]]:
        return list(itertools.product(self.names, self.states))

    def build(self, point: Point) -> Job:
        (name, state), values = point
        cycles, decoder = values.get("cycles", self.cycles), values.get("decoder", self.decoder)
        program = protocols.experiment(name, cycles, state, (), str(decoder))
        keys = {key: value for key, value in values.items() if key not in _OWN_KEYS}
        return program.compile(self.rack.changed(keys))

    def first_invalid(self, key: str, values: list[Any]) -> int | None:
        if key != "cycles":
            return first_invalid(RackFile, key, values)
        fit = (type(value) is int and 1 <= value <= protocols.MAX_CYCLES for value in values)
        return next((place for place, fits in enumerate(fit) if not fits), None)

    def row(self, point: Point, result: Result) -> SheetRow:
        assert isinstance(result, ProtocolResult)
        shots, majority = result.completed, result.majority
        kept = majority if result.state.count("1") > 1 or majority is None else 1 - majority
        low, high = wilson((kept or 0) * shots, shots)
        first = "protocol", "state", "cycles", "shots", "completed", "failed"
        return {
            **{key: getattr(result, key) for key in first},
            **{"logical_fidelity": kept, "fidelity_low": low, "fidelity_high": high},
            **{"majority": majority, "majority_error": result.majority_error},
            **dict(itertools.zip_longest(map(str.lower, DATA), result.data or ())),
            **{key: getattr(result, key) for key in ("duration_ns", "seed", "digest")},
        }

    @property
    def main_columns(self) -> tuple[str, ...]:
        return (
            "protocol",
            "state",
            "cycles",
            "shots",
            "completed",
            "logical_fidelity",
            "duration_ns",
        )

    def plot(self, rows: list[SheetRow], keys: list[str], ax: "Axes | None") -> "Figure":
        return _plot(rows, keys, ax)


def _plot(rows: list[SheetRow], keys: list[str], ax: "Axes | None") -> "Figure":
    """Plots the logical fidelity against the first key, pooled over the prepared states.

    Each protocol and each combination of the other keys is one series.
    """
    numeric = all(type(row[keys[0]]) in (int, float) for row in rows)
    series: defaultdict[str, dict[Any, list[float]]] = defaultdict(dict)
    for row in rows:
        label = ", ".join([row["protocol"], *(value_label(key, row[key]) for key in keys[1:])])
        x = row[keys[0]] if numeric else plain(str(row[keys[0]]))
        sums = series[label].setdefault(x, [0, 0, 0])
        sums[0] += round((row["logical_fidelity"] or 0) * row["completed"])
        sums[1] += row["completed"]
        sums[2] += row["shots"]
    lossy = any(row["failed"] for row in rows)
    picture, panels = panels_for(ax, [3, 1][: 1 + lossy], (8.5, 4.4 + 1.6 * lossy))
    for index, (label, points) in enumerate(series.items()):
        look: LineStyle = {
            "color": COLOURS[index % 7],
            "marker": SYMBOLS[(index + index // 7) % 7],
            "capsize": 3,
            "ms": 5,
        }
        for axes, (top, bottom) in zip(panels, ((0, 1), (1, 2)), strict=False):
            xs = [x for x in (sorted(points) if numeric else points) if points[x][bottom]]
            ys = [points[x][top] / points[x][bottom] for x in xs]
            bounds = [wilson(points[x][top], int(points[x][bottom])) for x in xs]
            errors = [
                [abs(y - (bound[side] or 0)) for y, bound in zip(ys, bounds, strict=True)]
                for side in (0, 1)
            ]
            axes.errorbar(
                xs, ys, errors, ls="-" if numeric else "", lw=1, label=plain(label), **look
            )
    panels[-1].set(xlabel=axis_label(keys[0]), ylabel="fraction completed")
    states = " and ".join(dict.fromkeys(row["state"] for row in rows))
    cycles = "" if "cycles" in keys else f"{rows[0]['cycles']} cycles, "
    panels[0].set(
        ylabel="logical fidelity" + (" of the surviving shots" if lossy else ""),
        title=f"{cycles}prepared in {states}; 95% intervals",
    )
    legend_beside(panels[0])
    for axes in panels:
        axes.grid(alpha=0.3)
    return picture
