"""Represents a subsystem's state in the reference run, and tensor products of such states.

A state numbers its qubits from 0, so equal patches share their states wherever they lie.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.device.stabilizer.active import Slots


class ReferenceState:
    """Holds a stabilizer state of so many `qubits` and their slots.

    States compare by identity, and equal ones mostly share an object.
    """

    def __init__(self, simulator: stim.TableauSimulator, qubits: int, slots: Slots) -> None:
        self.simulator, self.qubits = simulator, qubits
        self.slots = dict(sorted(slots.items()))
        self.first_alike: ReferenceState | None = None  # held, so that it outlives this one
        self.lookalikes = 0  # the later states that have the same Z for every qubit

    @cached_property
    def key(self) -> bytes:
        """A hash that is equal for equal states. Its time grows as the cube of the qubits."""
        text = self._stabilizers().tobytes() + repr([*self.slots]).encode()
        return hashlib.blake2b(text, digest_size=16).digest()

    def entangled_groups(self) -> Iterator[list[int]]:
        """Yields groups of qubits. The state factorises wherever no chain of groups connects it.

        A cluster stays whole, and with the qubit that names it.
        """
        owners = self._owners()
        for stabilizer in self._stabilizers():
            yield owners[stabilizer[1:] != ord("_")].tolist()

    def factors(self, pieces: Sequence[Sequence[int]]) -> Iterator["ReferenceState"]:
        """Yields the state of each piece, which must not be entangled with the other qubits."""
        stabilizers, owners = self._stabilizers(), self._owners()
        first_qubits = (stabilizers[:, 1:] != ord("_")).argmax(axis=1)
        for piece in pieces:
            columns = [0, *(1 + np.flatnonzero(np.isin(owners, piece)))]
            rows = stabilizers[np.isin(first_qubits, piece)][:, columns]
            simulator = stim.TableauSimulator()
            products = [stim.PauliString(row.tobytes().decode()) for row in rows]
            simulator.set_state_from_stabilizers(products)
            slots, end = Slots(), len(piece)
            for cluster in self.slots:
                if cluster.qubit in piece:
                    renamed = cluster._replace(qubit=piece.index(cluster.qubit))
                    slots[renamed] = tuple(range(end, end + cluster.width))
                    end += cluster.width
            yield ReferenceState(simulator, len(piece), slots)

    def _stabilizers(self) -> NDArray[np.uint8]:
        """Returns the canonical stabilizers as rows of text: a sign, the qubits, and the slots.

        The slots are put in the order of their clusters. That leaves the rows canonical, as every
        row's pivot lies among the qubits.
        """
        text = "".join(map(str, self.simulator.canonical_stabilizers())).encode()
        rows = np.frombuffer(text, np.uint8).reshape(self.simulator.num_qubits, -1)
        if not self.slots:
            return rows
        slots = [1 + slot for cluster_slots in self.slots.values() for slot in cluster_slots]
        return np.hstack([rows[:, : 1 + self.qubits], rows[:, slots]])

    def _owners(self) -> NDArray[np.int64]:
        """Returns the qubit that each column of the stabilizers belongs to."""
        of_slots = (cluster.qubit for cluster in self.slots for _ in range(cluster.width))
        return np.array([*range(self.qubits), *of_slots], np.int64)


def tensor_product(
    qubits: int, factors: Sequence[tuple[ReferenceState, Sequence[int]]]
) -> ReferenceState:
    """Returns a state of so many qubits. Each factor comes with its qubits' places among those.

    The other qubits are in 0.
    """
    places, slots, end = list[int](), Slots(), qubits
    for state, factor_places in factors:
        new_slots = range(end, end + state.simulator.num_qubits - state.qubits)
        moved = [*factor_places, *new_slots]
        for cluster, old_slots in state.slots.items():
            slots[cluster.on(factor_places)] = tuple(moved[slot] for slot in old_slots)
        places += moved
        end = new_slots.stop
    simulator = stim.TableauSimulator()
    if factors:
        inverses = [state.simulator.current_inverse_tableau() for state, _ in factors]
        simulator.set_inverse_tableau(_direct_sum(inverses))
    simulator.set_num_qubits(end)
    places += sorted({*range(end)} - {*places})
    for place in range(end):
        while (wanted := places[place]) != place:
            simulator.swap(place, wanted)
            places[place], places[wanted] = places[wanted], wanted
    return ReferenceState(simulator, qubits, slots)


def _direct_sum(tableaus: Sequence[stim.Tableau]) -> stim.Tableau:
    """Adds by halves, as each addition copies its terms."""
    if half := len(tableaus) // 2:
        return _direct_sum(tableaus[:half]) + _direct_sum(tableaus[half:])
    return tableaus[0]
