"""Runs a calculation once for each set of shots in which it takes the same course."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots, select

T = TypeVar("T")


class Agreement:
    """Lets code that is written for one shot serve many.

    Each method gives one answer, and drops from `shots` those for which the answer would differ.
    """

    def __init__(self, batch: Batch, shots: Shots) -> None:
        self._batch, self.shots = batch, shots

    def value(self, column: Column) -> int:
        if isinstance(column, int):
            return column
        value = int(column.at(None)[(self.shots & -self.shots).bit_length() - 1])
        self.shots = select(column == value, self.shots)
        return value

    def lies_in(self, shots: Shots) -> bool:
        if inside := self.shots & shots:
            self.shots = inside
        return bool(inside)

    def holds(self, condition: Column) -> bool:
        return self.lies_in(select(condition, self.shots))


def in_agreement(
    batch: Batch, shots: Shots, work: Callable[[Agreement], T]
) -> Iterator[tuple[Shots, T]]:
    """Does some work once for each set of shots that give it the same answers."""
    while shots:
        outcome = work(agreement := Agreement(batch, shots))
        shots ^= agreement.shots
        yield agreement.shots, outcome
