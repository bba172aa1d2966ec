"""Draws a shot as in the paper's Fig. S1, above the stages of its first feedback loop."""

from typing import TYPE_CHECKING, Any

from emulator.common.files import PathLike
from emulator.reports.drawing import COLOURS, figure, plain, save
from emulator.reports.labels import stage_name
from emulator.reports.traces.spans import PLAYED, Span, Timeline
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.frames import DECODER, PROCESSOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_US = 1000 * TICKS_PER_NS
_STYLES = {  # the legend's entry, a colour and a height
    "gate": ("one-qubit gate", COLOURS[0], 0.8),
    "CNOT": ("two-qubit gate", COLOURS[1], 0.55),
    "readout": ("readout", COLOURS[5], 0.55),
    "reset": ("reset", "#999999", 0.55),
    "pulse": ("pulse on no qubit", "#777777", 0.55),
    "marker": ("marker", COLOURS[6], 0.8),
    "link": ("message in flight", COLOURS[4], 0.25),
    "retry": ("waiting to send again", "#990000", 0.45),
    "barrier": ("waiting at the barrier", "#cc9900", 0.25),
    "stage": ("processing", COLOURS[2], 0.4),
    "decoder": ("decoding job", "#554488", 0.7),
    "strong_decoder": ("strong decoder's job", "#aa4499", 0.45),
    "stall": ("stalled", COLOURS[3], 0.25),
}
_STAGES = "receiver", "receiver_link", "store", "engine", "forward", "link", "branch", "dac"


