"""A shot's course with no fault and no detection event: when each result is sent, and each stall.

The stalls go into the decoder's error model, and the lengths of the waits size the batches.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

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
        self._queue = DecoderQueue(timing, window, _SHOT, LatencyLog(_SHOT))
        self._requests_left = sum(each.asks is not None for each in sections)
        self._now = self._results = self._last_readout = 0
        self._starts: list[int] = []  # of the layers with results
        self._readouts: list[tuple[PlayedLayer, list[tuple[Task, int]]]] = []
        self._verdicts: dict[int, int] = {}  # when each can show in a pulse
        self._task_count = 0
        self._held = 0  # the ticks for which verdicts have stalled the sequencers
        self._round_ends: list[int] = []  # of the first round and the latest, less those ticks
        self.hopeless: Section | None = None
        self.courses = [self._follow(*pair) for pair in zip(sections, played, strict=True)]
        rounds = sum(s.rounds * c.passes for s, c in zip(sections, self.courses, strict=True))
        span_ns = (self._round_ends[-1] - self._round_ends[0]) / TICKS_PER_NS if rounds else 0
        # The mean time from one round to the next, if no verdict held any up.
        self.round_ns = span_ns / (rounds - 1) if rounds > 1 else None

    def _follow(self, section: Section, played: list[PlayedLayer]) -> SectionCourse:
        course, began = SectionCourse([]), self._now
        self._sender = self._add_task(course, Task(self._results, self._last_readout))
        reaction = 0
        if section.asks is not None:
            answered = first(self._queue.add_request(_SHOT.all, self._last_readout, None))
            reaction = self._detour + max(answered - self._last_readout, 0)
            is_stalled = section.until is None
            self._verdicts[section.asks] = (self._last_readout + self._loop + reaction) * is_stalled
            self._requests_left -= 1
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
        if section.until is not None:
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
            if (course.passes - 2) * section.rounds > self._most_rounds:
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
                ready = self._verdicts[number] if is_verdict else self._send(layer, tasks, number)
                if ready > self._now:
                    stall = PlannedStall(step.statement or 0, ready - self._now)
                    course.stalls.setdefault(place, []).append(stall)
                    self._held += stall.ticks * is_verdict
                    self._now = ready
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
        if offset < 0:
            found = bisect_right(self._starts, result) - 1
            (layer, tasks), offset = self._readouts[found], result - self._starts[found]
        self._sender = max(self._sender, tasks[layer.readout_of[offset]], key=lambda each: each[1])
        task = self._sender[0]
        task.sends.append(result - task.start)
        return task.time + self._loop
