"""Plots a compiled program's results against the axis of its meta file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from emulator.common.statistics import standard_error
from emulator.common.text import counted
from emulator.reports.drawing import COLOURS, SYMBOLS, LineStyle, figure, panels_for, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from emulator.reports.result import PlayResult


def plot_segments(result: "PlayResult", ax: "Axes | None") -> "Figure":
    """Draws the plot, with a separate panel for segments off the axis, such as calibrations."""
    segments, axes = result.segments, result.axis
    label, points = "segment", list[Any](range(len(segments)))
    if axes and 0 < len(axes[0]["points"]) <= len(segments):
        label = axes[0]["name"] + (f" ({axes[0]['unit']})" if axes[0]["unit"] else "")
        points = axes[0]["points"]
    panels = [(label, points, segments[: len(points)])]
    if rest := segments[len(points) :]:
        named = len(axes) > 1 and len(axes[1]["points"]) == len(rest)
        names = axes[1]["points"] if named else range(len(points), len(segments))
        panels.append((axes[1]["name"] if named else "segment", list(map(str, names)), rest))
    widths = [max(len(part), len(segments) / 5) for _, _, part in panels]
    picture, grid = panels_for(ax, (), (0, 0)) if ax else (figure(8), [])
    grid = grid or [
        *picture.subplots(1, len(panels), sharey=True, squeeze=False, width_ratios=widths)[0]
    ]
    qubits = list(dict.fromkeys(qubit for segment in segments for qubit in segment["last"]))
    for panel, (name, values, part) in zip(grid, panels, strict=False):
        numeric = not any(isinstance(value, str) for value in values)
        x = np.array(values if numeric else range(len(values)), float)
        if not numeric:
            step = len(values) // 45 + 1
            ticks = [plain(str(value)) for value in values[::step]]
            wide = max(map(len, ticks)) > 2
            panel.set_xticks(x[::step], ticks, rotation=90 * wide, fontsize=7 if wide else 10)
        style = "-" if numeric and (np.diff(x) > 0).all() else "none"
        for qubit, colour, symbol in zip(qubits, COLOURS, SYMBOLS, strict=False):
            means = [segment["last"].get(qubit) for segment in part]
            errors = [
                0 if mean is None else standard_error(mean, segment["readout_shots"][qubit][0])
                for mean, segment in zip(means, part, strict=True)
            ]
            look: LineStyle = {
                "color": colour,
                "marker": symbol,
                "linestyle": style,
                "linewidth": 1,
            }
            panel.errorbar(
                x, np.array(means, float), np.array(errors), label=qubit, markersize=4, **look
            )
        panel.set_xlabel(plain(name))
        panel.grid(alpha=0.3)
    grid[0].set(ylabel="mean of the last readout", ylim=(-0.04, 1.04))
    name = Path(result.program).name.removesuffix("-meta.json")
    shots = counted(result.completed, "surviving shot" if result.failed else "shot")
    (ax.set_title if ax else picture.suptitle)(plain(f"{name}: {shots}, seed {result.seed}"))
    if qubits and ax:
        ax.legend()
    elif qubits:
        picture.legend(*grid[0].get_legend_handles_labels(), loc="outside right upper")
    return picture
