"""Adds up the decoder's work by the stretch of the circuit that brought it, to give its load."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np

from emulator.common.loops import Numbers, unroll
from emulator.instruments.settings import DecoderSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column, sooner
from protocol.batches.shots import Shots

# The name of a sum, the number of its stretch or request, and its value, which may pass 64 bits.
WorkSums: TypeAlias = list[tuple[str, int, float]]
SLICES = 64  # into which the rounds of a stretch are cut, to show how their times vary
STRONG_DECODER = "strong_decoder"  # the second tier's name in results and traces


class RoundSums(NamedTuple):
    """Sums over all shots' rounds in one stretch."""

    rounds: float = 0
    events: float = 0  # of the rounds that the rack file times
    reported_rounds: float = 0  # that the decoder has timed itself
    reported_ticks: float = 0
    busy_rounds: float = 0  # whose reported time was above 0


class RequestSums(NamedTuple):
    """Sums over the shots in which the decoder has timed one request itself."""

    requests: float
    new_rounds: float  # since the last request
    all_rounds: float
    request_ticks: float
    squared_ticks: float


class EscalationSums(NamedTuple):
    """Sums over the shots that have made one request, in a run with a second tier."""

    answers: float = 0
    strong_jobs: float = 0
    strong_rounds: float = 0  # that those jobs have covered
    strong_ticks: float = 0
    timed_jobs: float = 0  # that the second tier has timed itself


class WorkMeter:
    """Follows each shot of a batch through the circuit's rounds."""

    def __init__(self, settings: DecoderSettings, batch: Batch) -> None:
        self._plan, self._batch = settings.plan, batch
        self._may_report, self._stretches = settings.may_report, settings.stretches
        self._starts = [0, *accumulate(section.rounds for section in self._plan.sections)]
        self._next: Column = 0  # each shot's round, with one pass of each wait
        self._sums = Counter[tuple[str, int]]()

    @cached_property
    def _slices(self) -> Numbers:
        return _slices(unroll(self._stretches))

    def next_round(self, shots: Shots) -> Column:
        """Returns the slice of the round that has just come. Each stretch has `SLICES` numbers."""
        batch = self._batch
        slices = self._slices.take(batch.compress(shots, self._next), mode="clip")
        self._next = batch.where(shots, self._next + 1, self._next)
        return batch.expand(shots, slices) if slices.ndim else int(slices)

    def enter(self, shots: Shots, section: int) -> None:
        self._next = self._batch.where(shots, self._starts[section], self._next)

    def add_rounds(
        self, shots: Shots, slices: Column, events: Column, spent: Column | None
    ) -> None:
        """Adds one round to its slice's sums. `spent` is None if the rack file gives its time."""
        values: tuple[Column, ...] = (1, events, 0, 0, 0)
        if spent is not None:
            values = (1, 0, 1, spent, sooner(spent, 1))
        for number, in_slice in self._batch.partition(shots, slices):
            self.add(RoundSums._fields, number // SLICES, in_slice, values)
            if self._may_report:
                self.add(("slice_rounds", "slice_ticks"), number, in_slice, (1, values[3]))

    def add_request(
        self, shots: Shots, number: int, new: Column, every: Column, spent: Column
    ) -> None:
        self.add(RequestSums._fields[:-1], number, shots, (1, new, every, spent))
        ticks = np.broadcast_to(self._batch.compress(shots, spent), self._batch.size(shots))
        self._sums["squared_ticks", number] += int(np.square(ticks, dtype=float).sum())

    def add(
        self, names: Sequence[str], number: int, shots: Shots, columns: Sequence[Column]
    ) -> None:
        """Adds each column's values in those shots to the sum of its name and that number."""
        for name, column in zip(names, columns, strict=True):
            self._sums[name, number] += self.total(shots, column)

    def total(self, shots: Shots, column: Column) -> int:
        values = self._batch.compress(shots, column)
        if isinstance(values, int):
            return values * self._batch.size(shots)
        return int(values.sum(dtype=float))

    def sums(self) -> WorkSums:
        return [(name, number, float(value)) for (name, number), value in self._sums.items()]


def _slices(stretches: Numbers) -> Numbers:
    """Returns the slice of each round, given its stretch."""
    order, sizes = np.argsort(stretches, kind="stable"), np.bincount(stretches)
    places = np.empty(len(stretches), np.int64)  # among the rounds of the same stretch
    places[order] = np.arange(len(stretches)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    slices: Numbers = stretches.astype(np.int64) * SLICES + places * SLICES // sizes[stretches]
    return slices
