"""Follows a shot with no fault, to find when each result is sent and each stall comes.

It plays each block that has a condition, and one attempt of each retry. Other sections are followed
as detours, from which it goes back to where it was.

The stalls go into the decoder's error model, and the lengths of the waits size the batches.
"""

import copy
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.circuit.tree import Formula
from emulator.common.logic import TRUE
from emulator.common.looped import FastForward, Looped
from emulator.config.schema import CircuitRack
from emulator.decoding.plan import Window
from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.schedule import BranchBit
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.steps import LayerPulses, PlannedStall, PlayedLayer
from emulator.programs.circuits.tasks.graph import TaskGraph
from protocol.batches.batch import Batch
from protocol.batches.column import first
from protocol.wire.clock import QUAD, TICKS_PER_NS, ticks

_SHOT = Batch(0, 1)


class ProcessorAction(NamedTuple):
    """Says what the processor does for one readout: take words, store, send, close a round."""

    words: tuple[int, ...] = ()
    # Each of the section's stores that it makes, by its place, with the offset of its result.
    stores: tuple[tuple[int, int], ...] = ()
    # Conditions on named bits, and results. Each offset is from its round's first result.
    sends: tuple[Formula | int, ...] = ()
    closes: Layer | None = None
    gap: int = 0  # if it closes a round: the ticks since the last, less any stall for a verdict
    layers: tuple[int, ...] = ()  # and the numbers of the played layers since the last


@dataclass(eq=False)
class _OpenAction:
    """Holds an action to which a later gate may yet add a result to send."""

    action: ProcessorAction
    start: int  # the count of results before its round
    time: int  # of the readout's end
    read: frozenset[int] = frozenset()  # its readout's results, as offsets from `start`


@dataclass
class SectionCourse:
    """Holds one section's part of the timeline."""

    actions: Looped[ProcessorAction] = field(default_factory=Looped)
    layers: Looped[PlayedLayer] = field(default_factory=Looped)
    passes: int = 1
    period: int = 0  # of a wait's pass, in ticks
    tail: tuple[int, ...] = ()  # the numbers of the played layers after its last round


class _Moment(NamedTuple):
    """Records where a NominalTimeline was when it began a detour."""

    now: int
    last_readout: int
    held: int
    decided: int
    round_ends: list[int]
    verdicts: dict[int, int]
    bits: dict[str, int]
    queue: DecoderQueue


class _TaskEnd(NamedTuple):
    """Records where a NominalTimeline was when a task ended."""

    now: int
    last_readout: int
    idle_period: int


