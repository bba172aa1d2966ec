"""Shares the qubits out among lines, and turns each layer into steps of one waveform a line."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from msgspec.structs import replace

from emulator.circuit.gates import Kind, kind_of, takes_time
from emulator.circuit.tree import Circuit, Statement
from emulator.common.graphs import components
from emulator.common.looped import Looped
from emulator.config.consistency import MAX_INSTRUMENTS
from emulator.config.schema import CircuitRack
from emulator.device.stabilizer.settings import (
    Action,
    LineSettings,
    SharedStep,
    StepReadout,
    Waveform,
)
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import RackNoise, decay, without_noise
from emulator.programs.circuits.schedule import BranchBit, LayerSchedule, Moment, Placed
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.unrolling import Sections
from protocol.wire.clock import QUAD
from protocol.wire.message import WORD_BITS, words_for

_TRACE_KINDS = ("readout", "reset", "CNOT", "gate", "idle")  # a waveform shows as its first


class Branching(NamedTuple):
    """Holds one step of a layer.

    Each line plays its waveform in `played`, or the next on a bit of 0.
    """

    quads: int
    played: dict[str, int]
    condition: BranchBit | None
    statement: int | None  # the first that depends on the condition
    readout: StepReadout | None
    decays_in_stall: bool  # whether qubits decay while the sequencers wait for its condition


class _Place(NamedTuple):
    """Says what the device must know of where a layer lies."""

    wait: int | None
    retries: tuple[int, ...]
    ends_attempt: bool
    zeros: int  # the results of a skipped block, which it stands for
    decision: int | None  # the section's number, if the sequencers branch there
    lines: tuple[str, ...]  # that play it
    ends_task: bool = False


@dataclass(eq=False)
class LayerPulses:
    """Says how the lines play a layer. Layers that differ only in annotations share it.

    `statements` are those operations with the run's noise.
    """

    number: int  # equal where the steps are
    statements: list[Statement]
    steps: list[Branching]
    results_of: list[frozenset[int]]  # for each of the layer's readouts, the results that it sends
    qubits: list[int]  # of the lines that play it

    def __post_init__(self) -> None:
        self.ticks = QUAD * sum(step.quads for step in self.steps)


class PlannedStall(NamedTuple):
    """Ticks for which qubits wait and decay, before one statement of a layer."""

    statement: int
    ticks: int
    qubits: tuple[int, ...] = ()  # or else all whose lines play the layer


class PlayedLayer(NamedTuple):
    """Holds a layer as the rack plays it in one place of the program."""

    written: Layer
    pulses: LayerPulses
    stalls: tuple[PlannedStall, ...] = ()  # in a shot with no fault; the timeline adds them


def _share_out(circuit: Circuit, most: int) -> list[list[int]]:
    """Assigns qubits to lines. Interacting qubits share a line if they fit, or else a barrier."""
    gates = (statement for statement in circuit.statements if takes_time(statement.name))
    cluster_of = components(
        [*(group for gate in gates for group in gate.qubits), *zip(circuit.qubits)]
    )
    clusters = defaultdict[int, list[int]](list)
    for qubit in circuit.qubits:
        clusters[cluster_of[qubit]].append(qubit)
    most, lines = max(most, 2 * len(circuit.qubits) // MAX_INSTRUMENTS + 1), [list[int]()]
    for cluster in clusters.values():
        size = -(-len(cluster) // -(-len(cluster) // most))
        for piece in (cluster[at : at + size] for at in range(0, len(cluster), size)):
            if len(lines[-1]) + len(piece) > most:
                lines.append([])
            lines[-1] += piece
    return lines


def _share_out_patches(patches: list[list[int]], most: int) -> list[list[int]]:
    """Assigns qubits to lines so that no line serves two patches."""
    most = max(most, 2 * sum(map(len, patches)) // MAX_INSTRUMENTS + 1)
    sizes = ((patch, -(-len(patch) // -(-len(patch) // most))) for patch in patches)
    return [patch[at : at + size] for patch, size in sizes for at in range(0, len(patch), size)]


class TaskPlace(NamedTuple):
    """Says where a task plays, and the numbers of its first wait and its first retry.

    Steps count waits and retries from those, so that equal tasks on a patch share their steps.
    """

    lines: tuple[str, ...]
    first_wait: int = 0
    first_retry: int = 0


class Steps:
    """Holds the steps that a circuit's lines play.

    Waveforms are numbered alike for every `noise`.
    """

    def __init__(self, circuit: Circuit, sections: Sections, rack: CircuitRack, noise: str) -> None:
        self._circuit, self._rack, self._noise = circuit, rack, noise
        most, graph = rack.layout.qubits_per_sequencer, sections.graph
        shares = _share_out_patches(graph.patches, most) if graph else _share_out(circuit, most)
        self.lines = {f"APS{n}": LineSettings(qubits, []) for n, qubits in enumerate(shares, 1)}
        self._line_of = {q: name for name, line in self.lines.items() for q in line.qubits}
        self._joined: set[frozenset[str]] = set()  # the lines of each operation that takes time
        self.steps: list[SharedStep] = []
        self.pulses: list[LayerPulses] = []
        self._known: dict[Hashable, LayerPulses] = {}
        self._untagged: dict[Hashable, LayerPulses] = {}
        self.by_section: list[Looped[PlayedLayer]] = []
        self._qubits_on = cache(self._find_qubits)
        self._live = set[int]()
        # A task's results have words of their own: these many, and one more for its barrier.
        self.words = max(words_for(layer.results) for layer in sections.layers)
        stride = self.words + 1 if graph else 0
        self.first_word = {name: number * stride for number, name in enumerate(self.lines)}
        self.tasks = [*self._task_places(sections)]
        ends = {
            max((n for n in span if sections.all[n].layers), default=-1) for span in sections.spans
        }
        for number, section in enumerate(sections.all):
            task = TaskPlace((*self.lines,)) if section.task is None else self.tasks[section.task]
            self.by_section.append(self._play(number, section, task, number in ends))
        self.may_leak = any(
            s.name == "LEAKAGE" for pulses in self.pulses for s in pulses.statements
        )

    def _task_places(self, sections: Sections) -> Iterator[TaskPlace]:
        graph = sections.graph
        for task, span in zip(graph.tasks if graph else (), sections.spans, strict=True):
            assert graph
            lines = {self._line_of[qubit] for n in task.patches for qubit in graph.patches[n]}
            task_sections = sections.all[span.start : span.stop]
            yield TaskPlace(
                tuple(sorted(lines, key=self.first_word.__getitem__)),
                min(
                    (section.wait for section in task_sections if section.wait is not None),
                    default=0,
                ),
                min(
                    (attempt.retry for section in task_sections for attempt in section.attempts),
                    default=0,
                ),
            )

    def _find_qubits(self, lines: tuple[str, ...]) -> list[int]:
        return sorted(qubit for name in lines for qubit in self.lines[name].qubits)

    def _play(
        self, number: int, section: Section, task: TaskPlace, ends_task: bool
    ) -> Looped[PlayedLayer]:
        retries = tuple(attempt.retry - task.first_retry for attempt in section.attempts)
        wait = None if section.wait is None else section.wait - task.first_wait
        decides = section.task is None and (section.branch or section.order)
        decision = number if decides else None
        place = _Place(wait, retries, bool(section.order), section.zeros, decision, task.lines)
        played, touched = section.layers.map(partial(self._as_played, place)), _touched(section)
        idle: tuple[tuple[int, int], ...] = ()
        if played and (wait is not None or section.idle is not None or retries):
            is_attempt = wait is None and section.idle is None
            busy = section.attempts[-1].qubits if is_attempt else touched
            ticks = played.total(lambda layer: layer.pulses.ticks)
            waiting = (qubit for qubit in self._qubits_on(task.lines) if qubit not in busy)
            idle = tuple((qubit, ticks) for qubit in waiting if qubit in self._live)
        if idle or ends_task:
            last, place = played.pop().written, place._replace(ends_task=ends_task)
            played.append(PlayedLayer(last, self._pulses_of(last.statements, place, idle)))
        self._live |= touched
        return played

    def barriers(self) -> list[list[str]]:
        """Returns the lines, in groups that a chain of operations on shared qubits joins."""
        group_of = components([*zip(self.lines), *self._joined])
        groups = defaultdict[int, list[str]](list)
        for name in self.lines:
            groups[group_of[name]].append(name)
        return list(groups.values())

    def _as_played(self, place: _Place, layer: Layer) -> PlayedLayer:
        return PlayedLayer(layer, self._pulses_of(layer.statements, place))

    def _pulses_of(
        self,
        statements: tuple[Statement, ...],
        place: _Place,
        idle: tuple[tuple[int, int], ...] = (),
    ) -> LayerPulses:
        """Returns a layer's pulses. `idle` pairs each qubit that waits meanwhile with its ticks."""
        if (key := (statements, place, idle)) not in self._known:
            noisy = [*(statements if self._noise == "circuit" else without_noise(statements))]
            if self._noise == "rack":
                noisy = RackNoise(self._rack, self._qubits_on(place.lines), noisy).statements
            else:
                noisy += decay(self._rack, idle)
            # Tags are for the decoder alone, so layers that differ only in them play alike.
            plain = tuple(
                s if s.condition or s.into else replace(s.operation, tag="") for s in statements
            )
            if (plain, place, idle) not in self._untagged:
                self._untagged[plain, place, idle] = self._new_pulses(noisy, place)
            self._known[key] = dataclasses.replace(
                self._untagged[plain, place, idle], statements=noisy
            )
        return self._known[key]

    def _new_pulses(self, statements: list[Statement], place: _Place) -> LayerPulses:
        schedule = LayerSchedule(statements, self._rack.timing, self._circuit.has_else)
        by_level = defaultdict[int, set[int]](set)
        for result, level in enumerate(schedule.result_levels):
            by_level[level].add(result)
        results_of = [frozenset(by_level[level]) for level in sorted(by_level)]
        steps = list(self._steps(statements, schedule, place))
        qubits = self._qubits_on(place.lines)
        self.pulses.append(LayerPulses(len(self.pulses), statements, steps, results_of, qubits))
        return self.pulses[-1]

    def _steps(
        self, statements: list[Statement], schedule: LayerSchedule, place: _Place
    ) -> Iterator[Branching]:
        by_start = defaultdict[Moment, list[Placed]](list, {Moment(0, 0): []})
        for entry in schedule.placed:
            by_start[entry.start].append(entry)
        starts, readouts = sorted(by_start), _readouts(schedule)
        ends = [*map(schedule.elapsed, starts[1:]), sum(schedule.level_quads)]
        for start, end in zip(starts, ends, strict=True):
            placed, condition = by_start[start], schedule.conditions.get(start)
            first = next((p.statement for p in placed if statements[p.statement].condition), None)
            quads, first_word = end - schedule.elapsed(start), self.first_word[place.lines[0]]
            number = {name: len(self.lines[name].waveforms) for name in place.lines}
            for is_played in (True, False) if condition else (True,):
                self._add_waveforms(statements, placed, is_played, place.lines)
            readout = StepReadout((), 0, place.zeros) if place.zeros else readouts.get(start)
            if readout:
                readout = replace(readout, words=tuple(first_word + n for n in readout.words))
            # A file's own channels are all the noise of its Pauli feedback, as they are in Stim.
            decays = self._noise == "rack" or condition is None or bool(condition.formula)
            ends_task = place.ends_task and start == starts[-1]
            self.steps.append(
                SharedStep(quads, readout, *place[:3], decays, place.decision, ends_task)
            )
            yield Branching(quads, number, condition, first, readouts.get(start), decays)

    def _add_waveforms(
        self,
        statements: list[Statement],
        placed: list[Placed],
        is_played: bool,
        names: tuple[str, ...],
    ) -> None:
        """Adds each line's waveform for one step, whose condition has the value `is_played`.

        An operation on several qubits belongs to the line of its first.
        """
        shares = {name: defaultdict[int, list[Placed]](list) for name in names}
        first_place = WORD_BITS * self.first_word[names[0]]
        for entry in placed:
            lines = [self._line_of[q] for q in statements[entry.statement].qubits[entry.group]]
            shares[lines[0] if lines else names[0]][entry.statement].append(entry)
            if entry.quads and len(lines) > 1:
                self._joined.add(frozenset(lines))
        for name, by_statement in shares.items():
            line = self.lines[name]
            actions = (
                _action(statements[n], by_statement[n], is_played, first_place)
                for n in by_statement
            )
            played = (
                statements[n] for n in by_statement if is_played or not statements[n].condition
            )
            kind = min(map(_trace_kind, played), key=_TRACE_KINDS.index, default="idle")
            line.waveforms.append(Waveform(len(self.steps), (*filter(None, actions),), kind))


