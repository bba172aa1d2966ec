"""Draws the small plots of a report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from emulator.common.text import printable
from emulator.explaining.place_kinds import KINDS
from emulator.reports.drawing import COLOURS, SYMBOLS, figure, plain
from emulator.reports.labels import stage_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from emulator.explaining.attribution import ErrorShare
    from emulator.reports.board_stress import NoiseLevel


def _bars(
    names: Sequence[str],
    values: Sequence[float],
    label: str,
    colours: str | Sequence[str] = COLOURS[1],
) -> "tuple[Figure, Axes]":
    """Draws horizontal bars, with room for their names however long those are."""
    picture = figure(7.5, 0.9 + 0.3 * len(names))
    axes = picture.subplots()
    axes.barh(range(len(names)), values, 0.7, color=colours)
    axes.set_yticks(range(len(names)), [plain(printable(name, 56)) for name in names])
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    axes.margins(x=0.15)
    axes.spines[["top", "right"]].set_visible(False)
    return picture, axes


def _label_bars(axes: "Axes", values: Sequence[float], texts: Sequence[str]) -> None:
    for row, (value, text) in enumerate(zip(values, texts, strict=True)):
        axes.annotate(text, (value, row), (4, 0), textcoords="offset points", va="center")


def error_shares(shares: "Sequence[ErrorShare]", names: Sequence[str] = ()) -> "Figure":
    values = [100 * place.share for place in shares]
    colours = [KINDS[place.kind].colour for place in shares]
    label = "share of the logical errors (%), with 95% intervals"
    picture, axes = _bars(names or [place.name for place in shares], values, label, colours)
    lows, highs = [100 * place.low for place in shares], [100 * place.high for place in shares]
    axes.hlines(range(len(shares)), lows, highs, color="black", lw=1)
    _label_bars(axes, highs, [f"{value:.0f}%" for value in values])
    axes.set_xlim(0, 1.1 * max(highs))
    return picture


def latencies(stages: Mapping[str, float]) -> "Figure":
    values = [*stages.values()]
    picture, axes = _bars([*map(stage_name, stages)], values, "mean time of the stage (ns)")
    _label_bars(axes, values, [f"{value:,.0f}" for value in values])
    return picture


def loads(by_name: Mapping[str, float]) -> "Figure":
    values = [*by_name.values()]
    colours = [COLOURS[0] if value >= 1 else COLOURS[1] for value in values]
    names = [f"{name}: {load:.3g}" for name, load in by_name.items()]
    picture, axes = _bars(names, values, "load (work per round, over the round's time)", colours)
    axes.axvline(1, color="black", ls="--", lw=1, label="a load of 1: the backlog grows beyond it")
    axes.set_xlim(0, 1.1 * max(1, *values))
    picture.set_figheight(picture.get_figheight() + 0.35)
    picture.legend(loc="outside upper right", frameon=False, fontsize="small")
    return picture


def counts(by_value: Mapping[str, int], most: int) -> "Figure":
    names, values = zip(*Counter(by_value).most_common(most), strict=True)
    among = f", for the {most} most frequent of {len(by_value):,}" if len(by_value) > most else ""
    picture, axes = _bars(names, values, f"shots that ended with that value{among}")
    _label_bars(axes, values, [f"{value:,}" for value in values])
    return picture


def outcomes(by_group: Mapping[str, Counter[str]], noun: str) -> "Figure":
    """Stacks the cases of each group by how they ended."""
    picture, axes = _bars([*by_group], [0] * len(by_group), f"number of {noun}")
    left = [0] * len(by_group)
    for status, colour in ("passed", COLOURS[2]), ("failed", COLOURS[0]), ("skipped", "#999999"):
        if any(widths := [tally[status] for tally in by_group.values()]):
            axes.barh(range(len(widths)), widths, 0.7, left, color=colour, label=status)
            left = [start + width for start, width in zip(left, widths, strict=True)]
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set_xlim(0, 1.05 * max(left))
    picture.set_figheight(picture.get_figheight() + 0.35)
    picture.legend(loc="outside upper right", frameon=False, ncols=3)
    return picture


def waits(rounds: Sequence[float]) -> "Figure":
    picture = figure(7.5, 2.8)
    axes = picture.subplots()
    axes.plot(range(1, len(rounds) + 1), rounds, "o", ms=4, color=COLOURS[1])
    axes.set(xlabel="wait, in the program's order", ylabel="mean length (rounds)")
    axes.set_ylim(0, 1.1 * max(*rounds, 1))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.grid(alpha=0.3)
    return picture


def ancillas(by_cycle: Sequence[Sequence[float | None]]) -> "Figure":
    picture = figure(7.5, 3)
    axes, cycles = picture.subplots(), range(1, len(by_cycle) + 1)
    for number, means in enumerate(zip(*by_cycle, strict=True)):
        look = {"color": COLOURS[number], "marker": SYMBOLS[number], "ms": 4}
        axes.plot(cycles, means, label=f"ancilla {number + 1}", **look)  # type: ignore[arg-type]
    axes.set(xlabel="cycle", ylabel="share of readouts that are 1", ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    picture.legend(loc="outside upper right", frameon=False, ncols=2)
    return picture


def noise_loads(levels: "Sequence[NoiseLevel]") -> "Figure":
    return loads({f"noise {level['level']}": level["load"] or 0 for level in levels})
