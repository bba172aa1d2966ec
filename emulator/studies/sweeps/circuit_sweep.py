"""Sweeps of circuits: files, or experiments that are generated anew at each point."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from emulator.circuit.reading import read_circuit
from emulator.common.errors import InputError
from emulator.config.checked import first_invalid
from emulator.config.load import RackChoice
from emulator.config.schema import CircuitRack
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.experiments import EXPERIMENTS, Experiment
from emulator.programs.circuits.priors import Prior
from emulator.programs.job import Job
from emulator.reports.drawing import COLOURS, SYMBOLS, LineStyle, legend_beside, panels_for, plain
from emulator.reports.labels import axis_label, value_label
from emulator.reports.result import CircuitResult, Result
from emulator.reports.sheets import SheetRow
from emulator.studies.sweeps.points import Point
from protocol.wire.frames import DECODER

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EXPERIMENT_KEYS = ("code", "distance", "rounds", "steps", "error", "patches")
_PROGRAM_KEYS = ("noise", "decoder", "strong_decoder", "window", "postselect", "prior")
_LABEL_ROOM = 10  # how many labels the axis has room for
_UPPER_BOUND = "no error seen: upper bound"
_DASHES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class CircuitSweep:
    """Sweeps circuits. `experiment` and `program` hold the options that no point changes."""

    programs: list[str]  # experiments' names, or files
    experiment: Experiment
    program: CircuitProgram
    rack: RackChoice
    texts: dict[str, str]  # of the circuits that came as objects
    main_columns = (
        *("circuit", "shots", "completed", "logical_errors", "logical_error_rate"),
        *("reaction_ns", "wait_rounds", "keeps_up"),
    )

    def build(self, point: Point) -> Job:
        name, values = point
        shaping = {key: values[key] for key in EXPERIMENT_KEYS if key in values}
        if name in EXPERIMENTS:
            text = replace(self.experiment, name=name, **shaping).text()
        elif shaping:
            raise InputError(
                f"{name} is a file, which has its own; sweep one of {', '.join(EXPERIMENTS)}"
            )
        else:
            text = self.texts.get(name) or read_circuit(name)[1]
        options = {key: values[key] for key in _PROGRAM_KEYS if key in values}
        if isinstance(options.get("window"), int):
            raise InputError("write each window with a colon, as in window=3:3,5:5,none")
        keys = {key: value for key, value in values.items() if key not in (*shaping, *options)}
        if "prior" in options:
            options["prior"] = Prior.read(None if options["prior"] == "none" else options["prior"])
        return replace(self.program, name=name, text=text, **options).compile(
            self.rack.changed(keys)
        )

    def first_invalid(self, key: str, values: list[Any]) -> int | None:
        is_own = key in (*EXPERIMENT_KEYS, *_PROGRAM_KEYS)
        return None if is_own else first_invalid(CircuitRack, key, values)

    def row(self, point: Point, result: Result) -> SheetRow:
        assert isinstance(result, CircuitResult)
        low, high = result.logical_error_interval or (None, None)
        reaction, backlog = dict(result.reaction_ns or {}), dict(result.backlog_rounds or {})
        waits = [wait["rounds"] for wait in result.waits if wait["rounds"] is not None]
        retries = [retry for retry in result.retries if retry["attempts"] is not None]
        first = "circuit", "qubits", "shots", "completed", "failed", "logical_errors"
        return {
            **{key: getattr(result, key) for key in (*first, "logical_error_rate")},
            **{"logical_error_low": low, "logical_error_high": high},
            **{key: getattr(result, key) for key in ("detection_fraction", "round_ns", "keeps_up")},
            **{"reaction_ns": reaction.get("mean"), "reaction_p99_ns": reaction.get("p99")},
            **{"backlog_rounds": backlog.get("mean"), "backlog_max": backlog.get("max")},
            "wait_rounds": sum(waits) / len(waits) if waits else None,
            **{
                key: getattr(result, key)
                for key in ("seed", "digest", "discarded", "decoder_load", "bottleneck")
            },
            "attempts": sum(retry["attempts"] or 0 for retry in retries) / len(retries)
            if retries
            else None,
            "retry_ns": sum(retry["ns"] or 0 for retry in retries) / len(retries)
            if retries
            else None,
            "duration_ns": result.duration_ns,
            "utilization": result.utilization[DECODER],
            "escalated": result.escalated,
        }

    def plot(self, rows: list[SheetRow], keys: list[str], ax: "Axes | None") -> "Figure":
        """Plots against the first key other than the distance, with a line for each distance."""
        across = next((key for key in keys if key != "distance"), keys[0])
        others = sorted((key for key in keys if key != across), key=lambda key: key != "distance")
        if len(self.programs) > 1:
            others.append("circuit")
        series = defaultdict[tuple[Any, ...], list[SheetRow]](list)
        for row in rows:
            series[tuple(row[key] for key in others)].append(row)
        is_lossy = any(row["completed"] < row["shots"] for row in rows)
        picture, panels = panels_for(
            ax, [3, 1][: 1 + is_lossy], (8.5 if others else 7.5, 4.6 + 1.6 * is_lossy)
        )
        colours, dashes = (
            [*dict.fromkeys(v[cut] for v in series)] for cut in (slice(1), slice(1, None))
        )
        for values, series_rows in series.items():
            colour, dash = colours.index(values[:1]), dashes.index(values[1:])
            look = {
                "color": COLOURS[colour % 7],
                "marker": SYMBOLS[colour % 7],
                "ls": _DASHES[dash % 4],
            }
            label = ", ".join(map(value_label, others, values))
            _draw_series(
                panels, series_rows, across, _lower_panel_key(rows), look | {"label": plain(label)}
            )
            _mark_full_load(panels[0], series_rows, across, look["color"])
        _label([*panels], rows, across)
        title = plain(f"Logical errors of {', '.join(self.programs)}, with 95% intervals")
        if any(row["failed"] for row in rows):
            title += "\nbands: from all failed shots right to all wrong"
        panels[0].set_title(title, wrap=True)
        legend_beside(panels[0])
        return picture


def _lower_panel_key(rows: list[SheetRow]) -> str:
    """Returns the key of the count that the lower panel shows, as a fraction of the shots."""
    return "completed" if any(row["failed"] for row in rows) else "discarded"


def _is_numeric(rows: list[SheetRow], key: str) -> bool:
    return all(type(row[key]) in (int, float) for row in rows)


def _draw_series(
    panels: Any, rows: list[SheetRow], across: str, share: str, look: LineStyle
) -> None:
    """Draws one series. A point with no error has only an upper bound, drawn as an arrowhead."""
    if is_numeric := _is_numeric(rows, across):
        rows = sorted(rows, key=lambda row: row[across])
    look = look | {"lw": 1, "ms": 5} | ({} if is_numeric else {"ls": ""})

    def place(row: SheetRow) -> Any:
        return row[across] if is_numeric else plain(str(row[across]))

    seen = [row for row in rows if row["logical_errors"]]
    rates = [row["logical_error_rate"] for row in seen]
    bars = [
        [abs(r[f"logical_error_{end}"] - r["logical_error_rate"]) for r in seen]
        for end in ("low", "high")
    ]
    panels[0].errorbar([*map(place, seen)], rates, bars, capsize=3, **look)
    unseen = [row for row in rows if row["logical_error_rate"] == 0]
    bounds = [row["logical_error_high"] for row in unseen]
    is_explained = _UPPER_BOUND in panels[0].get_legend_handles_labels()[1]
    label = _UPPER_BOUND if unseen and not is_explained else None
    panels[0].plot([*map(place, unseen)], bounds, "v", color=look["color"], mfc="none", label=label)
    lossy = [row for row in rows if row["failed"] and row["logical_error_bound_low"] is not None]
    if lossy:
        lows, highs = (
            [row[f"logical_error_bound_{end}"] for row in lossy] for end in ("low", "high")
        )
        panels[0].vlines([*map(place, lossy)], lows, highs, color=look["color"], lw=7, alpha=0.18)
    for lower in panels[1:]:
        lower.plot([*map(place, rows)], [row[share] / row["shots"] for row in rows], **look)


def _mark_full_load(axes: "Axes", rows: list[SheetRow], across: str, colour: str) -> None:
    """Draws where the decoder's load passes 1, and rings each point that does not keep up."""

    def once(label: str) -> str | None:
        return None if label in axes.get_legend_handles_labels()[1] else label

    is_numeric = _is_numeric(rows, across)
    known = (row for row in rows if is_numeric and row.get("decoder_load") is not None)
    loads = sorted((row[across], row["decoder_load"]) for row in known)
    for (start, low), (end, high) in pairwise(loads):
        if (low < 1) != (high < 1):
            share = (1 - low) / (high - low)
            place = start + (end - start) * share
            if high < low and start > 0:  # as with a clock or workers, which divide the load
                place = 1 / (1 / start + (1 / end - 1 / start) * share)
            label = once("decoder's load of 1, interpolated")
            axes.axvline(place, color=colour, ls="-.", lw=1, label=label)
    behind = [row for row in rows if row["keeps_up"] is False and row["logical_error_high"]]
    if behind:
        places = [row[across] if is_numeric else plain(str(row[across])) for row in behind]
        rates = [row["logical_error_rate"] or row["logical_error_high"] for row in behind]
        axes.plot(places, rates, "o", ms=11, mfc="none", mec="black", label=once("falls behind"))