def _touched(section: Section) -> set[int]:
    statements = {statement for layer in section.layers.counts() for statement in layer.statements}
    acting = (statement for statement in statements if kind_of(statement.name) != Kind.ANNOTATION)
    return {qubit for statement in acting for group in statement.qubits for qubit in group}


def _action(
    statement: Statement, parts: list[Placed], is_played: bool, first_place: int
) -> Action | None:
    whole = statement.operation
    operation = replace(whole, groups=tuple(whole.groups[p.group] for p in parts), tag="")
    places = tuple(first_place + part.result for part in parts if part.result is not None)
    performed = operation if is_played or not statement.condition else operation.unplayed()
    return Action(parts[0].statement, performed, places) if performed else None


def _trace_kind(statement: Statement) -> str:
    if not takes_time(statement.name) or statement.name in ("I", "II"):
        return "idle"
    gate = "gate" if len(statement.qubits[0]) == 1 else "CNOT"
    return {Kind.MEASUREMENT: "readout", Kind.RESET: "reset"}.get(kind_of(statement.name), gate)


def _readouts(schedule: LayerSchedule) -> dict[Moment, StepReadout]:
    """Returns each level's readout. Its results leave together, when its last measurement ends."""
    by_level = defaultdict[int, list[Placed]](list)
    for placed in schedule.placed:
        if placed.result is not None:
            by_level[placed.start.level].append(placed)
    readouts = {}
    for level, measurements in by_level.items():
        start = max(placed.start for placed in measurements)
        delay = max(placed.start.quads + placed.quads for placed in measurements) - start.quads
        words = tuple(sorted({(placed.result or 0) // WORD_BITS for placed in measurements}))
        size = len(schedule.result_levels) if level == max(by_level) else None
        readouts[start] = StepReadout(words, delay * QUAD, size)
    return readouts
