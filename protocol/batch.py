"""Sets of shots, and values that may differ from shot to shot.

A set is a Python int with bit i for the batch's shot i, so set algebra costs almost nothing.
A column is one int where all shots agree, and otherwise an array over the whole batch whose entries
mean something only for the shots that it comes with. Columns are never changed in place.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Shots: TypeAlias = int
Column: TypeAlias = int | NDArray[np.int64]

_NOBODY: NDArray[np.intp] = np.empty(0, np.intp)


def from_flags(flags: NDArray[Any]) -> Shots:
    """The shots whose entry is not zero."""
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def lowest(shots: Shots) -> int:
    return (shots & -shots).bit_length() - 1


def select(condition: bool | NDArray[np.bool_], shots: Shots) -> Shots:
    """Those of `shots` for which a comparison of columns holds."""
    if isinstance(condition, np.ndarray):
        return from_flags(condition) & shots
    return shots if condition else 0


def later(a: Column, b: Column) -> Column:
    if isinstance(a, int) and isinstance(b, int):
        return a if a > b else b
    return np.maximum(a, b)


def sooner(a: Column, b: Column) -> Column:
    if isinstance(a, int) and isinstance(b, int):
        return a if a < b else b
    return np.minimum(a, b)


def same(a: Column, b: Column) -> bool:
    """Whether two columns are known to be equal without reading them."""
    return a is b or (isinstance(a, int) and isinstance(b, int) and a == b)


class Batch:
    """`count` consecutive shots of a run, from shot number `first`."""

    def __init__(self, first: int, count: int) -> None:
        self.first = first
        self.count = count
        self.all: Shots = (1 << count) - 1
        self._members = 0, _NOBODY  # the last set asked for, which tends to be asked for again

    def size(self, shots: Shots) -> int:
        return self.count if shots == self.all else shots.bit_count()

    def pack(self, shots: Shots) -> bytes:
        return shots.to_bytes((self.count + 7) // 8, "little")

    def flags(self, shots: Shots) -> NDArray[np.bool_]:
        packed = np.frombuffer(self.pack(shots), np.uint8)
        return np.unpackbits(packed, count=self.count, bitorder="little").view(np.bool_)

    def members(self, shots: Shots) -> NDArray[np.intp]:
        if shots != self._members[0]:
            self._members = shots, np.flatnonzero(self.flags(shots))
        return self._members[1]

    def set_of(self, members: NDArray[Any]) -> Shots:
        """Undo `members`."""
        packed = np.zeros((self.count + 7) // 8, np.uint8)
        np.bitwise_or.at(packed, members >> 3, (1 << (members & 7)).astype(np.uint8))
        return int.from_bytes(packed.tobytes(), "little")

    def where(self, shots: Shots, inside: Column, outside: Column) -> Column:
        if shots == self.all or same(inside, outside):
            return inside
        if not shots:
            return outside
        size = shots.bit_count()
        if not self.count // 8 < size < self.count - self.count // 8:
            if 2 * size > self.count:
                shots, inside, outside = self.all ^ shots, outside, inside
            few = np.flatnonzero(self.flags(shots))
            patched = np.full(self.count, outside, np.int64)
            patched[few] = inside if isinstance(inside, int) else inside[few]
            return patched
        # Arithmetic, because np.where mispredicts a branch for every other shot.
        chosen: NDArray[np.int64] = self.flags(shots) * (inside - outside)
        chosen += outside
        return chosen

    def join(self, parts: Iterable[tuple[Shots, Column]], default: Column | None = None) -> Column:
        """One column from disjoint parts. Other shots get `default`, or any value without one."""
        column = default
        values: dict[int, Shots] = {}
        for shots, part in parts:
            if column is None:
                column = part
            elif isinstance(part, int) and isinstance(column, int) and len(values) < 255:
                values[part] = values.get(part, 0) | shots
            else:
                column, values = self.where(shots, part, self._paint(values, column)), {}
        return 0 if column is None else self._paint(values, column)

    def _paint(self, values: dict[int, Shots], rest: Column) -> Column:
        """Through a byte for each shot, so that many values cost little more than one."""
        if isinstance(rest, int):
            values.pop(rest, None)
        if len(values) < 2:
            return next((self.where(shots, v, rest) for v, shots in values.items()), rest)
        index = np.zeros(self.count, np.uint8)
        for number, shots in enumerate(values.values(), 1):
            index += self.flags(shots).view(np.uint8) * np.uint8(number)
        return np.array([rest, *values], np.int64).take(index)

    def compress(self, shots: Shots, column: Column) -> Column:
        """The values of `shots` alone, in order, or one int if they agree."""
        if isinstance(column, int):
            return column
        values = column if shots == self.all else column.take(self.members(shots))
        if not len(values):
            return 0
        if values[0] == values[-1] and (values == values[0]).all():
            return int(values[0])
        return values

    def expand(self, shots: Shots, values: NDArray[Any]) -> Column:
        """Undo `compress`."""
        if len(values) == 1:
            return int(values[0])
        if shots == self.all:
            return values.astype(np.int64, copy=False)
        column = np.full(self.count, values[0], np.int64)
        column[self.members(shots)] = values
        return column

    def partition(self, shots: Shots, column: int | NDArray[Any]) -> list[tuple[int, Shots]]:
        """Split `shots` by value, in ascending order. Meant for few distinct values."""
        if isinstance(column, int):
            return [(column, shots)] if shots else []
        if not shots & (shots - 1):
            return [(int(column[lowest(shots)]), shots)] if shots else []
        varying = int(np.bitwise_or.reduce(column) ^ np.bitwise_and.reduce(column))
        parts = [shots]
        for bit in range(min(8 * column.itemsize, 63)):
            if varying >> bit & 1:
                ones = from_flags((column >> bit).astype(np.uint8) & 1)
                parts = [half for part in parts for half in (part & ~ones, part & ones) if half]
        return sorted((int(column[lowest(part)]), part) for part in parts)
