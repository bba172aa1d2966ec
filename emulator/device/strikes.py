"""Plays one shot's pulses again from its seed, and notes each fault that strikes.

The kernel runs the same code as in the run, and so makes the same random draws. Two extra kernel
instructions, WATCH and NOTE, compare the shot's Pauli frame before and after each noise channel.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, cast

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from emulator.circuit.gates import CORRELATED, Kind, kind_of
from emulator.circuit.operation import Group, Target
from emulator.device.stabilizer import kernel
from emulator.device.stabilizer.entries import Code, entry
from emulator.device.stabilizer.frames import PauliFrames
from emulator.device.stabilizer.lockstep import DueSteps
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.qubits import StabilizerQubits, StabilizerSimulator
from emulator.device.stabilizer.settings import Action, StabilizerSettings
from emulator.device.stabilizer.states import Lowered, as_array
from protocol.batches.batch import Batch
from protocol.batches.column import first
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst, Turn

_END_OF_STEP = -1  # a label
_DRAWING = kernel.NOISE, kernel.WHERE


class Source(Enum):
    """Says what a fault comes from."""

    OPERATION = auto()  # a channel, a noisy measurement, or a gate with a leaked qubit
    STALL = auto()  # decay just before the step
    BURST = auto()  # just after the step


class DeviceFault(NamedTuple):
    """Holds one fault, before it has a line in the file or a time."""

    source: Source
    rank: int  # of its operation within the layer
    group: Group  # the targets of that operation that it struck
    paulis: Group
    result: int | None  # the bit of the readout words that it flipped
    leaked: tuple[int, ...]  # the qubits that it marked as leaked


@dataclass(slots=True, eq=False)
class StepSequence:
    """Holds steps that some sequencers played back to back. Each map is by sequencer."""

    steps: list[int]
    waveforms: dict[str, NDArray[np.int64]]
    starts: dict[str, int]  # in ticks
    stalls: dict[str, int]  # the ticks of silence before it
    task: int | None
    faults: dict[int, list[DeviceFault]] = field(default_factory=dict)  # by index in `steps`


class _Label(NamedTuple):
    """Says what causes the changes between a WATCH and its NOTE."""

    source: Source
    action: Action | None = None


class _WatchedLayout:
    """Wraps the code that a `RowLayout` writes, and reads the kernel's notes."""

    def __init__(self, layout: RowLayout) -> None:
        self._layout, self._labels = layout, list[_Label]()
        self._rows = layout.lasting_rows()
        self._meanings = {row: meaning for meaning, row in self._rows.items()}

    def watched(
        self, label: _Label, code: Iterable[int], qubits: Iterable[int], places: Iterable[int] = ()
    ) -> Code:
        meanings = ((part, qubit) for qubit in qubits for part in ("X", "Z", "leaked"))
        rows = [self._rows[meaning] for meaning in meanings if meaning in self._rows]
        rows += (self._layout.first_result + place for place in places)
        if not rows:
            yield from code
        elif code := list(code):
            self._labels.append(label)
            number = len(self._labels) - 1
            yield from (*entry(kernel.WATCH, rows), *code, *entry(kernel.NOTE, [number, *rows]))

    def lower(self, action: Action) -> Code:
        kind = kind_of(action.operation.name)
        if kind == Kind.NOISE:
            for part in _disjoint_parts(action):
                label = _Label(Source.OPERATION, part)
                yield from self.watched(label, self._layout.lower(part), _qubits(part), part.places)
            return
        code = list(self._layout.lower(action))
        if (start := _first_draw(code)) is None:
            yield from code
            return
        # Watch only a measurement's results, since its reset would look like a fault. A gate draws
        # faults only for leaked qubits, and those show in its qubits' rows.
        qubits = () if action.places else _qubits(action)
        yield from code[:start]
        label = _Label(Source.OPERATION, action)
        yield from self.watched(label, code[start:], qubits, action.places)

    def faults(self, number: int, notes: list[int]) -> Iterator[DeviceFault]:
        """Yields the faults that the notes of one NOTE entry show."""
        source, action = self._labels[number]
        flips, leaked, results = defaultdict[int, str](str), set[int](), set[int]()
        for row, bit in (divmod(note, 2) for note in notes):
            if row not in self._meanings:
                results.add(row - self._layout.first_result)
                continue
            part, qubit = cast(tuple[str, int], self._meanings[row])
            if part != "leaked":
                flips[qubit] += part
            elif bit:
                leaked.add(qubit)
        groups: list[Group] = [(Target(qubit),) for qubit in flips]
        if action:
            groups = [*action.operation.groups]
            groups = [sum(groups, ())] if action.operation.name in CORRELATED else groups
        for index, group in enumerate(groups):
            qubits = dict.fromkeys(target.qubit for target in group)
            paulis = tuple(
                Target(qubit, flips[qubit].replace("XZ", "Y")) for qubit in qubits if qubit in flips
            )
            result_bit = action.places[index] if action and action.places else None
            result = result_bit if result_bit in results else None
            marked = tuple(qubit for qubit in qubits if qubit in leaked)
            if paulis or marked or result is not None:
                yield DeviceFault(
                    source, action.rank if action else 0, group, paulis, result, marked
                )


