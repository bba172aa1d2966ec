"""The timeline on a shot's page: a lane for each patch, and for each worker."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING, NamedTuple

from emulator.common.text import counted
from emulator.explaining.explanation import Explanation
from emulator.explaining.history import STALL
from emulator.explaining.traced import TracedShot
from emulator.reports.drawing import COLOURS, figure, plain
from emulator.reports.pages.charts import PLACE_COLOURS
from emulator.reports.pages.rendering import Image
from emulator.reports.traces.picture import mark_bursts
from emulator.reports.traces.spans import Timeline, timeline
from protocol.wire.clock import TICKS_PER_NS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_US = 1000 * TICKS_PER_NS
_MOST_LABELS = 48
_SMALLEST_PATCH = 5  # in qubits
_MOST_VERDICT_LINES = 24
_LEGEND = {"rounds": "playing", "task": "in a task", "wait": "in a wait", "retry": "in a retry"}
_LEGEND |= {"idle": "idle rounds", STALL: "stalled"}


class DrawnTimeline(NamedTuple):
    """A picture, and where its axes lie in it, as shares of its size."""

    image: Image
    left: float
    width: float
    top: float
    height: float
    end_ns: float  # at the axes' right edge


def draw_timeline(explanation: Explanation) -> DrawnTimeline:
    shot = explanation.shot
    spans = timeline(shot.finished._replace(captured={}), shot.job)
    patches, workers = _patch_lanes(shot), _worker_lanes(spans)
    names = [*patches, *workers]
    rows = {name: row for row, name in enumerate(names)}
    picture = figure(11, 1.5 + min(0.3 * len(names), 9))
    axes = picture.subplots()
    bars = defaultdict[tuple[str, str], list[tuple[float, float]]](list)
    lanes_of = defaultdict[str, list[str]](list)  # a patch's sequencers go in step
    for lane, qubits in patches.items():
        lanes_of[shot.sequencer_of[qubits[0]]].append(lane)
    for own in shot.history.activities:
        kind = STALL if own.is_stall else own.place.kind
        for lane in lanes_of[own.sequencer]:
            bars[kind, lane].append((own.start / _US, (own.end - own.start) / _US))
    labelled = set[str]()
    for (kind, lane), listed in bars.items():
        label = None if kind in labelled else _LEGEND[kind]
        labelled.add(kind)
        _draw_bars(axes, listed, rows[lane], PLACE_COLOURS[kind], label)
    for number, (lane, jobs) in enumerate(workers.items()):
        _draw_bars(axes, jobs, rows[lane], "#554488", None if number else "decoding job")
    if len(arrivals := spans.verdict_arrivals()) <= _MOST_VERDICT_LINES:
        for number, time in enumerate(arrivals):
            label = None if number else "verdict arrives"
            axes.axvline(time / _US, color="black", ls=":", lw=1, label=label)
    mark_bursts(axes, spans)
    row_of = {qubit: rows[lane] for lane, qubits in patches.items() for qubit in qubits}
    _draw_faults(axes, explanation, row_of, min(len(patches), len(names) - 1))
    step = -(-len(names) // _MOST_LABELS)
    axes.set_yticks(range(0, len(names), step), [*map(plain, names[::step])], fontsize=9)
    axes.set(xlabel="time from the trigger (\N{MICRO SIGN}s)", ylim=(len(names) - 0.4, -0.6))
    axes.set_xlim(left=0)
    if axes.get_legend_handles_labels()[0]:
        picture.legend(loc="outside upper center", frameon=False, ncols=6, fontsize=9)
    image = Image.of(picture, "What each patch and each worker did, over time", "png")
    box = axes.get_position()
    return DrawnTimeline(
        image, box.x0, box.width, 1 - box.y1, box.height, 1000 * axes.get_xlim()[1]
    )


def _draw_bars(
    axes: "Axes", bars: list[tuple[float, float]], row: int, colour: str, label: str | None
) -> None:
    """A white edge parts bars that touch, but would hide narrow ones."""
    edge = "white" if len(bars) < 100 and colour != PLACE_COLOURS[STALL] else colour
    axes.broken_barh(bars, (row - 0.38, 0.76), fc=colour, ec=edge, lw=0.4, label=label)


def _draw_faults(axes: "Axes", explanation: Explanation, rows: dict[int, int], other: int) -> None:
    """`rows` is by qubit. A fault with no qubit lies in the lane `other`."""
    shot = explanation.shot
    blamed = [fault for chain in explanation.chains for fault in chain.faults]
    few = len(shot.history.faults) < 1000
    for faults, label, look in (
        (shot.history.faults, "fault", {"marker": "|", "ms": 7 if few else 2, "color": "#444444"}),
        (shot.link_faults, "link fault", {"marker": "x", "ms": 6, "color": "black"}),
        (
            blamed,
            "fault in the chain",
            {"marker": "D", "ms": 7, "color": COLOURS[0], "mec": "white"},
        ),
    ):
        if faults:
            times, lanes = (
                [f.time / _US for f in faults],
                [rows[f.qubits[0]] if f.qubits else other for f in faults],
            )
            axes.plot(times, lanes, ls="", mew=0.8, label=label, **look)


def _patch_lanes(shot: TracedShot) -> dict[str, list[int]]:
    """Returns the qubits of each lane. Those that no gate joins into a patch go by sequencer."""
    if graph := shot.source.played.sections.graph:
        return {f"patch {n}, from q{own[0]}": own for n, own in enumerate(graph.patches, 1)}
    line_of = shot.sequencer_of
    groups = defaultdict[int | str, list[int]](list)
    sizes = Counter(shot.islands.values())
    for qubit in shot.compact:
        island = shot.islands[qubit]
        groups[island if sizes[island] >= _SMALLEST_PATCH else line_of[qubit]].append(qubit)
    return {f"{counted(len(own), 'qubit')} from q{own[0]}": own for own in groups.values()}


def _worker_lanes(spans: Timeline) -> dict[str, list[tuple[float, float]]]:
    """Returns each worker's jobs. A job goes to the first worker of its node that is free."""
    lanes = defaultdict[str, list[tuple[float, float]]](list)
    ends = defaultdict[str, list[int]](list)
    for span in (own for own in spans.spans if own.kind in ("decoder", "strong_decoder")):
        owner = span.component if span.kind == "decoder" else "strong decoder"
        own = ends[owner]
        worker = next((number for number, end in enumerate(own) if end <= span.start), len(own))
        own[worker : worker + 1] = [span.end]
        bar = span.start / _US, (span.end - span.start) / _US
        lanes[f"{owner}, worker {worker + 1}"].append(bar)
    return dict(sorted(lanes.items(), key=lambda lane: lane[0].partition(",")[0]))
