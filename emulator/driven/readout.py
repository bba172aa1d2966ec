"""Defines what a controller in Python gets back from a play."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import read_bits
from emulator.driven.shots import PlayOutcome
from protocol.batches.batch import Batch
from protocol.batches.column import Column, to_words
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import WORD_BITS

_UNPACKED_BYTES = 1 << 22  # the most bits that are unpacked at once, before most are dropped

Places = NDArray[np.intp] | None  # of some shots in their batch, or None for all in order


class Readout:
    r"""What `Device.play` returns. Each array has an entry for each of the play's rows, in order.

    Times are in ns from the start of the shot. Changing one array changes no other.

    ```py
    with qecloop.Device(shots=2, ideal=True) as device:
        readout = device.play("X 0\nTICK\nM 0 1")
    assert readout.bits.tolist() == [[True, False], [True, False]]
    assert (readout.arrived_ns - readout.end_ns).tolist() == [20, 20]
    ```
    """

    def __init__(self, batch: Batch, rows: Places, results: int, outcome: PlayOutcome) -> None:
        self._batch, self._rows, self._results, self._outcome = batch, rows, results, outcome
        self._count = batch.count if rows is None else len(rows)

    def __repr__(self) -> str:
        return f"<Readout of {self._results:,} results in each of {self._count:,} rows>"

    @cached_property
    def bits(self) -> NDArray[np.bool_]:
        """Bool, of shape (rows, results), as the results reached the controller.

        A row that is `lost` is all False, as if it had measured 0, so check `lost` first.
        """
        if not (self._count and self._results):
            return np.zeros((self._count, self._results), bool)
        words = np.zeros((self._count, len(self._outcome.words)), "<u4")
        for column, word in zip(words.T, self._outcome.words, strict=True):
            for copy in word.copies:
                data = to_words(copy.data)
                if not isinstance(data, int) and self._rows is not None:
                    data = data[self._rows]
                if len(word.copies) == 1:
                    column[:] = data
                else:
                    np.copyto(column, data, "unsafe", self._has(copy.shots))
        if (lost := self._lost()).any():
            words[lost] = 0
        octets, padded = words.view(np.uint8), WORD_BITS * words.shape[1]
        widths = np.array([word.width for word in self._outcome.words], np.intp)
        if (widths[:-1] == WORD_BITS).all():
            return read_bits(octets, 0, self._results).view(np.bool_)
        is_result = (np.arange(WORD_BITS) < widths[:, None]).ravel()
        bits, step = np.empty((self._count, self._results), bool), _UNPACKED_BYTES // padded + 1
        for start in range(0, self._count, step):
            unpacked = read_bits(octets[start : start + step], 0, padded)
            bits[start : start + step] = np.compress(is_result, unpacked, axis=1)
        return bits

    @cached_property
    def arrived_ns(self) -> NDArray[np.float64]:
        """When the last of the results reached the controller, or infinity if they are `lost`.

        For a play with no results, it is `end_ns`.
        """
        if not self._outcome.words:
            return self._ns(self._outcome.end)
        latest = np.zeros(self._count)
        for word in self._outcome.words:
            for copy in word.copies:
                is_there = True if len(word.copies) == 1 else self._has(copy.shots)
                np.maximum(latest, self._ns(copy.time), out=latest, where=is_there)
        latest[self._lost()] = np.inf
        return latest

    @cached_property
    def lost(self) -> NDArray[np.bool_]:
        """Whether a link has lost any of the results. The qubits were measured all the same."""
        return self._lost()

    @cached_property
    def start_ns(self) -> NDArray[np.float64]:
        """When the play started."""
        return self._ns(self._outcome.start)

    @cached_property
    def end_ns(self) -> NDArray[np.float64]:
        """When the play ended, and its qubits became free."""
        return self._ns(self._outcome.end)

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        """The device's rows that played, as `rows` takes them in a later play."""
        return np.arange(self._count) if self._rows is None else self._rows.copy()

    def _lost(self) -> NDArray[np.bool_]:
        whole = self._batch.all
        for word in self._outcome.words:
            reached = 0
            for copy in word.copies:
                reached |= copy.shots
            whole &= reached
        if whole == self._batch.all:
            return np.zeros(self._count, bool)
        return ~self._has(whole)

    def _has(self, shots: int) -> NDArray[np.bool_]:
        flags = self._batch.flags(shots)
        return flags if self._rows is None else flags[self._rows]

    def _ns(self, ticks: Column) -> NDArray[np.float64]:
        return in_ns(ticks, self._rows, self._count)


def in_ns(ticks: Column, rows: Places, count: int) -> NDArray[np.float64]:
    """Returns the times of some rows, of which there are `count`."""
    if isinstance(ticks, int):
        return np.full(count, ticks / TICKS_PER_NS)
    ns: NDArray[np.float64] = ticks.at(rows) / TICKS_PER_NS
    return ns
