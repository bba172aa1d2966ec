"""Defines a batch of shots, and converts between its sets of shots and its columns."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.batches.column import (
    Column,
    Members,
    Spread,
    Values,
    as_int64,
    bounds,
    few,
    from_words,
    is_small,
    narrowest,
    offset,
    patched,
    rare,
    same,
    spread,
    to_words,
)
from protocol.batches.shots import Forms, Shots, from_flags, lowest

_RECENT = 16  # sets whose other forms are kept, as several columns are joined over the same ones
_COUNTED_AFRESH = 1 << 14  # in a batch up to this size, counting is quicker than looking up
_SAMPLES = 64  # values that are looked at to guess whether most agree


class Batch:
    """Describes `count` consecutive shots of a run, from shot number `first`."""

    def __init__(self, first: int, count: int) -> None:
        self.first = first
        self.count = count
        self.all: Shots = (1 << count) - 1
        self._recent: tuple[Forms, ...] = ()

    def size(self, shots: Shots) -> int:
        if shots == self.all:
            return self.count
        return self._forms(shots).size if self.count > _COUNTED_AFRESH else shots.bit_count()

    def pack(self, shots: Shots) -> bytes:
        return shots.to_bytes((self.count + 7) // 8, "little")

    def flags(self, shots: Shots) -> NDArray[np.bool_]:
        return self._forms(shots).flags

    def mask(self, shots: Shots) -> NDArray[np.uint32]:
        """Returns a word of ones for each of `shots`, and of zeros for each other shot."""
        return self._forms(shots).mask

    def members(self, shots: Shots) -> Members:
        return self._forms(shots).members

    def is_rare(self, shots: Shots) -> bool:
        """Returns whether these shots are few enough to gather from an array over the batch."""
        return not is_small(self.count) and rare(self.size(shots), self.count)

    def _forms(self, shots: Shots) -> Forms:
        for forms in self._recent:
            if forms.shots is shots or forms.shots == shots:
                return forms
        forms = Forms(shots, self.count)
        self._recent = forms, *self._recent[: _RECENT - 1]
        return forms

    def where(self, shots: Shots, inside: Column, outside: Column) -> Column:
        if shots == self.all or same(inside, outside):
            return inside
        if shots and is_small(self.count):
            return spread(np.where(self.flags(shots), as_int64(inside), as_int64(outside)))
        if shots and _are_words(inside, outside) and not self.is_rare(shots):
            inner, outer = to_words(inside), to_words(outside)
            return from_words(outer ^ (inner ^ outer) & self.mask(shots))
        return self.join([(shots, inside)], outside) if shots else outside

    def join(self, parts: Iterable[tuple[Shots, Column]], default: Column | None = None) -> Column:
        """Merges disjoint parts into one column. Other shots get `default`, or else any value."""
        if default is not None:
            parts, rest = list(parts), self.all
            for shots, _ in parts:
                rest ^= shots
            parts.append((rest, default))
        groups: dict[Hashable, tuple[Shots, Column]] = {}
        for shots, column in parts:
            if shots:
                key = column if isinstance(column, int) else (id(column.deltas), column.offset)
                groups[key] = groups[key][0] | shots if key in groups else shots, column
        if len(groups) < 2:
            return groups.popitem()[1][1] if groups else 0
        if is_small(self.count):
            (_, ground), *others = groups.values()
            for shots, column in others:
                ground = self.where(shots, column, ground)
            return ground
        sized = [(self.size(shots), shots, column) for shots, column in groups.values()]
        sized.sort(key=lambda part: -part[0])
        usual = offset(sized[0][2])
        odd = sum(size for size, _, column in sized if not _mostly(column, usual))
        return self._list(usual, sized) if few(odd, self.count) else self._paint(sized)

    def _list(self, usual: int, parts: list[tuple[int, Shots, Column]]) -> Column:
        lists, deltas = [], []
        for _, shots, column in parts:
            if isinstance(column, int):
                if column != usual:
                    lists.append(self.members(shots))
                    deltas.append(np.full(len(lists[-1]), column - usual))
            elif column.members is not None and column.offset == usual:
                selected = self._forms(shots).holds(column.members)
                lists.append(column.members[selected])
                deltas.append(column.deltas[selected])
            else:
                lists.append(self.members(shots))
                deltas.append(self._values(shots, column) - usual)
        members, joined = np.concatenate(lists), np.concatenate(deltas)
        return patched(self.count, usual, members[joined != 0], joined[joined != 0])

    def _paint(self, parts: list[tuple[int, Shots, Column]]) -> Column:
        limits = [bound for _, _, column in parts for bound in bounds(column)]
        low, high = min(limits), max(limits)
        kind = narrowest(high - low)
        origin = 0 if narrowest(low, high) == kind else low

        def values(column: Column) -> Values:
            return column - origin if isinstance(column, int) else column.at(None, origin, kind)

        ground = values(parts[0][2])
        painted = np.full(self.count, ground, kind)
        for _, shots, column in parts[1:]:
            # Arithmetic, because np.where mispredicts a branch for every other shot.
            painted += self.flags(shots).view(np.int8) * kind.type(values(column) - ground)
        return spread(painted, origin)

    def deltas(self, shots: Shots, column: Spread) -> NDArray[Any]:
        """Returns the deltas of `shots`, in any order. An omitted shot has the column's offset."""
        if shots == self.all:
            return column.deltas
        if column.members is None:
            return column.deltas.take(self.members(shots))
        return column.deltas[self._forms(shots).holds(column.members)]

    def sum_of_deltas(self, shots: Shots, column: Spread) -> int:
        """Returns the sum of the deltas of `shots`, which is rounded if it may pass 64 bits."""
        if shots == self.all or column.members is not None or self.is_rare(shots):
            deltas = self.deltas(shots, column)
        else:
            deltas = column.deltas * self.flags(shots)
        return int(deltas.sum(dtype=float if deltas.itemsize == 8 else np.int64))

    def _values(self, shots: Shots, column: Spread) -> NDArray[np.int64]:
        return column.at(None if shots == self.all else self.members(shots))

    def compress(self, shots: Shots, column: Column) -> Values:
        """Returns the values of `shots` alone, in order, or one int if they agree."""
        if isinstance(column, int):
            return column
        values = self._values(shots, column)
        if not len(values):
            return 0
        if values[0] == values[-1] and (values == values[0]).all():
            return int(values[0])
        return values

    def expand(self, shots: Shots, values: Values) -> Column:
        """Undoes `compress`."""
        if isinstance(values, int):
            return values
        if len(values) == 1:
            return int(values[0])
        usual = int(values[0])
        if not is_small(self.count):
            sample = np.sort(values[:: len(values) // _SAMPLES + 1])
            usual = int(sample[len(sample) // 2])
            if few(len(values) * np.count_nonzero(sample != usual) / len(sample), self.count):
                odd = np.flatnonzero(values != usual)
                members = odd if shots == self.all else self.members(shots).take(odd)
                return patched(
                    self.count, usual, members, values.take(odd).astype(np.int64) - usual
                )
        if shots == self.all:
            return spread(values)
        whole = np.full(self.count, usual, values.dtype)
        whole[self.members(shots)] = values
        return spread(whole)

    def trim(self, shots: Shots, column: Column) -> Column:
        """Returns a column that is valid only for `shots`, and sparse if they are few.

        Columns that are trimmed to one set list the same members, so they need no aligning.
        """
        if isinstance(column, int) or not shots or not self.is_rare(shots):
            return column
        if column.members is (members := self.members(shots)):
            return column
        values = self._values(shots, column)
        return patched(self.count, int(values[0]), members, values - values[0])

    def partition(self, shots: Shots, column: Column) -> list[tuple[int, Shots]]:
        """Splits `shots` by value, in ascending order. It suits few distinct values."""
        if isinstance(column, int):
            return [(column, shots)] if shots else []
        deltas, parts = column.deltas_of(None), ([shots] if shots else [])
        varying = int(np.bitwise_or.reduce(deltas) ^ np.bitwise_and.reduce(deltas))
        for bit in range(8 * deltas.itemsize):
            if varying >> bit & 1:
                with_bit = from_flags((deltas >> bit).astype(np.uint8) & 1)
                parts = [
                    half for part in parts for half in (part & ~with_bit, part & with_bit) if half
                ]
        return sorted((column.offset + int(deltas[lowest(part)]), part) for part in parts)


def _are_words(a: Column, b: Column) -> bool:
    """Returns whether a column comes from `from_words`, and the other one does too or is 0."""
    return all(
        column == 0
        if isinstance(column, int)
        else column.deltas.dtype.kind == "u" and not column.offset
        for column in (a, b)
    )


def _mostly(column: Column, value: int) -> bool:
    return offset(column) == value and (isinstance(column, int) or column.members is not None)
