"""Draws the timeline on a shot's page, with a lane for each patch and each worker."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING, NamedTuple

from emulator.explaining.explanation import Explanation
from emulator.explaining.place_kinds import STALL, PlaceKind
from emulator.explaining.traced import TracedShot
from emulator.reports.drawing import COLOURS, figure, plain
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


class DrawnTimeline(NamedTuple):
    """Holds a picture, and the position of its axes as fractions of its size."""

    image: Image
    left: float
    width: float
    top: float
    height: float
    end_ns: float  # at the axes' right edge
    has_guessed_workers: bool


def draw_timeline(explanation: Explanation) -> DrawnTimeline:
    shot = explanation.shot
    spans = timeline(shot.finished._replace(captured={}), shot.job)
    patches, workers = _patch_lanes(shot), _worker_lanes(spans)
    names = [*patches, *workers]
    rows = {name: row for row, name in enumerate(names)}
    picture = figure(11, 1.5 + min(0.3 * len(names), 9))
    axes = picture.subplots()
    bars = defaultdict[tuple[PlaceKind, str], list[tuple[float, float]]](list)
    lanes_of = defaultdict[str, list[str]](list)  # a patch's sequencers go in step
    for lane, qubits in patches.items():
        lanes_of[shot.sequencer_of[qubits[0]]].append(lane)
    for sequencer, place, start, end, is_stall in shot.history.activities:
        for lane in lanes_of[sequencer]:
            bars[STALL if is_stall else place.kind, lane].append((start / _US, (end - start) / _US))
    labelled = set[PlaceKind]()
    for (kind, lane), listed in bars.items():
        label = None if kind in labelled else kind.in_one
        labelled.add(kind)
        _draw_bars(axes, listed, rows[lane], kind.colour, label)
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
    end_ns, is_guessed = 1000 * axes.get_xlim()[1], len(workers) > 1 and not spans.has_tasks
    return DrawnTimeline(image, box.x0, box.width, 1 - box.y1, box.height, end_ns, is_guessed)


def _draw_bars(
    axes: "Axes", bars: list[tuple[float, float]], row: int, colour: str, label: str | None
) -> None:
    """Draws a lane's bars. A white edge parts wide ones, but would hide narrow ones."""
    edge = "white" if len(bars) < 100 and colour != STALL.colour else colour
    axes.broken_barh(bars, (row - 0.38, 0.76), fc=colour, ec=edge, lw=0.4, label=label)


def _draw_faults(axes: "Axes", explanation: Explanation, rows: dict[int, int], other: int) -> None:
    """Marks the faults. `rows` is by qubit, and a fault with no qubit lies in lane `other`."""
    shot = explanation.shot
    blamed = [*explanation.blamed]
    on_links = [struck.fault for struck in shot.link_faults]
    few = len(shot.history.faults) < 1000
    for faults, label, look in (
        (shot.history.faults, "fault", {"marker": "|", "ms": 7 if few else 2, "color": "#444444"}),
        (on_links, "link fault", {"marker": "x", "ms": 6, "color": "black"}),
        (blamed, "blamed fault", {"marker": "D", "ms": 7, "color": COLOURS[0], "mec": "white"}),
    ):
        if faults:
            times = [fault.time / _US for fault in faults]
            lanes = [rows[fault.qubits[0]] if fault.qubits else other for fault in faults]
            axes.plot(times, lanes, ls="", mew=0.8, label=label, **look)


def _patch_lanes(shot: TracedShot) -> dict[str, list[int]]:
    """Returns the qubits of each lane. Qubits that no gate joins into a patch go by sequencer."""
    if graph := shot.source.played.sections.graph:
        return {f"patch {n}, with qubit {patch[0]}": patch for n, patch in enumerate(graph.patches)}
    groups = defaultdict[int | str, list[int]](list)
    sizes = Counter(shot.islands.values())
    for qubit in shot.compact:
        island = shot.islands[qubit]
        is_patch = sizes[island] >= _SMALLEST_PATCH
        groups[island if is_patch else shot.sequencer_of[qubit]].append(qubit)
    return {_range(qubits): qubits for qubits in groups.values()}


def _range(qubits: list[int]) -> str:
    low, high = min(qubits), max(qubits)
    if low == high:
        return f"qubit {low}"
    if high - low + 1 == len(qubits):
        return f"qubits {low} to {high}"
    return f"{len(qubits)} of qubits {low} to {high}"


def _worker_lanes(spans: Timeline) -> dict[str, list[tuple[float, float]]]:
    """Returns each worker's jobs. Only the nodes of tasks log which worker had a job."""
    lanes = defaultdict[tuple[str, int], list[tuple[float, float]]](list)
    busy_until = defaultdict[str, list[int]](list)
    for span in spans.spans:
        if span.kind in ("decoder", "strong_decoder"):
            pool = span.component if span.kind == "decoder" else f"strong {span.component}"
            if spans.has_tasks and span.message:
                worker = span.message[1]
            else:
                ends = busy_until[pool]
                worker = next((n for n, end in enumerate(ends) if end <= span.start), len(ends))
                ends[worker : worker + 1] = [span.end]
            lanes[pool, worker].append((span.start / _US, (span.end - span.start) / _US))
    return {f"{pool}, worker {worker}": lanes[pool, worker] for pool, worker in sorted(lanes)}
