"""Relates the device's steps to the statements of one layer."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.operation import Group, Operation
from emulator.circuit.tree import Statement
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.steps import LayerPulses
from protocol.wire.message import WORD_BITS


class StepIndex:
    """Lists the sequencers that play each step of the device."""

    def __init__(self, settings: StabilizerSettings) -> None:
        self.settings = settings
        # By step and sequencer, the waveform that is played where the step's condition is 1.
        self.waveforms: list[dict[str, int]] = [{} for _ in settings.steps]
        self.sequencer_of: dict[int, str] = {}  # by qubit
        for name, sequencer in settings.lines.items():
            self.sequencer_of |= dict.fromkeys(sequencer.qubits, name)
            for number, waveform in enumerate(sequencer.waveforms):
                self.waveforms[waveform.step].setdefault(name, number)

    def steps_of(self, pulses: LayerPulses) -> list[int]:
        firsts = (next(iter(step.played.items())) for step in pulses.steps)
        return [self.settings.lines[name].waveforms[number].step for name, number in firsts]


class Site(NamedTuple):
    """Says when and by which sequencer one group of a statement's targets is performed."""

    step: int  # an index into the layer's steps
    sequencer: str


class Slot(NamedTuple):
    """Names a position in a layer: just before one group of one statement's targets."""

    rank: int
    group: int


class LayerMap:
    """Maps one layer, with the run's noise, to steps. A statement's *rank* is its index in it.

    Attributes:
        noiseless: What stands for each statement in a Stim circuit without noise, if anything.
        first_result_bit: The bit of the device's readout words that has the layer's first result.
        measured: A qubit of each result, or -1.
        is_plain: Whether every shot without a fault plays just `operations`.
    """

    def __init__(self, pulses: LayerPulses, index: StepIndex) -> None:
        self._index, self.statements = index, pulses.statements
        self.steps = index.steps_of(pulses)
        self.noiseless = [*map(_noiseless, self.statements)]
        readouts = (index.settings.steps[step].readout for step in self.steps)
        words = (word for readout in readouts if readout for word in readout.words)
        self.first_result_bit = WORD_BITS * min(words, default=0)
        self.measured = [
            qubits[0] if qubits else -1
            for statement in self.statements
            if statement.results
            for qubits in statement.qubits
        ]
        special = (s.condition or s.into or s.has_pauli_targets for s in self.statements)
        self.is_plain = not any(special)
        self.operations = [operation for operation in self.noiseless if operation]

    @cached_property
    def sites(self) -> dict[int, list[Site]]:
        """The site of each group, by rank."""
        found = defaultdict[tuple[int, Group], deque[Site]](deque)
        for step_index, step in enumerate(self.steps):
            for sequencer, number in self._index.waveforms[step].items():
                for action in self._index.settings.lines[sequencer].waveforms[number].actions:
                    for group in action.operation.groups:
                        found[action.rank, group].append(Site(step_index, sequencer))
        return {
            rank: [found[rank, group].popleft() for group in self.statements[rank].operation.groups]
            for rank in sorted({rank for rank, _ in found})
        }

    @cached_property
    def _uses(self) -> dict[int, list[tuple[int, Slot]]]:
        """By qubit, the step and the slot of each operation on it, other than noise."""
        uses = defaultdict[int, list[tuple[int, Slot]]](list)
        for rank, sites in self.sites.items():
            statement = self.statements[rank]
            if self.noiseless[rank] or statement.has_pauli_targets:
                for group, (site, qubits) in enumerate(zip(sites, statement.qubits, strict=True)):
                    for qubit in qubits:
                        uses[qubit].append((site.step, Slot(rank, group)))
        return uses

    def next_use(self, qubit: int, first_step: int) -> Slot:
        """Returns the slot that first acts on a qubit from a step on, or else the layer's end."""
        later = (slot for step, slot in self._uses.get(qubit, ()) if step >= first_step)
        return next(later, Slot(len(self.statements), 0))

    def file_lines(self, written: Layer, has_circuit_noise: bool) -> list[int]:
        """Returns each rank's line in the file, or 0 if the layer has no line at all.

        Noise that the rack adds gets the line of the statement before it, or else of the first.
        """
        if has_circuit_noise:
            lines = [statement.line for statement in written.statements]
            lines += [0] * (len(self.statements) - len(lines))
        else:
            kept = without_noise(written.statements)
            pending = deque(statement.line for statement in kept for _ in range(_size(statement)))
            lines = []
            for statement in self.statements:
                is_added = kind_of(statement.name) == Kind.NOISE and not statement.results
                taken = [pending.popleft() for _ in range(0 if is_added else _size(statement))]
                lines.append(taken[0] if taken else 0)
        return _filled(lines)


def _size(statement: Statement) -> int:
    return len(statement.operation.groups) or 1


def _filled(lines: Sequence[int]) -> list[int]:
    filled, latest = [], next(filter(None, lines), 0)
    for line in lines:
        latest = line or latest
        filled.append(latest)
    return filled


def _noiseless(statement: Statement) -> Operation | None:
    if statement.name == "TICK":
        return Operation("TICK")
    if kind_of(statement.name) == Kind.ANNOTATION or not statement.operation.groups:
        return None
    kept = next(without_noise([statement]), None)
    return kept.operation.bare(kept.operation.groups) if kept else None
