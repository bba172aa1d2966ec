"""A set of shots is a Python int with bit i for the batch's shot i, so set algebra is cheap."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.batches.column import Column, Members

Shots: TypeAlias = int

_BITS = np.array([1 << bit for bit in range(8)], np.uint8)


def from_flags(flags: NDArray[Any]) -> Shots:
    """Returns the shots whose entry is not zero."""
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def from_members(members: NDArray[Any]) -> Shots:
    if not len(members):
        return 0
    packed = np.zeros(int(members.max()) // 8 + 1, np.uint8)
    np.add.at(packed, members >> 3, _BITS.take(members & 7))
    return int.from_bytes(packed.tobytes(), "little")


def lowest(shots: Shots) -> int:
    return (shots & -shots).bit_length() - 1


def select(condition: Column, shots: Shots) -> Shots:
    """Returns the subset of `shots` for which a comparison of columns holds."""
    if isinstance(condition, int):
        return shots if condition else 0
    if condition.members is None:
        is_plain = not condition.offset and condition.deltas.itemsize == 1
        return from_flags(condition.deltas if is_plain else condition.array()) & shots
    exceptions = from_members(condition.members[condition.deltas != 0]) & shots
    return shots ^ exceptions if condition.offset else exceptions


class Forms:
    """Holds the other representations of a set of shots, each computed on first use."""

    def __init__(self, shots: Shots, count: int) -> None:
        self.shots, self._count = shots, count

    @cached_property
    def size(self) -> int:
        return self.shots.bit_count()

    @cached_property
    def packed(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.shots.to_bytes((self._count + 7) // 8, "little"), np.uint8)

    @cached_property
    def flags(self) -> NDArray[np.bool_]:
        return np.unpackbits(self.packed, count=self._count, bitorder="little").view(np.bool_)

    @cached_property
    def mask(self) -> NDArray[np.uint32]:
        return np.negative(self.flags.view(np.int8)).astype(np.uint32)

    @cached_property
    def members(self) -> Members:
        return self.flags.nonzero()[0]

    def holds(self, members: Members) -> NDArray[np.bool_]:
        found: NDArray[np.bool_] = self.packed.take(members >> 3) & _BITS.take(members & 7) != 0
        return found