def _are_apart(values: list[float]) -> bool:
    """Whether each of the sorted values has room for its label on a linear axis."""
    least = min((high - low for low, high in pairwise(values)), default=0)
    return least * _LABEL_ROOM > values[-1] - values[0]


def _label(panels: "list[Axes]", rows: list[SheetRow], across: str) -> None:
    if any(row["logical_error_rate"] is not None for row in rows):
        panels[0].set_yscale("log")
    kind = "kept " if any(row["discarded"] for row in rows) else ""
    kind = "surviving " if any(row["failed"] for row in rows) else kind
    panels[0].set_ylabel(f"logical error rate per {kind}shot")
    for lower in panels[1:]:
        lower.set(ylabel=f"fraction {_lower_panel_key(rows)}", ylim=(-0.05, 1.05))
    values = sorted({row[across] for row in rows}) if _is_numeric(rows, across) else []
    if values and values[0] > 0 and (across == "error" or values[-1] >= 20 * values[0]):
        panels[-1].set_xscale("log")
        # matplotlib's own labels may run into each other, so the values stand there if they fit.
        least = min((high / low for low, high in pairwise(values)), default=1)
        if least**_LABEL_ROOM > values[-1] / values[0]:
            panels[-1].set_xticks(values, [f"{value:g}" for value in values])
            panels[-1].tick_params(axis="x", which="minor", labelbottom=False)
    elif across == "distance":
        panels[-1].set_xticks(values)
    elif values and _are_apart(values):
        panels[-1].set_xticks(values, [f"{value:g}" for value in values])
    elif values and all(isinstance(value, int) for value in values):
        panels[-1].locator_params(axis="x", integer=True, nbins=7)
    elif not values and sum(len(label) + 2 for label in {str(row[across]) for row in rows}) > 55:
        panels[-1].tick_params(axis="x", labelrotation=30)
        for text in panels[-1].get_xticklabels():
            text.set_horizontalalignment("right")
    panels[-1].set_xlabel(axis_label(across))
    for axes in panels:
        axes.grid(alpha=0.3, which="both")
