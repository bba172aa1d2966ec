"""Turns one shot's reports and frames into spans of time."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from emulator.device.records import RecordKey, unpack_columns
from emulator.device.simulator import Hold
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.instruments.addresses import name_of
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.job import Job
from emulator.runtime.nodes.plans import FinishedBatch
from protocol.batches.column import first
from protocol.wire.clock import QUAD, TICKS_PER_NS
from protocol.wire.codec import decode
from protocol.wire.frames import DEVICE, Turn
from protocol.wire.message import (
    DECODED_WORDS,
    VERDICT,
)

_GAP = 1000 * TICKS_PER_NS  # drawn between segments, whose true spacing is not emulated
PLAYED = ("gate", "CNOT", "readout", "reset", "pulse", "marker")


class Span(NamedTuple):
    """Describes something that one component did or waited for. Times are in ticks."""

    component: str
    kind: str  # a pulse's, a stage's name, or wait, barrier, write, lost, retry or stall
    segment: int
    start: int
    end: int
    label: str = ""
    message: tuple[int, int] | None = None
    sender: str = ""  # of a message in flight, or lost

    @property
    def track(self) -> str:
        if self.sender:
            return "retries" if self.kind == "retry" else "link in"
        tracks = {"marker": "markers", "wait": "waits", "stall": "waits", "write": "RAM"}
        tracks |= {"backlog": "backlog", "decoder": "jobs", "barrier": "barrier"}
        tracks |= {"strong_decoder": "strong decoder's jobs"}
        return tracks.get(self.kind, "pulses" if self.kind in PLAYED else "stages")


class Timeline(NamedTuple):
    """Holds all that happened in one shot."""

    shot: int
    completed: bool
    components: dict[str, str]  # with what each is wired to
    spans: list[Span]  # by start, with the segments laid end to end
    verdict_words: frozenset[int] = frozenset()  # of RAM; others have conditions and orders
    bursts: tuple[tuple[int, int], ...] = ()  # when each burst that the shot had began and ended

    has_tasks: bool = False

    def verdict_arrivals(self) -> list[int]:
        """Returns when each verdict last reached a sequencer, in ticks."""
        sent = ((s.message[0], s.end) for s in self.spans if s.kind == "link" and s.message)
        return [*{word: end for word, end in sent if word in self.verdict_words}.values()]


def timeline(finished: FinishedBatch, job: Job) -> Timeline:
    """Returns the timeline of a batch of one shot, run with its frames and events kept."""
    instruments, report = job.instruments, finished.report
    senders = {link.name: link.sender for link in instruments.links}
    spans = list(_behind_barriers(_played(finished, job), report.device.holds))
    for name, node in report.instruments.items():
        logged = _events(name, node.instrument.events)
        spans += (span for span in logged if span.kind not in ("stall", "variable"))
        for link, carried in node.links.items():
            flights = _events(name, carried.events)
            spans += [span._replace(sender=senders[link]) for span in flights]
    for name, stalls in report.stalls().items():
        for stall in stalls:
            at = max(
                (s.end for s in spans if (s.component, s.segment) == (name, stall.segment)),
                default=0,
            )
            spans.append(Span(name, "stall", stall.segment, at, at, stall.reason))
    spans = list(_with_names_of_bits(spans, job))
    ends: defaultdict[int, int] = defaultdict(int)
    for span in spans:
        ends[span.segment] = max(ends[span.segment], span.end)
    starts = [0, *accumulate(ends[n] + _GAP for n in range(max(ends, default=0)))]
    laid = [
        span._replace(
            start=span.start + starts[span.segment],
            end=(ends[span.segment] + _GAP // 2 if span.kind == "stall" else span.end)
            + starts[span.segment],
        )
        for span in spans
    ]
    sequencers_first = sorted(instruments.nodes, key=lambda node: node.role != "sequencer")
    wiring = {node.name: node.purpose for node in sequencers_first}
    wiring |= {DEVICE: ""} if any(span.component == DEVICE for span in spans) else {}
    completed = any(report.device.completed)
    requests = [request for node in job.decoders.values() for request in node.plan.requests]
    words = frozenset(
        k for r in requests for k in (r.observables if r.variables else [DECODED_WORDS])
    )
    laid.sort(key=lambda span: span.start)
    return Timeline(
        finished.batch.first,
        completed,
        wiring,
        laid,
        words,
        (*_bursts(finished, job, laid),),
        job.has_tasks,
    )


def _bursts(finished: FinishedBatch, job: Job, spans: list[Span]) -> Iterator[tuple[int, int]]:
    """Yields when each burst began and ended.

    A burst strikes after each of its rounds, and so lasts until the next round is in.
    """
    if not isinstance(job.simulator, StabilizerSettings):
        return
    columns = unpack_columns(finished.columns, 1)
    ends = [span.start for span in spans if span.kind == "backlog"]
    for number, burst in enumerate(job.simulator.bursts):
        if columns.get(RecordKey("count", 0, "burst", number)) == 1 and ends[burst.from_round :]:
            yield ends[burst.from_round], ends[min(burst.to_round, len(ends) - 1)]


def _with_names_of_bits(spans: list[Span], job: Job) -> Iterator[Span]:
    """Relabels the messages that tell the decoder a variable which is no verdict."""
    labels = dict[int, str]()
    if job.tables and isinstance(job.analysis, CircuitAnalysis):
        labels = {variable: f"variable {variable}" for variable, _ in job.tables.definitions}
        for _, variable, bit in job.tables.stores:
            labels[variable] = f"bit {job.analysis.bits[bit]}"
    for span in spans:
        if span.message and (label := labels.get(span.message[0] - VERDICT)):
            yield span._replace(label=span.label.replace(name_of(span.message[0]), label))
        else:
            yield span


def _events(name: str, events: list[Any]) -> Iterator[Span]:
    for kind, segment, start, end, *message in events:
        start, label = max(start, 0), kind
        if message:
            label = f"{kind} {name_of(message[0])}"
            if kind != "wait":
                label += f" = {message[1]:#x}"
        if kind == "backlog":
            label = f"backlog of {message[1]} rounds"
        if end >= start + (kind == "wait"):
            pair = (message[0], message[1]) if message else None
            yield Span(name, kind, segment, start, end, label, pair)


def _behind_barriers(played: Iterator[Span], holds: list[tuple[int, Hold]]) -> Iterator[Span]:
    """Moves each pulse to when its barrier let it play, and adds a span for each wait there."""
    # For each line and segment: a timestamp, and the delay of the pulses from that one on.
    delays = defaultdict[tuple[str, int], list[tuple[int, int]]](lambda: [(0, 0)])
    for segment, (line, stamped, ready, start) in holds:
        delays[line, segment].append((stamped, start - stamped))
        if start > ready:
            yield Span(line, "barrier", segment, ready, start, "wait at the barrier")
    for span in played:
        changes = delays[span.component, span.segment]
        _, delay = changes[bisect_right(changes, span.start, key=lambda change: change[0]) - 1]
        yield span._replace(start=span.start + delay, end=span.end + delay)


def _played(finished: FinishedBatch, job: Job) -> Iterator[Span]:
    label = job.simulator.labeller()
    for name in job.instruments.sequencers:
        for turn in (decode(raw) for _, raw in finished.captured.get(name, [])):
            if not isinstance(turn, Turn):
                continue
            for train in (train for train in turn.trains if train.shots):
                for pulse in train.pulses:
                    kind, targets = label(name, pulse)
                    start = first(train.time) + pulse.offset
                    end = start + pulse.quads * QUAD
                    if kind != "idle":
                        yield Span(name, kind, turn.segment, start, end, " ".join([kind, *targets]))
                for offset, marker, quads in train.markers:
                    start = first(train.time) + offset
                    end = start + quads * QUAD
                    yield Span(name, "marker", turn.segment, start, end, f"marker {marker}")
