"""Simulates the protocols' steps on density matrices, with the gates that the sampler uses."""

import math
from collections.abc import Iterable
from itertools import product
from operator import attrgetter
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.config.schema import RackFile
from emulator.paper.bitflip.pulses import ANCILLAS, DATA, Pulses
from emulator.paper.statevector.layout import EDGE, LISTEN, READ, ROTATE, X_WITH_ZZ
from emulator.paper.statevector.operations import KernelOperation, PulseTranslator
from emulator.programs.assembler import Step
from protocol.wire.clock import QUAD, ticks

States: TypeAlias = NDArray[np.complex128]  # density matrices, stacked on the first axis
Chances: TypeAlias = NDArray[np.float64]

# A classical state has D1, D2 and D3 in bits 4 to 2, as in a correction word, then Ab and At.
CLASSICAL = (*ANCILLAS, *reversed(DATA))


class Exact:
    """Computes the bit-flip code's probabilities from the rack's model, with no sampling."""

    def __init__(self, rack: RackFile) -> None:
        self.rack, self.pulses = rack, Pulses(rack)
        self._translator = PulseTranslator(rack)
        self._model = model = self._translator.model
        self._index = np.arange(model.size)
        places = [model.names.index(name) for name in CLASSICAL]
        self._basis = [sum((n >> k & 1) << q for k, q in enumerate(places)) for n in range(32)]

    def loop_ticks(self, through_engine: bool) -> int:
        """Returns the latency from a readout's end to its feedback pulse, on fault-free links."""
        processing = ("store", "engine") if through_engine else ("forward",)
        stages = ("receiver", *processing, "link", "branch", "dac")
        total = sum(ticks(getattr(self.rack.latency, f"{stage}_ns")) for stage in stages)
        return -(-total // QUAD) * QUAD

    def basis(self) -> States:
        """Returns the density matrices of the 32 classical states."""
        states = np.zeros((32, self._model.size, self._model.size), complex)
        states[range(32), self._basis, self._basis] = 1
        return states

    def populations(self, states: States) -> Chances:
        chances: Chances = np.maximum(states[:, self._basis, self._basis].real, 0)
        return chances

    def prepare(self, word: int) -> States:
        return self.gates(self.basis()[:1], [self.x(word)])

    def x(self, word: int, slot: str = "gate_ns") -> Step:
        return self.pulses.x([q for n, q in enumerate(DATA) if word & 4 >> n], slot)

    def cycle(self, states: States) -> list[States]:
        """Plays one cycle, and returns the unnormalised states for each syndrome."""
        return self.read(self.gates(states, self.pulses.cycle()[:-1]), ANCILLAS)

    def results(self, states: States) -> Chances:
        """Returns the probability of each word of the final readout."""
        branches = self.read(states, reversed(DATA))
        return np.stack([np.trace(branch, axis1=1, axis2=2).real for branch in branches], axis=1)

    def wait(self, states: States, duration: int) -> States:
        for qubit, (decay, dephasing) in enumerate(zip(*self._model.rates(), strict=True)):
            high, low = self._model.size >> qubit + 1, 1 << qubit
            split = states.reshape(-1, high, 2, low, high, 2, low).copy()
            left = math.exp(-decay * duration)
            split[:, :, 0, :, :, 0] += (1 - left) * split[:, :, 1, :, :, 1]
            split[:, :, 1, :, :, 1] *= left
            for bit in (0, 1):
                split[:, :, bit, :, :, 1 - bit] *= math.sqrt(left) * math.exp(-dephasing * duration)
            states = split.reshape(states.shape)
        return states

    def gates(self, states: States, steps: Iterable[Step]) -> States:
        for step in steps:
            found = (
                self._translator.translate(*line_and_pulse)[0]
                for line_and_pulse in step.pulses.items()
            )
            operations = sorted(operation for listed in found for operation in listed)
            assert not any(operation.kind in (READ, LISTEN) for operation in operations)
            if together := [operation for operation in operations if operation.kind == X_WITH_ZZ]:
                states = _conjugate(states, self._x_with_zz(together))
            now = 0
            for operation in sorted(operations, key=attrgetter("delay")):
                if operation.delay > now:  # a slice of a long cross-resonance pulse
                    states, now = self.wait(states, operation.delay - now), operation.delay
                if operation.kind == ROTATE:
                    turned = _conjugate(states, self._matrix(operation))
                    states = (1 - operation.chance) * turned + operation.chance * states
                elif operation.kind == EDGE:
                    states = self._flip(
                        _conjugate(states, self._matrix(operation)),
                        operation.target,
                        operation.chance,
                    )
            states = self.wait(states, step.quads * QUAD - now)
        return states

    def read(self, states: States, qubits: Iterable[str]) -> list[States]:
        """Returns the states after a readout by result word. Bit 0 is the first qubit's."""
        duration, late = ticks(self.rack.timing.readout_ns), self.rack.noise.projection == "end"
        branches = [self.wait(states, duration) if late else states]
        for name in qubits:
            qubit, noise = self._model.names.index(name), self.rack.qubits[name]
            bit, split = self._index >> qubit & 1, []
            for reported, branch in product((0, 1), branches):
                chance = np.where(bit == reported, 1 - noise.readout_error, noise.readout_error)
                kept = branch * (chance * (bit[:, None] == bit))
                split.append(self._flip(kept, qubit, noise.back_action))
            branches = split
        return branches if late else [self.wait(branch, duration) for branch in branches]

    def _flip(self, states: States, qubit: int, chance: float) -> States:
        other = self._index ^ 1 << qubit
        return (
            (1 - chance) * states + chance * states[:, other[:, None], other] if chance else states
        )

    def _matrix(self, operation: KernelOperation) -> States:
        gate, index = self._translator.bank[operation.gate], self._index
        matrix = np.diag(gate[:, 0])
        matrix[index, index ^ 1 << operation.target] = gate[:, 1]
        return matrix

    def _x_with_zz(self, operations: list[KernelOperation]) -> States:
        """Returns the unitary of simultaneous X gates under ZZ coupling (Eqs. S8 and S9)."""
        generator = np.diag(self._model.zz() * max(operation.ticks for operation in operations))
        flipped = sum(1 << operation.target for operation in operations)
        generator[self._index, self._index ^ flipped] = math.pi / 2
        energies, vectors = np.linalg.eigh(generator)
        unitary: States = vectors * np.exp(-1j * energies) @ vectors.T
        return unitary


def _conjugate(states: States, unitary: States) -> States:
    return unitary @ states @ unitary.conj().T
