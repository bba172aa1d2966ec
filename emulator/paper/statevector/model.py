"""Builds the qubit model's matrices. Qubit q is bit q of a basis state's index."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.config.schema import RackFile
from protocol.wire.clock import TICKS_PER_NS

# Every gate here mixes two basis states at a time, those that differ in the target's bit.
# Row i holds the weights with which amplitude i, and then its partner, make up the new amplitude i.
Gate: TypeAlias = NDArray[np.complex128]

_TICKS_PER_US = 1000 * TICKS_PER_NS


class Model:
    """Holds the rates and gate matrices that follow from a rack file."""

    def __init__(self, rack: RackFile) -> None:
        self.qubits, self.noise, self.names = rack.qubits, rack.noise, list(rack.qubits)
        self.size = 1 << len(self.names)
        self.edges = {self.pair(name): edge for name, edge in rack.edges.items()}
        self._zz = {self.pair(name): khz for name, khz in rack.zz_khz.items()}
        self._z = 1 - 2 * (np.arange(self.size)[:, None] >> np.arange(len(self.names)) & 1)

    def pair(self, name: str) -> tuple[int, int]:
        first, second = name.split("-")
        return self.names.index(first), self.names.index(second)

    def column(self, key: str) -> NDArray[np.float64]:
        return np.array([getattr(qubit, key) for qubit in self.qubits.values()], float)

    def rates(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Returns each qubit's decay rate and pure dephasing rate, per tick."""
        decay = 1 / (self.column("t1_us") * _TICKS_PER_US)
        return decay, np.maximum(1 / (self.column("t2_us") * _TICKS_PER_US) - decay / 2, 0)

    def zz(self, echoed: int = -1) -> NDArray[np.float64]:
        """Returns each basis state's ZZ phase per tick, without the `echoed` qubit's pairs."""
        energy = np.zeros(self.size)
        for (a, b), khz in self._zz.items():
            if echoed not in (a, b):
                energy += 2e-3 * math.pi * khz / _TICKS_PER_US * self._z[:, a] * self._z[:, b]
        return energy

    def one_qubit(self, qubit: int, matrix: NDArray[np.complex128]) -> Gate:
        bit = np.arange(self.size) >> qubit & 1
        return np.stack([matrix[bit, bit], matrix[bit, 1 - bit]], axis=1)

    def cross_resonance(
        self, control: int, target: int, ticks: int, share: float, slip: float = 0
    ) -> Gate:
        """Returns the gate of Eq. S3, for a pulse with the fraction `share` of a ZX90's area.

        `slip` is the phase, in radians, that a detuned carrier gains on the target meanwhile.
        """
        beta = 0.0
        if self.noise.cnot == "over-rotation":
            beta = 2 * math.asin(math.sqrt(1.25 * self.edges[control, target].error))
        x = share * (math.pi / 2 + beta) / 2 * self._z[:, control]
        frame = slip / 2 * self._z[:, target]
        phase = self.zz(control) * ticks + frame
        partner = phase[np.arange(self.size) ^ 1 << target]
        z = (phase - partner) / 2
        angle = np.hypot(x, z)
        sine = np.sinc(angle / math.pi)
        blocks = np.stack([np.cos(angle) - 1j * sine * z, -1j * sine * x], axis=1)
        gate: Gate = blocks * np.exp(1j * frame - 0.5j * (phase + partner))[:, None]
        return gate

    def cnot(self, control: int, target: int, ticks: int) -> Gate:
        """Returns the CNOT of Eq. S2, with -90 degree rotations so that it fires on control 1."""
        gate = self.cross_resonance(control, target, ticks, 1)
        partner = gate[np.arange(self.size) ^ 1 << target, ::-1]
        turned: Gate = np.exp(0.25j * math.pi * self._z[:, control, None]) * (gate + 1j * partner)
        return turned / math.sqrt(2)

    def then(self, target: int, first: Gate, second: Gate) -> Gate:
        """Returns the product of two gates on one target."""
        partner = first[np.arange(self.size) ^ 1 << target, ::-1]
        both: Gate = second[:, :1] * first + second[:, 1:] * partner
        return both

    def flip_chances(self, control: int, target: int, shares: list[float]) -> list[float]:
        """Returns the target's flip probability for each slice of one pulse.

        Up to a whole ZX90, they add up to the pulse's fraction of the edge's error.

        Two flips undo each other, so a far longer pulse leaves the target random.
        """
        error = self.edges[control, target].error if self.noise.cnot == "flip" else 0.0
        whole = min(sum(shares), 1.0)
        if not 0 < error * whole < 0.5 or shares == [whole]:
            return [error * whole] + [0.0] * (len(shares) - 1)
        return [(1 - (1 - 2 * error * whole) ** (share / whole)) / 2 for share in shares]