def draw_timelines(path: PathLike, timelines: list[Timeline]) -> None:
    has_tasks = timelines[0].has_tasks
    if DECODER in timelines[0].components and not has_tasks:
        return _draw_decoding(path, timelines)
    loops = [[] if has_tasks else _first_loop(timeline.spans) for timeline in timelines]
    heights = []
    for timeline, loop in zip(timelines, loops, strict=True):
        heights.append(1.4 + 0.25 * len(timeline.components))
        if loop:
            heights.append(0.9 + 0.2 * len(loop))
    picture = figure(11, sum(heights))
    panels = iter(picture.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    for timeline, loop in zip(timelines, loops, strict=True):
        whole = next(panels)
        _draw_shot(whole, timeline)
        if loop:
            whole.axvspan(loop[0].start / _US, loop[-1].end / _US, color="#eeeeee", zorder=0)
            _draw_loop(next(panels), loop)
    save(picture, path)


def _draw_decoding(path: PathLike, timelines: list[Timeline]) -> None:
    """Draws each shot above its decoder's backlog, with a line where a verdict arrives."""
    heights = [
        h for timeline in timelines for h in (max(1.4 + 0.25 * len(timeline.components), 3), 1.4)
    ]
    picture = figure(11, sum(heights))
    panels = picture.subplots(len(heights), height_ratios=heights)
    for timeline, whole, lower in zip(timelines, panels[::2], panels[1::2], strict=True):
        for number, time in enumerate(timeline.verdict_arrivals()):
            for axes in (whole, lower):
                label = None if number else "verdict arrives"
                axes.axvline(time / _US, color="black", ls=":", lw=1, label=label)
        mark_bursts(lower, timeline)
        mark_bursts(whole, timeline)
        _draw_shot(whole, timeline)
        lower.sharex(whole)
        rounds = [
            (s.start / _US, s.message[1])
            for s in timeline.spans
            if s.kind == "backlog" and s.message
        ]
        lower.plot(*zip(*rounds, strict=True), ".", color=COLOURS[1])
        lower.margins(y=0.15)
        lower.set(xlabel=whole.get_xlabel(), ylabel="decoder's backlog\n(rounds)", ylim=(0, None))
        lower.yaxis.get_major_locator().set_params(integer=True)
        whole.set_xlabel("")
    save(picture, path)


def mark_bursts(axes: "Axes", timeline: Timeline) -> None:
    for number, (start, end) in enumerate(timeline.bursts):
        label = None if number else "burst of errors"
        axes.axvspan(start / _US, end / _US, color=COLOURS[0], alpha=0.15, zorder=0, label=label)


def _style(span: Span) -> str:
    if span.sender and span.kind != "retry":
        return "link"
    return "stage" if span.kind in _STAGES else span.kind


def _draw_shot(axes: "Axes", timeline: Timeline) -> None:
    rows = {name: row for row, name in enumerate(timeline.components)}
    axes.hlines(
        list(rows.values()), 0, 1, "#cccccc", lw=0.6, transform=axes.get_yaxis_transform(), zorder=0
    )
    for style, (label, colour, height) in _STYLES.items():
        styled = [
            span for span in timeline.spans if _style(span) == style and span.end > span.start
        ]
        for index, name in enumerate(dict.fromkeys(span.component for span in styled)):
            bars = [(s.start / _US, (s.end - s.start) / _US) for s in styled if s.component == name]
            # A white edge parts gates that touch, but would hide narrow ones.
            is_wide = 100 * bars[0][1] * _US > max(span.end for span in styled)
            edge = "white" if style == "CNOT" and is_wide else colour
            look: dict[str, Any] = {
                "facecolor": colour,
                "edgecolor": edge,
                "label": None if index else label,
            }
            axes.broken_barh(bars, (rows[name] - height / 2, height), linewidth=0.7, **look)
    if lost := [span for span in timeline.spans if span.kind == "lost"]:
        places = [span.start / _US for span in lost], [rows[span.component] for span in lost]
        axes.plot(*places, "x", color="black", label="message lost")
    axes.set_yticks(range(len(rows)), [plain(f"{n} {w}") for n, w in timeline.components.items()])
    several = any(span.segment for span in timeline.spans)
    trigger = "first trigger" if several else "trigger"
    axes.set_xlabel(f"time from the {trigger} (\N{MICRO SIGN}s)")
    axes.set(ylim=(len(rows) - 0.4, -0.6))
    stalls = [span for span in timeline.spans if span.kind == "stall"]
    why = f", failed: {stalls[0].component} {stalls[0].label}" if stalls else ""
    axes.set_title(plain(f"Shot {timeline.shot}{why}"[:110]), loc="left", fontsize=11)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _first_loop(spans: list[Span]) -> list[Span]:
    """Follows the first word that a sequencer acted on back to its readout."""
    outputs = [span for span in spans if span.kind == "dac"]
    starts = {(span.component, span.start) for span in spans if span.kind in PLAYED}
    for last in sorted(outputs[:64], key=lambda s: (s.start, (s.component, s.end) not in starts)):
        loop = [last]
        while loop[0].kind != "receiver":
            head = loop[0]
            owner = head.sender or head.component
            earlier = _STAGES[: _STAGES.index(head.kind) + (owner == PROCESSOR)]
            causes = [
                span
                for span in spans
                if (span.end, span.component) == (head.start, owner)
                and span.kind in earlier
                and span not in loop
            ]
            if not causes:
                break
            loop.insert(0, max(causes, key=lambda span: earlier.index(span.kind)))
        if len(loop) > 2:
            return [span for span in loop if span.end > span.start]
    return []


def _draw_loop(axes: "Axes", loop: list[Span]) -> None:
    for row, span in enumerate(loop):
        left, ns = (
            (span.start - loop[0].start) / TICKS_PER_NS,
            (span.end - span.start) / TICKS_PER_NS,
        )
        bars = axes.barh(row, ns, 0.7, left, color=_STYLES[_style(span)][1])
        axes.bar_label(bars, [f"{round(ns, 1):g} ns"], padding=3)
    total = (loop[-1].end - loop[0].start) / TICKS_PER_NS
    axes.set_yticks(range(len(loop)), [stage_name(span.kind) for span in loop])
    axes.set(ylim=(len(loop) - 0.4, -0.6), xlim=(0, 1.1 * total))
    axes.set_xlabel("time from the state assignment (ns)")
    title = (
        f"The shaded loop: {round(total, 1):g} ns from assignment to {loop[-1].component}'s output"
    )
    axes.set_title(plain(title), loc="left", fontsize=11)