class NominalTimeline:
    """Follows a shot with no error through all sections. `courses` has an entry for each.

    `hopeless` is the first wait that must pass `limits.wait_rounds`, however few events a shot has.
    With a `graph` of tasks, it takes each task to have a decoder's worker to itself.
    """

    def __init__(
        self,
        sections: list[Section],
        played: list[Looped[PlayedLayer]],
        rack: CircuitRack,
        timing: DecoderTiming,
        window: Window | None,
        graph: TaskGraph | None = None,
    ) -> None:
        self._graph, self._timing = graph, timing
        self._task_ends: list[_TaskEnd] = []
        self._last_users: dict[int, _TaskEnd] = {}  # by patch
        self._idle_period = 0  # of the task under way, if it is an idle block
        latency, self._most_rounds = rack.latency, rack.limits.wait_rounds
        self._loop = ticks(latency.loop_ns)
        self._detour = ticks(latency.store_ns + 2 * rack.decoder.link_ns)  # by way of the decoder
        self._store = ticks(latency.store_ns)
        self._queue = DecoderQueue(timing, window, _SHOT, LatencyLog(_SHOT))
        self.times_detectors = bool(timing.detector)
        self._requests_left = sum(len(section.asks) for section in sections)
        self._answers: dict[int, int] = {}  # by request, when its verdicts can show in a pulse
        self._decided = 0  # likewise, of the latest that the processor has waited for
        self._before_detours: list[_Moment] = []
        self._now = self._results = self._last_readout = 0
        self._first_result = 0  # of the section
        layers = (layer for section in sections for layer in section.layers.counts())
        # The furthest that a gate looks back for the result that controls it.
        self._reach = max((s.look_back for layer in layers for s in layer.statements), default=0)
        self._open = deque[_OpenAction]()
        self._stalls: list[PlannedStall] = []  # of the layer under way
        self._verdicts: dict[int, int] = {}  # by word of RAM, when it can show in a pulse
        self._bits: dict[str, int] = {}  # likewise by name, as they were when the section began
        # When a condition on bits that nothing has written can show: it leaves with the trigger.
        self._unwritten = ticks(latency.forward_ns + latency.branch_ns + latency.dac_ns)
        self._latest_bit = 0  # no condition on named bits can show later than this
        self._held = 0  # the ticks for which verdicts have stalled the sequencers
        self._round_ends: list[int] = []  # of the first round and the latest, less those ticks
        self.hopeless: Section | None = None
        self.courses = [self._follow(*pair) for pair in zip(sections, played, strict=True)]
        pairs = zip(sections, self.courses, strict=True)
        rounds = sum(
            section.rounds * course.passes for section, course in pairs if not section.detours
        )
        span_ns = (self._round_ends[-1] - self._round_ends[0]) / TICKS_PER_NS if rounds else 0
        # The mean time from one round to the next, if no verdict held any up.
        self.round_ns = span_ns / (rounds - 1) if rounds > 1 else None

    def _take_detours(self, count: int) -> None:
        while len(self._before_detours) < count:
            times = self._now, self._last_readout, self._held, self._decided
            queue = copy.deepcopy(self._queue, {id(_SHOT): _SHOT})
            self._before_detours.append(
                _Moment(*times, self._round_ends, {**self._verdicts}, self._bits, queue)
            )
        while len(self._before_detours) > count:
            before = self._before_detours.pop()
            self._now, self._last_readout, self._held, self._decided = before[:4]
            self._round_ends, self._verdicts, self._bits, self._queue = before[4:]

    def _begin_task(self, graph: TaskGraph, number: int) -> None:
        """Starts a task.

        A patch that ended early has stalled, for under a pass if it was idling.
        """
        task, self._idle_period = graph.tasks[number], 0
        ends = [self._task_ends[earlier] for earlier in task.predecessors]
        self._now = max((end.now for end in ends), default=0)
        self._last_readout = max((end.last_readout for end in ends), default=0)
        self._queue = DecoderQueue(self._timing, None, _SHOT, LatencyLog(_SHOT))
        self._verdicts, self._decided = {}, 0
        for patch in task.patches if len(ends) > 1 else ():
            if end := self._last_users.get(patch):
                stall = end.idle_period // 2 if end.idle_period else self._now - end.now
                self._stalls.append(PlannedStall(0, max(stall, QUAD), (*graph.patches[patch],)))

    def _end_task(self, graph: TaskGraph, number: int) -> None:
        self._task_ends.append(_TaskEnd(self._now, self._last_readout, self._idle_period))
        self._last_users |= dict.fromkeys(graph.tasks[number].patches, self._task_ends[-1])

    def _decide(self, section: Section) -> int:
        """Follows the processor at a section's start. Returns how long a wait must then last."""
        for ask in section.asks:
            answered = first(self._queue.add_request(_SHOT.all, self._last_readout, None))
            self._answers[ask.number] = (
                max(answered, self._last_readout) + self._detour + self._loop
            )
            self._requests_left -= 1
        # Of the attempts that may have asked, the usual shot made the first.
        due = {
            k: self._answers[ask.number] for ask in section.collects[::-1] for k in ask.observables
        }
        latest = max(due.values(), default=0)
        self._verdicts |= due if section.wait is None else dict.fromkeys(due, 0)
        self._decided = max(self._decided, latest * (section.wait is None))
        self._verdicts |= {formula.word: self._decided + self._store for formula in section.sends}
        if section.branch:
            formula = section.branch.formula
            self._stall(0, self._ready(formula), bool(formula.verdicts))
        if section.order:
            ready = max(self._last_readout + self._loop, self._decided) + self._store
            self._stall(0, ready, False)
        return max(latest - self._last_readout - self._loop, 0)

    def _ready(self, formula: Formula) -> int:
        """Returns when a condition can show in a pulse."""
        if not formula.bits:
            return self._verdicts.get(formula.word, 0)
        times = [self._bits.get(name, self._unwritten) for name in formula.bits]
        times += [self._stored[n].time + self._loop for n in self._section.reads.get(formula, ())]
        return max(*times, self._decided + self._store if formula.verdicts else 0)

    def _stall(self, statement: int, ready: int, is_verdict: bool) -> None:
        if not self._now:  # no qubit decays before the first step
            self._now = ready
        if ready > self._now:
            self._stalls.append(PlannedStall(statement, ready - self._now))
            self._held += (ready - self._now) * is_verdict
            self._now = ready

    def _follow(self, section: Section, played: Looped[PlayedLayer]) -> SectionCourse:
        self._take_detours(section.detours)
        if self._graph and section.imports is not None:
            self._begin_task(self._graph, section.task or 0)
        if self._graph and section.ends_task:
            self._end_task(self._graph, section.task or 0)
        course = self._course = SectionCourse()
        began, self._first_result = self._now, self._results
        self._section, self._sender = section, self._add_action(ProcessorAction())
        self._store_at = {store.place: number for number, store in enumerate(section.stores)}
        self._stored: dict[int, _OpenAction] = {}  # the action that makes each store so far
        # The time and the detectors of each of the section's rounds, if a request is still to come.
        self._arrivals: list[tuple[int, int]] = []
        self._in_round: list[int] = []  # the numbers of the layers played since the last round
        reaction = self._decide(section)
        if section.reads:
            self._latest_bit = max(
                self._unwritten, self._last_readout + self._loop, self._decided + self._store
            )
        outputs = course.actions, course.layers
        forward = FastForward(self._state, lambda: outputs, self._totals, self._skip)
        forward.follow(played, self._play_layer)
        course.tail = tuple(self._in_round)
        while self._open:
            course.actions.append(self._open.popleft().action)
        first_pass_end = self._now
        if section.wait is not None:
            self._finish_wait(section, self._now - began, reaction)
        if section.idle is not None:
            course.period = self._idle_period = self._now - began
        if section.stores:
            delay = self._loop + self._now - first_pass_end
            stored = enumerate(section.stores)
            self._bits = self._bits | {
                store.name: self._stored[n].time + delay for n, store in stored
            }
        for number in range(course.passes if self._requests_left and not self.hopeless else 0):
            for time, detectors in self._arrivals:
                self._queue.add_round(_SHOT.all, time + number * course.period, detectors, 0, None)
        return course

    def _finish_wait(self, section: Section, one_pass: int, reaction: int) -> None:
        """Adds the wait's further passes. Both times are in ticks."""
        course = self._course
        # Two passes are under way at once, so a slow loop stalls each by half of what it lacks.
        if late := max(self._loop - one_pass, 0) // 2:
            last = course.layers.pop()
            stall = PlannedStall(len(last.pulses.statements), late)
            course.layers.append(last._replace(stalls=(*last.stalls, stall)))
        course.period = one_pass + late
        course.passes += math.ceil(reaction / course.period) * section.varies
        skipped = (course.passes - 1) * course.period + late
        self._now, self._last_readout = self._now + skipped, self._last_readout + skipped
        self._end_round()
        if (course.passes - 2) * section.rounds > self._most_rounds and section.guard == TRUE:
            self.hopeless = self.hopeless or section

    def _state(self) -> object:
        """Returns what decides the rest of a section, with times and results counted from now."""
        now, results = self._now, self._results
        return (
            [
                (action.action, action.start - results, action.time - now, action is self._sender)
                for action in self._open
            ],
            self._last_readout - now,
            [end + self._held - now for end in self._round_ends[1:]],
            min(results - self._first_result, self._reach),
            max([now, *self._verdicts.values()]) - now,
            max(self._latest_bit - now, 0),
            len(self._arrivals),
            [*self._in_round],
        )

    def _totals(self) -> tuple[int, int]:
        return self._now, self._results

    def _skip(self, gains: list[int], periods: int) -> int:
        ticks, results = (periods * gain for gain in gains)
        self._now, self._last_readout = self._now + ticks, self._last_readout + ticks
        self._round_ends = self._round_ends[:1] + [end + ticks for end in self._round_ends[1:]]
        self._results += results
        for action in self._open:
            action.time, action.start = action.time + ticks, action.start + results
        return periods

    def _play_layer(self, played: PlayedLayer) -> None:
        layer = played.written
        self._in_round.append(played.pulses.number)
        if not self._play_steps(played.pulses) and layer.is_round:
            self._add_action(ProcessorAction())
        if layer.is_round:
            last, gap = self._open[-1], self._end_round()
            last.action = last.action._replace(closes=layer, gap=gap, layers=(*self._in_round,))
            self._in_round = []
            if self._requests_left:
                self._arrivals.append((last.time, len(layer.detectors)))
        self._course.layers.append(played._replace(stalls=tuple(self._stalls)))
        self._stalls, self._results = [], self._results + layer.results
        while self._open and self._is_out_of_reach(self._open[0]):
            self._course.actions.append(self._open.popleft().action)

    def _is_out_of_reach(self, action: _OpenAction) -> bool:
        return action.start + max(action.read, default=0) + self._reach < self._results

    def _end_round(self) -> int:
        """Returns the ticks since the last round's end, or 0 for the first round."""
        end = self._last_readout - self._held
        earliest, latest = self._round_ends or (end, end)
        self._round_ends = [earliest, end]
        return end - latest

    def _add_action(self, action: ProcessorAction) -> _OpenAction:
        self._open.append(_OpenAction(action, self._results, self._last_readout))
        return self._open[-1]

    def _play_steps(self, pulses: LayerPulses) -> int:
        """Returns the count of its readouts."""
        readouts = 0
        for step in pulses.steps:
            if step.condition:
                formula, ready = step.condition.formula, self._send(step.condition)
                if step.decays_in_stall:
                    self._stall(step.statement or 0, ready, bool(formula and formula.verdicts))
                self._now = max(self._now, ready)
            if step.readout:
                self._last_readout = self._now + step.readout.delay
                self._add_readout(step.readout.words, pulses.results_of[readouts])
                readouts += 1
            self._now += step.quads * QUAD
        return readouts

    def _add_readout(self, words: tuple[int, ...], results: frozenset[int]) -> None:
        added, first = self._add_action(ProcessorAction(words)), self._results - self._first_result
        added.read = results
        named = sorted(n for n in results if first + n in self._store_at) if self._store_at else []
        if named:
            stores = tuple((self._store_at[first + offset], offset) for offset in named)
            added.action = added.action._replace(stores=stores)
            self._stored.update((number, added) for number, _ in stores)
            self._latest_bit = max(self._latest_bit, added.time + self._loop)

    def _send(self, condition: BranchBit) -> int:
        """Has the processor send what a step branches on. Returns when it can show in a pulse."""
        formula = condition.formula
        if formula is None:
            return self._send_result(condition.result)
        if formula.bits:
            self._send_bits(formula)
        return self._ready(formula)

    def _send_bits(self, formula: Formula) -> None:
        """Sends a condition as early as the order of input words allows, before its bits change."""
        earliest = {self._sender, *(self._stored[n] for n in self._section.reads[formula])}
        sender = next((action for action in reversed(self._open) if action in earliest), None)
        if sender is None:
            start = self._open[0].start if self._open else self._results
            sender = _OpenAction(ProcessorAction(), start, self._last_readout)
            self._open.appendleft(sender)
        self._sender = sender
        sender.action = sender.action._replace(sends=(*sender.action.sends, formula))

    def _send_result(self, offset: int) -> int:
        """Returns when the result can show in a pulse.

        The sequencers read results in order, so none is sent before the one that is used before it.
        """
        result = self._results + offset
        if result >= self._first_result:  # one of an earlier section is in when this one begins
            self._sender = next(
                action
                for action in reversed(self._open)
                if action is self._sender or result - action.start in action.read
            )
        sender = self._sender
        sender.action = sender.action._replace(sends=(*sender.action.sends, result - sender.start))
        return sender.time + self._loop
