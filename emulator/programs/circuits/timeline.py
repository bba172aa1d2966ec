"""A shot's course with no fault and no detection event: when each result is sent, and each stall.

It plays each block that has a condition, and one attempt of each retry. Other sections are
followed as detours, from which it goes back to where it was.

The stalls go into the decoder's error model, and the lengths of the waits size the batches.
"""

import copy
import math
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.common.logic import TRUE
from emulator.config.schema import CircuitRack
from emulator.decoding.plan import Window
from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.steps import PlayedLayer
from protocol.batches.batch import Batch
from protocol.batches.column import first
from protocol.wire.clock import QUAD, TICKS_PER_NS, ticks

_SHOT = Batch(0, 1)


@dataclass
class Task:
    """What the processor does for one readout: take words, send results on, and close a round."""

    start: int  # the count of results before its round
    time: int  # of the readout's end
    words: tuple[int, ...] = ()
    sends: list[int] = field(default_factory=list)  # offsets from `start`
    closes: int | None = None  # the layer's place in its section
    gap: int = 0  # if it closes a round: the ticks since the last, less any stall for a verdict


class PlannedStall(NamedTuple):
    """Ticks for which all qubits wait, before one statement of a layer."""

    statement: int
    ticks: int


@dataclass
class SectionCourse:
    """One section's part of the timeline."""

    tasks: list[Task]
    stalls: dict[int, list[PlannedStall]] = field(default_factory=dict)  # by the layer's place
    passes: int = 1
    period: int = 0  # of a wait's pass, in ticks


class _Moment(NamedTuple):
    """Where a QuietShot was when it began a detour."""

    now: int
    last_readout: int
    held: int
    decided: int
    round_ends: list[int]
    verdicts: dict[int, int]
    queue: DecoderQueue


