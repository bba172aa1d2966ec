"""Tracks the part of a reference run that rotations have made no stabilizer state.

A shot's state is F V v. F is its Pauli frame, v is the state of its *active qubits*, and V is a
Clifford map from those into the circuit's qubits, which shots share. The tableau holds V by
entangling each active qubit with a *slot*: a further qubit after the circuit's. A product P of the
circuit's qubits then acts as Q on v exactly if P, times Q transposed on the slots, is a stabilizer.

v is a tensor product of *clusters*, each with a vector of amplitudes. An active qubit starts as a
cluster by itself, and clusters merge only when one Q acts on several.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import count
from typing import NamedTuple, TypeAlias

import stim

from emulator.circuit.operation import Group, Target


class Cluster(NamedTuple):
    """Names a vector of 2^width amplitudes. No two clusters of one state have the same name."""

    qubit: int  # that of the rotation which began it, until another rotation begins a cluster there
    ordinal: int  # tells the clusters of one qubit apart
    width: int

    def on(self, qubits: Sequence[int]) -> "Cluster":
        """Returns the same cluster, with qubit k renamed to `qubits[k]`."""
        return Cluster(qubits[self.qubit], self.ordinal, self.width)

    @property
    def shrunk(self) -> "Cluster":
        """The cluster that is left when one of its active qubits is dropped."""
        return Cluster(self.qubit, self.ordinal, self.width - 1)


class VectorPauli(NamedTuple):
    """Represents the operator i^turns X^x Z^z on a cluster. Bit k is its active qubit k."""

    x: int
    z: int
    turns: int


class Rotation(NamedTuple):
    """Rotates about `axis`, as exp(-i angle/2 pauli). A frame that anticommutes reverses it."""

    cluster: Cluster
    pauli: VectorPauli
    axis: Group
    angle: float  # in radians
    is_new: bool  # the cluster is one new active qubit, which starts in 0

    def on(self, qubits: Sequence[int]) -> "Rotation":
        return self._replace(cluster=self.cluster.on(qubits), axis=_renamed(self.axis, qubits))


class Projection(NamedTuple):
    """Measures `pauli`, and then drops the cluster's active qubit `pivot`.

    The reference run takes the result 0. A shot that draws 1 gets `flip` into its frame.
    """

    cluster: Cluster
    pauli: VectorPauli
    pivot: int
    flip: Group

    def on(self, qubits: Sequence[int]) -> "Projection":
        return self._replace(cluster=self.cluster.on(qubits), flip=_renamed(self.flip, qubits))


class Merge(NamedTuple):
    """Forms the tensor product of two clusters. The qubits of `low` become the lower bits."""

    low: Cluster
    high: Cluster

    def on(self, qubits: Sequence[int]) -> "Merge":
        return Merge(self.low.on(qubits), self.high.on(qubits))

    @property
    def cluster(self) -> Cluster:
        return self.low._replace(width=self.low.width + self.high.width)


class Renaming(NamedTuple):
    """Moves a cluster's vector unchanged to another name."""

    old: Cluster
    cluster: Cluster

    def on(self, qubits: Sequence[int]) -> "Renaming":
        return Renaming(self.old.on(qubits), self.cluster.on(qubits))


VectorStep: TypeAlias = Rotation | Projection | Merge | Renaming
Slots: TypeAlias = dict[Cluster, tuple[int, ...]]  # the slot of each active qubit of each cluster


class _SlotPauli(NamedTuple):
    """Represents a signed Pauli product on the active qubits, which their slots name."""

    xs: frozenset[int]
    zs: frozenset[int]
    is_negative: bool


