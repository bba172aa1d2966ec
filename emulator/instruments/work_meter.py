"""Adds up the decoder's work by the stretch of the circuit that brought it, to give its load."""

from collections import Counter
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.loops import unroll
from emulator.instruments.settings import DecoderSettings
from protocol.batches.column import Values

Rows: TypeAlias = NDArray[np.intp]  # places in the batch
# The name of a sum, the number of its stretch or request, and its value, which may pass 64 bits.
WorkSums: TypeAlias = list[tuple[str, int, float]]


class RoundSums(NamedTuple):
    """Sums over all shots' rounds in one stretch."""

    rounds: float
    events: float  # of the rounds that the rack file times
    reported_rounds: float  # that the decoder has timed itself
    reported_ticks: float


class RequestSums(NamedTuple):
    """Sums over the shots in which the decoder has timed one request itself."""

    requests: float
    new_rounds: float  # since the last request
    all_rounds: float
    request_ticks: float


class WorkMeter:
    """Follows each shot of a batch through the circuit's rounds."""

    def __init__(self, settings: DecoderSettings, shots: int) -> None:
        self._plan, self._stretches = settings.plan, unroll(settings.stretches)
        self._starts = [0, *accumulate(each.rounds for each in self._plan.sections)]
        self._next = np.zeros(shots, np.int64)  # each shot's round, with one pass of each wait
        self._wait = np.full(
            (2, shots), -1
        )  # the first round and the end of the wait that it is in
        self._sums = Counter[tuple[str, int]]()

    def next_round(self, rows: Rows) -> NDArray[np.int64]:
        """Returns the stretch of the round that has just come."""
        places, (first, end) = self._next[rows], self._wait[:, rows]
        self._next[rows] = np.where(places + 1 == end, first, places + 1)
        return self._stretches.take(places, mode="clip")

    def after_request(self, rows: Rows, request: int) -> None:
        number = self._plan.requests[request].end_section
        self._next[rows] = self._starts[number]
        if number < len(self._plan.sections) and self._plan.sections[number].wait is not None:
            self._wait[:, rows] = [[self._starts[number]], [self._starts[number + 1]]]

    def end_wait(self, rows: Rows) -> None:
        """A verdict is in, so the pass that begins is the last."""
        self._wait[:, rows] = -1

    def add_rounds(self, stretches: NDArray[np.int64], events: Values, spent: Values) -> None:
        """`spent` is -1 for a round that the rack file times."""
        is_reported = np.greater_equal(spent, 0)
        values = 1, events * ~is_reported, is_reported, spent * is_reported
        for name, value in zip(RoundSums._fields, values, strict=True):
            sums = np.bincount(stretches, np.broadcast_to(value, stretches.shape))
            self._sums.update({(name, int(n)): sums[n] for n in np.flatnonzero(sums)})

    def add_requests(
        self, number: int, new: Values, every: Values, spent: NDArray[np.int64]
    ) -> None:
        for name, value in zip(RequestSums._fields, (1, new, every, spent), strict=True):
            self._sums[name, number] += np.broadcast_to(value, spent.shape).sum(dtype=float)

    def sums(self) -> WorkSums:
        return [(name, number, float(value)) for (name, number), value in self._sums.items()]