def _qubits(action: Action) -> list[int]:
    return [*dict.fromkeys(target.qubit for group in action.operation.groups for target in group)]


def _first_draw(code: list[int]) -> int | None:
    """Returns where the first entry begins that draws faults."""
    index = 0
    while index < len(code) and code[index] not in _DRAWING:
        index += 2 + code[index + 1]
    return index if index < len(code) else None


def _disjoint_parts(action: Action) -> Iterator[Action]:
    """Splits a channel, so that two of its faults on one qubit do not show as their product."""
    groups, start, used = action.operation.groups, 0, set[int]()

    def part(end: int) -> Action:
        operation = replace(action.operation, groups=groups[start:end])
        return Action(action.rank, operation, action.places[start:end])

    for index, group in enumerate(() if action.operation.name in CORRELATED else groups):
        qubits = {target.qubit for target in group}
        if used & qubits:
            yield part(index)
            start, used = index, set()
        used |= qubits
    yield part(len(groups))


class WatchedSimulator(StabilizerSimulator):
    """Plays single shots again. It keeps each step's code from one shot to the next."""

    def __init__(self, settings: StabilizerSettings, seed: int) -> None:
        super().__init__(replace(settings, keeps_holds=True, keeps_results=False), seed)
        self.watcher = _WatchedLayout(self.layout)
        for line, code in self.decay_code.items():
            qubits = settings.lines[line].qubits
            watched = self.watcher.watched(_Label(Source.STALL), code.tolist(), qubits)
            self.decay_code[line] = as_array(watched)

    def replay(
        self, shot: int, turns: Iterable[list[Turn]], given: bytes | None
    ) -> tuple[list[StepSequence], int]:
        """Returns what the shot played, and the hash of its results, as its record has that.

        `turns` has what the sequencers sent in each turn. No fault is known in a recorded shot,
        whose results are `given`.
        """
        qubits = _WatchedQubits(self, Batch(shot, 1), given)
        for played in turns:
            qubits.play([(turn.sender, train) for turn in played for train in turn.trains])
            qubits.advance(1, NEVER, min(first(turn.wake) for turn in played))
        return qubits.sequences, qubits.final_hash()

    def _lower_step(self, actions: list[Action], ending: list[int]) -> Lowered:
        qubits = dict.fromkeys(qubit for burst in self.settings.bursts for qubit in burst.qubits)
        watched = self.watcher.watched(_Label(Source.BURST), ending, qubits)
        ending = [*watched, *entry(kernel.NOTE, [_END_OF_STEP])]
        return Lowered.of(cast(RowLayout, self.watcher), actions, ending)


class _WatchedQubits(StabilizerQubits):
    """Simulates one shot, and keeps each sequence of steps that it performs."""

    def __init__(self, simulator: WatchedSimulator, batch: Batch, given: bytes | None) -> None:
        super().__init__(simulator, batch, 0, given)
        self._watcher, self.sequences = simulator.watcher, list[StepSequence]()
        self._frames.watch()

    def final_hash(self) -> int:
        self._states.pauli_target_words()
        return int(self._frames.hashes[0]) >> 1

    def _perform(self, stretch: DueSteps) -> list[Burst]:
        starts = dict.fromkeys(stretch.waveforms, first(stretch.start))
        if stretch.task is None:  # each barrier then has a time of its own
            starts = {hold.line: hold.start for hold in self._lockstep.holds[-len(starts) :]}
        sequence = StepSequence(
            stretch.steps.tolist(),
            stretch.waveforms,
            starts,
            {line: first(stretch.stalls.get(line, 0)) for line in starts},
            stretch.task,
        )
        bursts = super()._perform(stretch)
        self._read_notes(self._frames, sequence)
        self.sequences.append(sequence)
        return bursts

    def _read_notes(self, frames: PauliFrames, sequence: StepSequence) -> None:
        by_label, step = defaultdict[tuple[int, int], list[int]](list), 0
        for label, note in frames.take_notes():
            if label == _END_OF_STEP:
                step += 1
            else:
                by_label[step, label].append(note)
        for (step, label), notes in by_label.items():
            sequence.faults.setdefault(step, []).extend(self._watcher.faults(label, notes))