class QuietShot:
    """`courses` has an entry for each section.

    `hopeless` is the first wait that must pass `limits.wait_rounds`, however few events a shot has.
    """

    def __init__(
        self,
        sections: list[Section],
        played: list[list[PlayedLayer]],
        rack: CircuitRack,
        timing: DecoderTiming,
        window: Window | None,
    ) -> None:
        latency, self._most_rounds = rack.latency, rack.limits.wait_rounds
        stages = latency.receiver_ns, latency.forward_ns, latency.link_ns, latency.branch_ns
        self._loop = ticks(sum(stages) + latency.dac_ns)  # from a readout's end to a pulse
        self._detour = ticks(latency.store_ns + 2 * rack.decoder.link_ns)  # by way of the decoder
        self._store = ticks(latency.store_ns)
        self._queue = DecoderQueue(timing, window, _SHOT, LatencyLog(_SHOT))
        self._requests_left = sum(len(each.asks) for each in sections)
        self._answers: dict[int, int] = {}  # by request, when its verdicts can show in a pulse
        self._decided = 0  # likewise, of the latest that the processor has waited for
        self._before_detours: list[_Moment] = []
        self._now = self._results = self._last_readout = 0
        self._first_result = 0  # of the section
        self._starts: list[int] = []  # of the layers with results
        self._readouts: list[tuple[PlayedLayer, list[tuple[Task, int]]]] = []
        self._verdicts: dict[int, int] = {}  # by word of RAM, when it can show in a pulse
        self._task_count = 0
        self._held = 0  # the ticks for which verdicts have stalled the sequencers
        self._round_ends: list[int] = []  # of the first round and the latest, less those ticks
        self.hopeless: Section | None = None
        self.courses = [self._follow(*pair) for pair in zip(sections, played, strict=True)]
        pairs = zip(sections, self.courses, strict=True)
        rounds = sum(s.rounds * c.passes for s, c in pairs if not s.detours)
        span_ns = (self._round_ends[-1] - self._round_ends[0]) / TICKS_PER_NS if rounds else 0
        # The mean time from one round to the next, if no verdict held any up.
        self.round_ns = span_ns / (rounds - 1) if rounds > 1 else None

    def _take_detours(self, count: int) -> None:
        while len(self._before_detours) < count:
            times = self._now, self._last_readout, self._held, self._decided
            queue = copy.deepcopy(self._queue, {id(_SHOT): _SHOT})
            self._before_detours.append(
                _Moment(*times, self._round_ends, {**self._verdicts}, queue)
            )
        while len(self._before_detours) > count:
            before = self._before_detours.pop()
            self._now, self._last_readout, self._held, self._decided = before[:4]
            self._round_ends, self._verdicts, self._queue = before[4:]

    def _decide(self, section: Section, course: SectionCourse) -> int:
        """Follows the processor at a section's start. Returns how long a wait must then last."""
        for ask in section.asks:
            answered = first(self._queue.add_request(_SHOT.all, self._last_readout, None))
            self._answers[ask.number] = (
                max(answered, self._last_readout) + self._detour + self._loop
            )
            self._requests_left -= 1
        # Of the attempts that may have asked, the usual shot made the first.
        due = {k: self._answers[a.number] for a in section.collects[::-1] for k in a.observables}
        latest = max(due.values(), default=0)
        self._verdicts |= due if section.wait is None else dict.fromkeys(due, 0)
        self._decided = max(self._decided, latest * (section.wait is None))
        self._verdicts |= {each.word: self._decided + self._store for each in section.sends}
        if section.branch:
            self._stall(course, 0, 0, self._verdicts.get(section.branch.formula.word, 0), True)
        if section.order:
            ready = max(self._last_readout + self._loop, self._decided) + self._store
            self._stall(course, 0, 0, ready, False)
        return max(latest - self._last_readout - self._loop, 0)

    def _stall(
        self, course: SectionCourse, place: int, statement: int, ready: int, is_verdict: bool
    ) -> None:
        if ready > self._now:
            course.stalls.setdefault(place, []).append(PlannedStall(statement, ready - self._now))
            self._held += (ready - self._now) * is_verdict
            self._now = ready

    def _follow(self, section: Section, played: list[PlayedLayer]) -> SectionCourse:
        self._take_detours(section.detours)
        course, began, self._first_result = SectionCourse([]), self._now, self._results
        self._sender = self._add_task(course, Task(self._results, self._last_readout))
        reaction = self._decide(section, course)
        for place, (layer, own) in enumerate(zip(section.layers, played, strict=True)):
            tasks = self._play(course, place, own)
            if tasks:
                self._starts.append(self._results)
                self._readouts.append((own, tasks))
            elif layer.is_round:
                self._add_task(course, Task(self._results, self._last_readout))
            if layer.is_round:
                course.tasks[-1].closes, course.tasks[-1].gap = place, self._end_round()
            self._results += layer.results
        arrivals = [each.time for each in course.tasks if each.closes is not None]
        if section.wait is not None:
            # Two passes are under way at once, so a slow loop stalls each by half of what it lacks.
            late = max(self._loop - (self._now - began), 0) // 2
            last = course.stalls.setdefault(len(played) - 1, [])
            last += [PlannedStall(len(played[-1].statements), late)] * bool(late)
            course.period = self._now - began + late
            course.passes += math.ceil(reaction / course.period) * section.varies
            skipped = (course.passes - 1) * course.period + late
            self._now, self._last_readout = self._now + skipped, self._last_readout + skipped
            for task in course.tasks:
                task.time += skipped
            self._end_round()
            if (course.passes - 2) * section.rounds > self._most_rounds and section.guard == TRUE:
                self.hopeless = self.hopeless or section
        for number in range(course.passes if self._requests_left and not self.hopeless else 0):
            for time in arrivals:
                self._queue.add_round(_SHOT.all, time + number * course.period, 0, None)
        return course

    def _end_round(self) -> int:
        """Returns the ticks since the last round's end, or 0 for the first round."""
        end = self._last_readout - self._held
        earliest, latest = self._round_ends or (end, end)
        self._round_ends = [earliest, end]
        return end - latest

    def _add_task(self, course: SectionCourse, task: Task) -> tuple[Task, int]:
        """Returns it with its number."""
        course.tasks.append(task)
        self._task_count += 1
        return task, self._task_count

    def _play(
        self, course: SectionCourse, place: int, layer: PlayedLayer
    ) -> list[tuple[Task, int]]:
        tasks = list[tuple[Task, int]]()
        for step in layer.steps:
            if step.condition:
                is_verdict, number = step.condition
                ready = (
                    self._verdicts.get(number, 0)
                    if is_verdict
                    else self._send(layer, tasks, number)
                )
                self._stall(course, place, step.statement or 0, ready, is_verdict)
            if step.readout:
                self._last_readout = self._now + step.readout.delay
                task = Task(self._results, self._last_readout, step.readout.words)
                tasks.append(self._add_task(course, task))
            self._now += step.quads * QUAD
        return tasks

    def _send(self, layer: PlayedLayer, tasks: list[tuple[Task, int]], offset: int) -> int:
        """Returns when the result can show in a pulse.

        The sequencers read results in order, so none is sent before the one that is used before it.
        """
        result = self._results + offset
        if result >= self._first_result:  # one of an earlier section is in when this one begins
            if offset < 0:
                found = bisect_right(self._starts, result) - 1
                (layer, tasks), offset = self._readouts[found], result - self._starts[found]
            self._sender = max(self._sender, tasks[layer.readout_of[offset]], key=lambda t: t[1])
        task = self._sender[0]
        task.sends.append(result - task.start)
        return task.time + self._loop
