"""The part of a reference run that T gates have taken out of the stabilizer states.

A shot's state is F V v. F is its Pauli frame, v is its vector of 2^width amplitudes, and V is a
Clifford map from those *active qubits* into the circuit's, which all shots share. The tableau holds
V by entangling each active qubit with a *slot*: one of the tableau's first qubits. A product P of
the circuit's qubits then acts as Q on v exactly if P, times Q transposed on the slots, is a
stabilizer.
"""

from typing import NamedTuple

import stim


class TooWideError(ValueError):
    """A T gate needs one more active qubit than there are slots."""


class VectorPauli(NamedTuple):
    """The operator i^turns X^x Z^z on a vector of 2^width amplitudes. Bit k is active qubit k."""

    width: int
    x: int
    z: int
    turns: int


class Rotation(NamedTuple):
    """A T gate on `qubit`, as exp(-i pi/8 pauli). An X in a shot's frame turns it the other way."""

    qubit: int
    pauli: VectorPauli
    grows: bool  # the last active qubit is new, and starts in 0


class Projection(NamedTuple):
    """A measurement of `pauli`, after which the active qubit `pivot` is dropped.

    The reference run takes the result 0. A shot that draws 1 gets `flip` into its frame, which has
    one of _XYZ for each of the circuit's qubits.
    """

    pauli: VectorPauli
    pivot: int
    flip: str


class ActiveQubits:
    """Changes a tableau whose first `width` of `slots` qubits are entangled with active ones."""

    def __init__(self, simulator: stim.TableauSimulator, slots: int, width: int) -> None:
        self.simulator, self._slots, self.width = simulator, slots, width

    def rotate(self, qubit: int, is_inverse: bool) -> Rotation | None:
        """Plays a T gate on a qubit of the tableau. Returns None if that only adds a phase."""
        if self.simulator.peek_z(qubit):
            return None
        found = self._on_vector(stim.PauliString(f"Z{qubit}"))
        if found is None:
            if self.width == self._slots:
                raise TooWideError
            self.simulator.h(self.width)
            self.simulator.cz(self.width, qubit)
            self.width += 1
        pauli = found or VectorPauli(self.width, 1 << (self.width - 1), 0, 0)
        turns = (pauli.turns + 2 * is_inverse) % 4
        return Rotation(qubit - self._slots, pauli._replace(turns=turns), found is None)

    def project(self, product: stim.PauliString) -> Projection | None:
        """Prepares the measurement of a product whose result the tableau does not fix.

        Returns None if the vector has no say in it. Either way the tableau then finds it random.
        """
        simulator = self.simulator
        if (pauli := self._on_vector(product)) is None:
            return None
        pivot = (pauli.x or pauli.z).bit_length() - 1
        # The canonical stabilizers begin with each slot's X and Z. Either flips the result, if it
        # anticommutes with the measurement.
        flip = simulator.canonical_stabilizers()[2 * pivot + bool(pauli.x)][self._slots :]
        if not pauli.x:
            simulator.h(pivot)
        simulator.postselect_z(pivot, desired_value=False)
        self.width -= 1
        for slot in range(pivot, self.width):
            simulator.swap(slot, slot + 1)
        return Projection(pauli, pivot, str(flip)[1:])

    def _on_vector(self, product: stim.PauliString) -> VectorPauli | None:
        """Returns how a product acts on the vector, or None if it leads out of V's range."""
        inverse, width = self.simulator.current_inverse_tableau(), self.width
        product = product * stim.PauliString(len(inverse))
        basis = list[tuple[int, int]]()

        def reduced(pauli: stim.PauliString, factors: int) -> tuple[int, int]:
            """A stabilizer is a product that the inverse tableau maps to Zs alone."""
            xs = int.from_bytes(pauli.to_numpy(bit_packed=True)[0].tobytes())
            for other, theirs in basis:
                if xs ^ other < xs:
                    xs, factors = xs ^ other, factors ^ theirs
            return xs, factors

        for slot in range(width):
            basis.append(reduced(inverse.x_output(slot), 1 << slot))
            basis.append(reduced(inverse.z_output(slot), 1 << (width + slot)))
        left, factors = reduced(inverse(product), 0)
        if left:
            return None
        z, x = divmod(factors, 1 << width)
        on_slots = "".join("_XZY"[(x >> n & 1) + 2 * (z >> n & 1)] for n in range(width))
        sign = self.simulator.peek_observable_expectation(product * stim.PauliString(on_slots))
        # Y is iXZ, and its transpose is -iXZ.
        return VectorPauli(width, x, z, (3 * (x & z).bit_count() + 2 * (sign < 0)) % 4)
