"""Divides the qubits into subsystems that share no entanglement, and operations among those."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

from emulator.circuit.gates import gives_results
from emulator.circuit.operation import Operation, Target
from emulator.common.caches import Cache
from emulator.common.graphs import components

Subsystem: TypeAlias = tuple[int, ...]  # its qubits, in ascending order


@dataclass(frozen=True, eq=False)
class OperationRun:
    """Holds operations in a row. It compares by identity, so that it is a cheap key."""

    operations: tuple[Operation, ...]


class SubsystemRun(NamedTuple):
    """Holds the part of a stretch that acts on one subsystem.

    Attributes:
        stretch: Its operations, with the subsystem's qubits numbered from 0.
        origins: For each of those, its place in the whole stretch, and its groups' places in that.
        results: For each of its results, its place among those of the whole stretch.
    """

    stretch: OperationRun
    origins: list[tuple[int, Sequence[int]]]
    results: list[int]


class Division(NamedTuple):
    """Says how a stretch is shared out. Its gates may join subsystems, or bring in new qubits."""

    partition: "Partition"  # after those joins
    joins: dict[Subsystem, list[Subsystem]]  # each new subsystem, with the old ones in it
    shares: dict[Subsystem, SubsystemRun]
    results: int


class Partition:
    """Holds subsystems that cover the qubits used so far."""

    def __init__(
        self, subsystems: frozenset[Subsystem], known: "Partitions", similar: "Partition | None"
    ) -> None:
        """It takes over what it has in common with a `similar` one."""
        self.subsystems, self._known = subsystems, known
        before = similar.subsystems if similar else frozenset()
        self._by_first: dict[int, Subsystem] = similar._by_first.copy() if similar else {}
        # By qubit: the first qubit of its subsystem, and its own place in that subsystem.
        self._places: dict[int, tuple[int, int]] = similar._places.copy() if similar else {}
        for subsystem in before - subsystems:
            del self._by_first[subsystem[0]]
            for qubit in subsystem:
                del self._places[qubit]
        for subsystem in subsystems - before:
            self._by_first[subsystem[0]] = subsystem
            self._places |= {qubit: (subsystem[0], place) for place, qubit in enumerate(subsystem)}
        self._parts: dict[Operation, list[tuple[int, Operation, Sequence[int]]]] = {}

    def replacing(self, old: Iterable[Subsystem], new: Iterable[Subsystem]) -> "Partition":
        return self._known.partition(self.subsystems.difference(old).union(new), self)

    def divide(self, stretch: OperationRun) -> Division:
        joins = self._joins({*stretch.operations})
        after = self
        if joins:
            after = self.replacing((old for olds in joins.values() for old in olds), joins)
        return Division(after, joins, *after._share_out(stretch))

    def _joins(self, operations: set[Operation]) -> dict[Subsystem, list[Subsystem]]:
        """Returns the subsystems that the operations make. A link names each by its first qubit."""
        links = {
            frozenset(self.subsystem_of(target.qubit)[0] for target in group)
            for operation in operations
            if operation not in self._parts
            for group in operation.groups
        }
        links = {link for link in links if len(link) > 1 or min(link) not in self._places}
        joined = defaultdict[int, list[int]](list)
        for first, number in sorted(components(links).items()) if links else ():
            joined[number].append(first)
        joins = {}
        for firsts in joined.values():
            qubits = sorted(qubit for first in firsts for qubit in self.subsystem_of(first))
            olds = [self.subsystem_of(first) for first in firsts if first in self._places]
            joins[tuple(qubits)] = olds
        return joins

    def subsystem_of(self, qubit: int) -> Subsystem:
        return self._by_first[self._places[qubit][0]] if qubit in self._places else (qubit,)

    def _share_out(self, stretch: OperationRun) -> tuple[dict[Subsystem, SubsystemRun], int]:
        """Returns the shares, and the stretch's count of results."""
        parts = defaultdict[int, list[Operation]](list)
        origins = defaultdict[int, list[tuple[int, Sequence[int]]]](list)
        results, count = defaultdict[int, list[int]](list), 0
        for place, operation in enumerate(stretch.operations):
            if operation not in self._parts:
                self._parts[operation] = [*self._cut(operation)]
            measures = gives_results(operation.name)
            for number, part, groups in self._parts[operation]:
                parts[number].append(part)
                origins[number].append((place, groups))
                if measures:
                    results[number] += [count + group for group in groups]
            if measures:
                count += len(operation.groups)
        shares = {
            self._by_first[n]: SubsystemRun(
                self._known.stretch(tuple(operations)), origins[n], results[n]
            )
            for n, operations in parts.items()
        }
        return shares, count

    def _cut(self, operation: Operation) -> Iterator[tuple[int, Operation, Sequence[int]]]:
        """Yields each subsystem's first qubit, its part of the operation, and those groups."""
        places, by_subsystem = self._places, defaultdict[int, list[int]](list)
        for place, group in enumerate(operation.groups):
            by_subsystem[places[group[0].qubit][0]].append(place)
        for number, group_places in by_subsystem.items():
            groups = tuple(
                tuple([Target(places[qubit][1], pauli, sign) for qubit, pauli, sign in group])
                for group in map(operation.groups.__getitem__, group_places)
            )
            yield number, operation.bare(groups), group_places


class Partitions:
    """Makes equal partitions and equal shares one object, so that each is worked on once."""

    def __init__(self) -> None:
        self._partitions = Cache[Partition](64)
        self.stretch = lru_cache(maxsize=1024)(OperationRun)
        self.divide = lru_cache(maxsize=256)(Partition.divide)

    def partition(
        self, subsystems: frozenset[Subsystem], similar: Partition | None = None
    ) -> Partition:
        return self._partitions.get(subsystems, partial(Partition, subsystems, self, similar))
