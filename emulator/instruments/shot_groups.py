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
    """The state that one kind of instrument adds to a group."""

    def copy(self) -> Self: ...

    def key(self) -> Hashable:
        """Equal for units that can be joined."""

    def absorb(self, units: list[tuple[Shots, Self]], batch: Batch) -> None:
        """Take over the values that each unit holds for its shots. This one is among them."""


U = TypeVar("U", bound=GroupState)


@dataclass(slots=True)
class ShotGroup(Generic[U]):
    """The interpreter's state for shots at one instruction. `unit` is the instrument's own."""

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
        """Move `shots` to a group of their own."""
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
    """Join the groups that differ only in values that a column can hold."""
    if len(groups) < 2:
        return groups
    alike: dict[Hashable, list[ShotGroup[U]]] = {}
    for group in groups:
        key = group.pc, group.stack, group.triggers, group.unit.key()
        alike.setdefault(key, []).append(group)
    for members in alike.values():
        kept, *others = members
        if others:
            kept.register = batch.join((each.shots, each.register) for each in members)
            kept.now = batch.join((each.shots, each.now) for each in members)
            kept.repeat = batch.join((each.shots, each.repeat) for each in members)
            kept.steps = max(member.steps for member in members)
            kept.unit.absorb([(each.shots, each.unit) for each in members], batch)
            for other in others:
                kept.shots |= other.shots
    return [members[0] for members in alike.values()]
