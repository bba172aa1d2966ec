"""Shots at the same instruction, which step together.

A cohort splits where its shots disagree, and cohorts join again wherever they wait.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from protocol.batch import Batch, Column, Shots
from protocol.clock import LONG_AGO


class Unit(Protocol):
    """The state that one kind of instrument adds to a cohort."""

    def copy(self) -> Self: ...

    def key(self) -> Hashable:
        """Equal for units that can be joined."""

    def absorb(self, other: Self, shots: Shots, batch: Batch) -> None:
        """Take over the values that `other` holds for `shots`."""


U = TypeVar("U", bound=Unit)


@dataclass(slots=True)
class Cohort(Generic[U]):
    shots: Shots
    unit: U
    pc: int = 0
    register: Column = 0
    now: Column = LONG_AGO  # the instruction decoder's time
    repeat: int = 0
    stack: tuple[tuple[int, int], ...] = ()
    triggers: int = 0
    steps: int = 0  # since it last waited

    def fork(self, shots: Shots) -> "Cohort[U]":
        """Move `shots` to a cohort of their own."""
        self.shots ^= shots
        return Cohort(
            shots,
            self.unit.copy(),
            self.pc,
            self.register,
            self.now,
            self.repeat,
            self.stack,
            self.triggers,
            self.steps,
        )


def join(batch: Batch, cohorts: list[Cohort[U]]) -> list[Cohort[U]]:
    """Join the cohorts that differ only in values that a column can hold."""
    if len(cohorts) < 2:
        return cohorts
    joined: dict[Hashable, Cohort[U]] = {}
    for cohort in cohorts:
        key = cohort.pc, cohort.repeat, cohort.stack, cohort.triggers, cohort.unit.key()
        kept = joined.setdefault(key, cohort)
        if kept is not cohort:
            kept.register = batch.where(cohort.shots, cohort.register, kept.register)
            kept.now = batch.where(cohort.shots, cohort.now, kept.now)
            kept.unit.absorb(cohort.unit, cohort.shots, batch)
            kept.shots |= cohort.shots
    return list(joined.values())
