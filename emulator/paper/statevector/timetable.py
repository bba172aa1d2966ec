"""Lays out the times that differ from shot to shot, in the form that the kernel reads."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from protocol.batches.batch import Batch
from protocol.batches.column import Column, align, few, offset
from protocol.batches.shots import Shots

_STRETCH = 4096  # shots whose times are written out at once, which then stay in the cache


class Timetable:
    """Holds the `timings` and `times` of `TurnArrays` for `shots`, with a row for each column."""

    def __init__(self, batch: Batch, shots: Shots, columns: list[Column]) -> None:
        members, aligned = align(columns)
        if members is None and few(batch.size(shots), batch.count):
            members = batch.members(shots)
        self._members = members
        self._offsets = np.array([*map(offset, aligned)], np.int64)
        self._deltas = {
            row: column.deltas_of(members)
            for row, column in enumerate(aligned)
            if not isinstance(column, int)
        }
        if members is None:
            self.timings = _places_in_stretches(batch.count)
        else:
            self.timings = np.zeros(batch.count, np.int32)
            self.timings[members] = np.arange(1, len(members) + 1, dtype=np.int32)

    def stretches(self, start: int, stop: int) -> Iterator[tuple[range, NDArray[np.int64]]]:
        """Yields the batch's places from `start` to `stop` in stretches, each with its `times`."""
        if self._members is not None:
            yield range(start, stop), self._times(0, len(self._members))
            return
        for first in range(start - start % _STRETCH, stop, _STRETCH):
            end = min(first + _STRETCH, stop)
            yield range(max(first, start), end), self._times(first, end)

    def _times(self, first: int, end: int) -> NDArray[np.int64]:
        times = np.zeros((len(self._offsets), end - first + 1), np.int64)
        for row, deltas in self._deltas.items():
            times[row, 1:] = deltas[first:end]
        times += self._offsets[:, None]
        return times


@lru_cache(maxsize=1)
def _places_in_stretches(count: int) -> NDArray[np.int32]:
    return np.arange(count, dtype=np.int32) % _STRETCH + 1
