"""Shots at the same instruction, which step together.

A group splits where its shots disagree, and groups join again wherever they wait or branch.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.wire.clock import LONG_AGO


class GroupState(Protocol):
    """Defines the state that one kind of instrument adds to a group."""

    def copy(self) -> Self: ...

    def key(self) -> Hashable:
        """Returns a value that is equal for units that can be joined."""

    def absorb(self, units: list[tuple[Shots, Self]], batch: Batch) -> None:
        """Takes over each unit's values for its shots. This unit is among `units`."""


U = TypeVar("U", bound=GroupState)


@dataclass(slots=True)
class ShotGroup(Generic[U]):
    """Holds the interpreter's state for shots at one instruction.

    `unit` is the instrument's own.
    """

    shots: Shots
    unit: U
    pc: int = 0
    register: Column = 0
    now: Column = LONG_AGO  # the instruction decoder's time
    repeat: Column = 0
    stack: tuple[tuple[int, int], ...] = ()
    triggers: int = 0
    steps: int = 0  # since it last waited
    has_met: bool = False  # the groups before it have caught up, so it may take its branch

    def fork(self, shots: Shots) -> "ShotGroup[U]":
        """Moves `shots` to a new group, and returns it."""
        self.shots ^= shots
        return ShotGroup(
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


def join(batch: Batch, groups: list[ShotGroup[U]]) -> list[ShotGroup[U]]:
    """Joins the groups that differ only in values that a column can hold."""
    if len(groups) < 2:
        return groups
    alike: dict[Hashable, list[ShotGroup[U]]] = {}
    for group in groups:
        key = group.pc, group.stack, group.triggers, group.unit.key()
        alike.setdefault(key, []).append(group)
    for members in alike.values():
        kept, *others = members
        if others:
            kept.register = batch.join((member.shots, member.register) for member in members)
            kept.now = batch.join((member.shots, member.now) for member in members)
            kept.repeat = batch.join((member.shots, member.repeat) for member in members)
            kept.steps = max(member.steps for member in members)
            kept.unit.absorb([(member.shots, member.unit) for member in members], batch)
            for other in others:
                kept.shots |= other.shots
    return [members[0] for members in alike.values()]
