"""Defines a layer, which is what lies between two of a circuit's TICKs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

from msgspec.structs import replace

from emulator.circuit.gates import HERALDS, Kind, basis_of, kind_of, resets
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Statement

TICK = Statement(Operation("TICK"), 0)  # as it stands within a layer

Operator: TypeAlias = frozenset[tuple[int, str]]  # what is measured: each qubit with its Pauli


class Annotation(NamedTuple):
    """Holds a detector, an observable's results, or a shift of coordinates."""

    statement: Statement
    offsets: tuple[int, ...]  # of its results, from its layer's first; negative before that

    def after(self, results: int) -> Operation:
        """Returns its operation as it would stand at the end of a layer with so many results."""
        look_backs = tuple(results - offset for offset in self.offsets)
        return replace(self.statement.operation, look_backs=look_backs)


@dataclass(frozen=True, eq=False)
class Layer:
    """Holds what lies between two TICKs. Equal layers are one object.

    Heralds and padding are results but no readout, so they make no round of their own. Their layer
    runs on to the next readout, or else back to the last one, and has the TICKs in between.
    A cycle whose ancillas are read in several groups is also one layer with TICKs in it.
    """

    number: int
    statements: tuple[Statement, ...]
    annotations: tuple[Annotation, ...]

    @cached_property
    def results(self) -> int:
        return sum(statement.results for statement in self.statements)

    @cached_property
    def has_readout(self) -> bool:
        return any(map(is_readout, self.statements))

    @cached_property
    def measured(self) -> frozenset[Operator]:
        """The operators that it measures."""
        readouts = filter(is_readout, self.statements)
        return frozenset().union(*(operators_of(readout.operation) for readout in readouts))

    @cached_property
    def reset_qubits(self) -> frozenset[int]:
        resetting = (statement for statement in self.statements if _is_reset(statement))
        return frozenset(group[0] for statement in resetting for group in statement.qubits)

    @cached_property
    def detectors(self) -> list[Annotation]:
        return [
            annotation for annotation in self.annotations if annotation.statement.name == "DETECTOR"
        ]

    @cached_property
    def heralds(self) -> tuple[int, ...]:
        """The places, among its detectors, of those that read one herald and nothing else."""
        is_herald = [s.name in HERALDS for s in self.statements for _ in range(s.results)]
        single = (
            (n, *detector.offsets)
            for n, detector in enumerate(self.detectors)
            if len(detector.offsets) == 1
        )
        return tuple(place for place, offset in single if offset >= 0 and is_herald[offset])

    @cached_property
    def includes(self) -> list[Annotation]:
        return [
            annotation
            for annotation in self.annotations
            if annotation.statement.observable is not None
        ]

    @cached_property
    def conditionals(self) -> list[Statement]:
        """Its statements and detectors that have a condition on verdicts or named bits."""
        candidates = *self.statements, *(detector.statement for detector in self.detectors)
        return [statement for statement in candidates if statement.formula]

    @cached_property
    def written_bits(self) -> frozenset[str]:
        return frozenset(statement.into for statement in self.statements if statement.into)

    @cached_property
    def is_round(self) -> bool:
        return bool(
            self.results or self.detectors or any(include.offsets for include in self.includes)
        )

    @cached_property
    def furthest(self) -> tuple[int, int]:
        """The lowest offset that it reads, and the line that does."""
        reads, count = [(0, 0)], 0
        for statement in self.statements:
            reads += [(count - statement.look_back, statement.line)] if statement.look_back else []
            count += statement.results
        return min(
            reads + [(min(a.offsets), a.statement.line) for a in self.annotations if a.offsets]
        )

    @cached_property
    def shortest_look_back(self) -> int | None:
        """The fewest results before the layer that a detector goes back over, if any goes back."""
        oldest = (min(detector.offsets, default=0) for detector in self.detectors)
        return min((-offset for offset in oldest if offset < 0), default=None)

    @cached_property
    def longest_skip(self) -> int:
        """The most results just before the layer that a detector goes back over, unread."""
        earlier = ([n for n in detector.offsets if n < 0] for detector in self.detectors)
        return max((-1 - max(offsets) for offsets in earlier if offsets), default=0)

    @cached_property
    def has_late_annotations(self) -> bool:
        return any(
            max(annotation.offsets, default=-1) < 0 for annotation in self.detectors + self.includes
        )


def is_readout(statement: Statement) -> bool:
    return bool(statement.results) and kind_of(statement.name) == Kind.MEASUREMENT


def _is_reset(statement: Statement) -> bool:
    return kind_of(statement.name) in (Kind.MEASUREMENT, Kind.RESET) and resets(statement.name)


@lru_cache(maxsize=1024)
def operators_of(readout: Operation) -> frozenset[Operator]:
    """Returns the operators that a measurement measures."""
    basis = basis_of(readout.name)
    return frozenset(
        frozenset((target.qubit, target.pauli or basis) for target in group)
        for group in readout.groups
    )


def separate(
    statements: Sequence[Statement],
) -> tuple[tuple[Statement, ...], tuple[Annotation, ...]]:
    """Separates operations from annotations. Pauli targets stay operations, as order matters."""
    operations, annotations, count = [], [], 0
    for statement in statements:
        is_annotation = statement.name in ("DETECTOR", "SHIFT_COORDS", "OBSERVABLE_INCLUDE")
        if is_annotation and not statement.has_pauli_targets:
            annotations.append(
                Annotation(statement, tuple(count - k for k in statement.operation.look_backs))
            )
        else:
            operations.append(statement)
            count += statement.results
    return tuple(operations), tuple(annotations)
