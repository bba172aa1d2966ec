"""Writes timelines as Chrome's trace events, for Perfetto, and as a value change dump."""

import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count
from typing import Any

from emulator.common.files import PathLike, write_file
from emulator.common.text import Json
from emulator.instruments.reports import LINK_FAULTS
from emulator.reports.traces.spans import Span, Timeline
from protocol.wire.clock import TICKS_PER_NS


def write_perfetto(path: PathLike, timelines: list[Timeline]) -> None:
    arrows, threads = count(1), count(1000)
    events = [
        e for n, timeline in enumerate(timelines, 1) for e in _events(timeline, n, arrows, threads)
    ]
    trace = {"traceEvents": events, "displayTimeUnit": "ns", "otherData": {"format": 1}}
    write_file(path, json.dumps(trace))


def _events(
    timeline: Timeline, pid: int, arrows: Iterator[int], threads: Iterator[int]
) -> Iterator[Json]:
    """Yields a shot's events, with as many threads for each track as keep its slices apart."""
    lanes: defaultdict[tuple[str, str], list[list[int]]] = defaultdict(list)  # thread, busy until

    def place(component: str, track: str, name: str, start: int, end: int) -> Json:
        start, end = round(start / TICKS_PER_NS), round(end / TICKS_PER_NS)  # Perfetto's resolution
        end, track_lanes = max(end, start + 1), lanes[component, track]
        lane = next((candidate for candidate in track_lanes if candidate[1] <= start), None)
        if lane is None:
            track_lanes.append(lane := [next(threads), 0])
        lane[1] = end
        times = {"ts": start / 1000, "dur": (end - start) / 1000}
        return {"ph": "X", "name": name, "pid": pid, "tid": lane[0], **times}

    for span in timeline.spans:
        facts = {"segment": span.segment, "ns": (span.end - span.start) / TICKS_PER_NS}
        facts |= dict(zip(("address", "data"), span.message or (), strict=False))
        event = place(span.component, span.track, span.label, span.start, span.end)
        yield event | {"cat": span.kind, "args": facts}
        if span.sender and span.kind not in (*LINK_FAULTS, "retry"):
            arrow = {"name": "message", "cat": "message", "id": next(arrows), "bp": "e"}
            ends = (
                ("s", span.sender, "send", span.start),
                ("f", span.component, "receive", span.end),
            )
            for phase, component, verb, time in ends:
                end = place(component, verb, f"{verb} {span.label.partition(' ')[2]}", time, time)
                yield end | {"cat": verb}
                yield arrow | {"ph": phase, **{key: end[key] for key in ("pid", "tid", "ts")}}
    title = f"shot {timeline.shot}" if timeline.completed else f"shot {timeline.shot}, failed"
    yield {"ph": "M", "name": "process_name", "pid": pid, "args": {"name": title}}
    order = list(timeline.components)
    for (component, track), own_lanes in lanes.items():
        for thread, _ in own_lanes:
            about = {"ph": "M", "pid": pid, "tid": thread}
            yield about | {"name": "thread_name", "args": {"name": f"{component} {track}"}}
            yield about | {
                "name": "thread_sort_index",
                "args": {"sort_index": order.index(component)},
            }


def write_vcd(path: PathLike, timelines: list[Timeline]) -> None:
    """Writes a wire for each kind of span, and a 64-bit bus for each that has a message."""
    from vcd import VCDWriter

    text = io.StringIO()
    changes: list[tuple[int, int, Any, int]] = []
    variables: dict[tuple[str, str], Any] = {}
    with VCDWriter(text, timescale="1 ps", date="", comment="qecloop trace, format 1") as writer:

        def variable(scope: str, name: str, size: int) -> Any:
            if (scope, name) not in variables:
                first = 0 if size == 1 else None
                variables[scope, name] = writer.register_var(scope, name, "wire", size, first)
            return variables[scope, name]

        for timeline in timelines:
            for span in timeline.spans:
                scope = f"shot_{timeline.shot}.{_identifier(span.component)}"
                start, end = (round(1000 * t / TICKS_PER_NS) for t in (span.start, span.end))
                wire = variable(scope, _signal(span), 1)
                changes += [(start, 1, wire, 1), (max(end, start + 1), 0, wire, -1)]
                if span.message and span.kind != "wait":
                    bus = variable(scope, f"{_signal(span)}_message", 64)
                    changes.append((start, 2, bus, span.message[0] << 32 | span.message[1]))
        depth: Counter[Any] = Counter()
        for time, kind, signal, value in sorted(changes, key=lambda change: change[:2]):
            depth[signal] += value
            writer.change(signal, time, value if kind == 2 else int(depth[signal] > 0))
    write_file(path, text.getvalue())


def _signal(span: Span) -> str:
    if span.kind == "marker":
        return _identifier(span.label)
    return _identifier(f"{span.kind}_from_{span.sender}" if span.sender else span.kind)


def _identifier(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", lambda match: f"_{ord(match[0]):x}_", name.replace(" ", "_"))
