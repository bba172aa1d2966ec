"""Relates the device's steps to the statements of one layer."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.operation import Group, Operation
from emulator.circuit.tree import Statement
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.steps import LayerPulses
from protocol.wire.message import WORD_BITS


class StepIndex:
    """For each step of the device, the sequencers that play it."""

    def __init__(self, settings: StabilizerSettings) -> None:
        self.settings = settings
        # By step and sequencer, the waveform that is played where the step's condition is 1.
        self.waveforms: list[dict[str, int]] = [{} for _ in settings.steps]
        for name, line in settings.lines.items():
            for number, waveform in enumerate(line.waveforms):
                self.waveforms[waveform.step].setdefault(name, number)
        self.line_of = {q: name for name, line in settings.lines.items() for q in line.qubits}

    def steps_of(self, pulses: LayerPulses) -> list[int]:
        firsts = (next(iter(step.played.items())) for step in pulses.steps)
        return [self.settings.lines[line].waveforms[number].step for line, number in firsts]


class Site(NamedTuple):
    """Where one group of a statement is performed."""

    step: int  # its place among the layer's steps
    line: str  # the sequencer


class LayerMap:
    """One layer with the run's noise. A *rank* is a statement's place in it."""

    def __init__(self, pulses: LayerPulses, index: StepIndex, keeps_noise: bool) -> None:
        self._index, self.statements = index, pulses.statements
        self.steps = index.steps_of(pulses)
        self.written = [_written(statement, keeps_noise) for statement in self.statements]
        readouts = (index.settings.steps[step].readout for step in self.steps)
        words = (word for readout in readouts if readout for word in readout.words)
        self.first_place = WORD_BITS * min(words, default=0)  # the device's, of its first result
        self.measured = [
            qubits[0] if qubits else -1
            for statement in self.statements
            if statement.results
            for qubits in statement.qubits
        ]
        special = (s.condition or s.into or s.has_pauli_targets for s in self.statements)
        self.is_plain = not any(special)
        self.operations = [operation for operation in self.written if operation]

    @cached_property
    def sites(self) -> dict[int, list[Site]]:
        """By rank, the site of each group."""
        found = defaultdict[tuple[int, Group], deque[Site]](deque)
        for place, step in enumerate(self.steps):
            for line, number in self._index.waveforms[step].items():
                for action in self._index.settings.lines[line].waveforms[number].actions:
                    for group in action.operation.groups:
                        found[action.rank, group].append(Site(place, line))
        return {
            rank: [found[rank, group].popleft() for group in self.statements[rank].operation.groups]
            for rank in sorted({rank for rank, _ in found})
        }

    @cached_property
    def _uses(self) -> dict[int, list[tuple[int, int, int]]]:
        """By qubit, the step, rank and group of each operation on it that is no mere noise."""
        uses = defaultdict[int, list[tuple[int, int, int]]](list)
        for rank, sites in self.sites.items():
            statement = self.statements[rank]
            if self.written[rank] or statement.has_pauli_targets:
                for group, (site, qubits) in enumerate(zip(sites, statement.qubits, strict=True)):
                    for qubit in qubits:
                        uses[qubit].append((site.step, rank, group))
        return uses

    def next_use(self, qubit: int, step: int) -> tuple[int, int]:
        """Returns the rank and group that first act on a qubit from a step on, or else the end."""
        later = (use[1:] for use in self._uses.get(qubit, ()) if use[0] >= step)
        return next(later, (len(self.statements), 0))

    def lines(self, written: Layer, has_own_noise: bool) -> list[int]:
        """Returns the line of each rank, given the layer as it is written, or 0 if it has none.

        Noise that the rack adds has the line of the operation before it, or else of the first.
        """
        if has_own_noise:
            lines = [statement.line for statement in written.statements]
            lines += [0] * (len(self.statements) - len(lines))
        else:
            kept = without_noise(written.statements)
            pending = deque(own.line for own in kept for _ in range(_size(own)))
            lines = []
            for statement in self.statements:
                is_added = kind_of(statement.name) == Kind.NOISE and not statement.results
                own = [pending.popleft() for _ in range(0 if is_added else _size(statement))]
                lines.append(own[0] if own else 0)
        return _filled(lines)


def _size(statement: Statement) -> int:
    return len(statement.operation.groups) or 1


def _filled(lines: Sequence[int]) -> list[int]:
    filled, latest = [], next(filter(None, lines), 0)
    for line in lines:
        latest = line or latest
        filled.append(latest)
    return filled


def _written(statement: Statement, keeps_noise: bool) -> Operation | None:
    """Returns what stands for a statement in a plain Stim circuit."""
    if statement.name == "TICK":
        return Operation("TICK")
    if kind_of(statement.name) == Kind.ANNOTATION or not statement.operation.groups:
        return None
    if keeps_noise:
        return replace(statement.operation, tag="")
    kept = next(without_noise([statement]), None)
    return kept.operation.bare(kept.operation.groups) if kept else None