class ActiveQubits:
    """Changes a tableau of so many of the circuit's `qubits`, followed by the slots."""

    def __init__(self, simulator: stim.TableauSimulator, qubits: int, slots: Slots) -> None:
        self.simulator, self.qubits, self.slots = simulator, qubits, dict(slots)

    def rotate(self, axis: Group, angle: float) -> Iterator[VectorStep]:
        """Rotates about a product of Paulis. Yields nothing if that only adds a phase."""
        product = stim.PauliString("*".join(f"{target.pauli}{target.qubit}" for target in axis))
        if self.simulator.peek_observable_expectation(product):
            return
        if on_slots := self._on_slots(product):
            cluster, pauli = yield from self._on_one_cluster(on_slots)
            yield Rotation(cluster, pauli, axis, angle, is_new=False)
            return
        qubit = axis[0].qubit
        for older in sorted(cluster for cluster in self.slots if cluster.qubit == qubit):
            yield from self._rename(older)
        slot, cluster = self.simulator.num_qubits, self._new_name(qubit, 1)
        self.simulator.h(slot)
        for target in axis:
            getattr(self.simulator, f"c{target.pauli.lower()}")(slot, target.qubit)
        self.slots[cluster] = (slot,)
        yield Rotation(cluster, VectorPauli(1, 0, 0), axis, angle, is_new=True)

    def project(self, product: stim.PauliString) -> Iterator[VectorStep]:
        """Prepares the measurement of a product whose result the tableau does not fix.

        Yields nothing if no vector has a say in it. Either way the tableau then finds it random.
        """
        if not (on_slots := self._on_slots(product)):
            return
        cluster, pauli = yield from self._on_one_cluster(on_slots)
        pivot = (pauli.x or pauli.z).bit_length() - 1
        slots = self.slots.pop(cluster)
        # The pivot's Z or X flips the result, if it anticommutes with the measurement.
        flip = self._on_qubits(slots[pivot], "Z" if pauli.x else "X")
        if not pauli.x:
            self.simulator.h(slots[pivot])
        self.simulator.postselect_z(slots[pivot], desired_value=False)
        if cluster.width > 1:
            self.slots[cluster.shrunk] = slots[:pivot] + slots[pivot + 1 :]
        self._remove_slot(slots[pivot])
        yield Projection(cluster, pauli, pivot, flip)

    def _new_name(self, qubit: int, width: int) -> Cluster:
        taken = {cluster.ordinal for cluster in self.slots if cluster.qubit == qubit}
        return Cluster(qubit, next(number for number in count() if number not in taken), width)

    def _rename(self, cluster: Cluster) -> Iterator[Renaming]:
        """Names a cluster after a qubit that holds it now.

        A cluster stays in the subsystem of its name. Without this, a qubit that makes the magic
        states for many patches would keep all those patches in one subsystem.
        """
        qubit = self._on_qubits(self.slots[cluster][0], "Z")[0].qubit
        if qubit != cluster.qubit:
            renamed = self._new_name(qubit, cluster.width)
            self.slots[renamed] = self.slots.pop(cluster)
            yield Renaming(cluster, renamed)

    def _remove_slot(self, slot: int) -> None:
        """Gives the last slot the place of one that is no longer entangled."""
        last = self.simulator.num_qubits - 1
        if slot != last:
            self.simulator.swap(slot, last)
            for cluster, slots in self.slots.items():
                self.slots[cluster] = tuple(slot if old == last else old for old in slots)
        self.simulator.set_num_qubits(last)

    def _on_one_cluster(
        self, pauli: _SlotPauli
    ) -> Generator[Merge, None, tuple[Cluster, VectorPauli]]:
        """Merges the clusters that a product acts on. Returns the result, and the product on it."""
        support = pauli.xs | pauli.zs
        cluster, *others = sorted(
            name for name, cluster_slots in self.slots.items() if support & {*cluster_slots}
        )
        for other in others:
            merge = Merge(cluster, other)
            self.slots[merge.cluster] = self.slots.pop(cluster) + self.slots.pop(other)
            cluster = merge.cluster
            yield merge
        slots = self.slots[cluster]
        x = sum(1 << bit for bit, slot in enumerate(slots) if slot in pauli.xs)
        z = sum(1 << bit for bit, slot in enumerate(slots) if slot in pauli.zs)
        # Y is iXZ, and its transpose is -iXZ.
        return cluster, VectorPauli(x, z, (3 * (x & z).bit_count() + 2 * pauli.is_negative) % 4)

    def _on_slots(self, product: stim.PauliString) -> _SlotPauli | None:
        """Returns how a product acts on the active qubits, or None if it leads out of V's range."""
        if not self.slots:
            return None
        inverse = self.simulator.current_inverse_tableau()
        slots, product = range(self.qubits, len(inverse)), product * stim.PauliString(len(inverse))
        # A stabilizer is a product that the inverse tableau maps to Zs alone.
        images = [*map(inverse.x_output, slots), *map(inverse.z_output, slots)]
        factors = _terms_of_sum(map(_x_bits, images), _x_bits(inverse(product)))
        if factors is None:
            return None
        xs = frozenset(slots[place] for place in factors if place < len(slots))
        zs = frozenset(slots[place - len(slots)] for place in factors if place >= len(slots))
        for slot in xs | zs:
            product[slot] = "_XZY"[(slot in xs) + 2 * (slot in zs)]
        return _SlotPauli(xs, zs, self.simulator.peek_observable_expectation(product) < 0)

    def _on_qubits(self, slot: int, pauli: str) -> Group:
        """Returns a product of the circuit's qubits that acts as `pauli` on one active qubit.

        It comes from the canonical stabilizers, so it depends only on the state.
        """
        stabilizers = self.simulator.canonical_stabilizers()
        wanted = stim.PauliString(self.simulator.num_qubits)
        wanted[slot] = pauli
        on_slots = (_all_bits(stabilizer[self.qubits :]) for stabilizer in stabilizers)
        factors = _terms_of_sum(on_slots, _all_bits(wanted[self.qubits :]))
        assert factors is not None, "every slot is maximally entangled with the circuit's qubits"
        for place in factors:
            wanted *= stabilizers[place]
        return tuple(Target(qubit, "_XYZ"[wanted[qubit]]) for qubit in wanted.pauli_indices())


def _renamed(product: Group, qubits: Sequence[int]) -> Group:
    return tuple(Target(qubits[target.qubit], target.pauli) for target in product)


def _x_bits(product: stim.PauliString) -> int:
    return int.from_bytes(product.to_numpy(bit_packed=True)[0].tobytes())


def _all_bits(product: stim.PauliString) -> int:
    xs, zs = product.to_numpy(bit_packed=True)
    return int.from_bytes(xs.tobytes() + zs.tobytes())


def _terms_of_sum(rows: Iterable[int], total: int) -> list[int] | None:
    """Returns the places of rows of bits whose XOR is `total`, or None if there are none.

    It never uses a row that is a sum of earlier ones, so the answer is unique.
    """
    basis = dict[int, tuple[int, int]]()  # by highest bit: a sum of rows, and which rows those are

    def reduced(bits: int, terms: int) -> tuple[int, int]:
        while known := basis.get(bits.bit_length()):
            bits, terms = bits ^ known[0], terms ^ known[1]
        return bits, terms

    for place, row in enumerate(rows):
        bits, terms = reduced(row, 1 << place)
        if bits:
            basis[bits.bit_length()] = bits, terms
    left, terms = reduced(total, 0)
    return None if left else [place for place in range(terms.bit_length()) if terms >> place & 1]
