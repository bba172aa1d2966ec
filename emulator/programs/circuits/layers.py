"""A layer: what lies between two of a circuit's TICKs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from emulator.circuit.gates import HERALDS, Kind, kind_of
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Statement


class Annotation(NamedTuple):
    """A detector, an observable's results, or a shift of coordinates."""

    statement: Statement
    offsets: tuple[int, ...]  # of its results, from its layer's first; negative before that

    def after(self, results: int) -> Operation:
        """Returns its operation as it would stand at the end of a layer with so many results."""
        look_backs = tuple(results - each for each in self.offsets)
        return replace(self.statement.operation, look_backs=look_backs)


@dataclass(frozen=True, eq=False)
class Layer:
    """What lies between two TICKs. Equal layers are one object.

    Heralds and padding are results but no readout, so they make no round of their own. Their layer
    runs on to the next readout, or else back to the last one, and has the TICKs in between.
    """

    number: int
    statements: tuple[Statement, ...]
    annotations: tuple[Annotation, ...]

    @cached_property
    def results(self) -> int:
        return sum(each.results for each in self.statements)

    @cached_property
    def has_readout(self) -> bool:
        return any(map(is_readout, self.statements))

    @cached_property
    def detectors(self) -> list[Annotation]:
        return [each for each in self.annotations if each.statement.name == "DETECTOR"]

    @cached_property
    def heralds(self) -> tuple[int, ...]:
        """The places, among its detectors, of those that read one herald and nothing else."""
        is_herald = [s.name in HERALDS for s in self.statements for _ in range(s.results)]
        single = (
            (n, *each.offsets) for n, each in enumerate(self.detectors) if len(each.offsets) == 1
        )
        return tuple(place for place, offset in single if offset >= 0 and is_herald[offset])

    @cached_property
    def includes(self) -> list[Annotation]:
        return [each for each in self.annotations if each.statement.observable is not None]

    @cached_property
    def conditionals(self) -> list[Statement]:
        """Its statements and detectors that have a condition on verdicts."""
        own = *self.statements, *(each.statement for each in self.detectors)
        return [each for each in own if each.formula]

    @cached_property
    def is_round(self) -> bool:
        return bool(self.results or self.detectors or any(each.offsets for each in self.includes))

    @cached_property
    def furthest(self) -> tuple[int, int]:
        """The lowest offset that it reads, and the line that does."""
        reads, count = [(0, 0)], 0
        for each in self.statements:
            reads += [(count - each.look_back, each.line)] if each.look_back else []
            count += each.results
        return min(
            reads + [(min(a.offsets), a.statement.line) for a in self.annotations if a.offsets]
        )

    @cached_property
    def has_late_annotations(self) -> bool:
        return any(max(each.offsets, default=-1) < 0 for each in self.detectors + self.includes)


def is_readout(statement: Statement) -> bool:
    return bool(statement.results) and kind_of(statement.name) == Kind.MEASUREMENT


def separate(
    statements: Sequence[Statement],
) -> tuple[tuple[Statement, ...], tuple[Annotation, ...]]:
    """An observable's Pauli targets stay among the operations, as their place there matters."""
    operations, annotations, count = [], [], 0
    for each in statements:
        is_annotation = each.name in ("DETECTOR", "SHIFT_COORDS", "OBSERVABLE_INCLUDE")
        if is_annotation and not each.has_pauli_targets:
            annotations.append(
                Annotation(each, tuple(count - k for k in each.operation.look_backs))
            )
        else:
            operations.append(each)
            count += each.results
    return tuple(operations), tuple(annotations)
