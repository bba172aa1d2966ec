"""Implements the processor's calculation engines."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from emulator.instruments.settings import EngineSettings, StreamFilter
from protocol.batches.column import Column, Values
from protocol.wire.engine import Rows

MAX_TABLE_CYCLES = 8
TIE = 1e-9  # scores with this relative difference are equal; rounding must not pick the word


class UnknownCycles(LookupError):  # noqa: N818 - a program's fault, reported as its stall
    """The decoder has nothing for this number of cycles."""


class ShotTimes(NamedTuple):
    """Says when the shots of one call got their syndromes.

    Each array has a row for each, in ticks.
    """

    shots: NDArray[np.int64]  # their numbers in the run
    arrivals: NDArray[np.int64]  # when each of the segment's stores ended, with 0 in front if fewer
    now: NDArray[np.int64]

    def latest_arrivals(self, cycles: int) -> NDArray[np.int64]:
        padded = np.pad(self.arrivals, ((0, 0), (cycles, 0)))
        return padded[:, padded.shape[1] - cycles :]


class SyndromeFilter(Protocol):
    """Holds a streaming decoder's state for one batch. `members` are places in it, in order."""

    def start(self, members: NDArray[np.intp]) -> None: ...

    def push(self, members: NDArray[np.intp], syndromes: Values) -> None: ...

    def finish(
        self, members: NDArray[np.intp], timing: ShotTimes | None = None
    ) -> tuple[Values, Values]: ...


class Engine(Protocol):
    """Decodes for the processor, with our tables or with an outside decoder behind a socket."""

    keeps_time: bool  # whether it is to be given a `ShotTimes`

    def decode(
        self, cycles: int, words: Values, count: int, timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        """Returns the correction word of each of `count` shots, and the ticks that each took.

        `words` has their syndromes, as one integer for all or an array of shape (count,). The two
        results of cycle n are in bits 2n and 2n + 1.
        """

    def stream(self, count: int) -> SyndromeFilter:
        """Starts decoding a batch of `count` shots a cycle at a time."""


def ones(word: Column) -> Column:
    return word.bit_count() if isinstance(word, int) else word.map(np.bitwise_count)


def majority(word: Column, mask: Column) -> Column:
    """Returns 1 where more than half of the masked bits are 1, so a tie gives 0."""
    return ((ones(word & mask) << 1) > ones(mask)) + 0


def best_words(scores: NDArray[np.float64]) -> NDArray[np.int64]:
    """Returns, for each row of scores, the lowest word among the best."""
    best: NDArray[np.int64] = (scores >= scores.max(axis=1, keepdims=True) * (1 - TIE)).argmax(1)
    return best


class TableEngine:
    """Decodes by the tables in its settings, and by their filter in long runs."""

    keeps_time = False

    def __init__(self, settings: EngineSettings) -> None:
        self.tables = {len(table): np.frombuffer(table, np.uint8) for table in settings.tables}
        self._latency = settings.engine
        self._filter = settings.stream

    def decode(
        self, cycles: int, words: Values, count: int, timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        if 4**cycles not in self.tables:
            held = ", ".join(str(size.bit_length() // 2) for size in sorted(self.tables)) or "none"
            raise UnknownCycles(f"the decoder is set to {cycles} cycles, and has tables for {held}")
        found = self.tables[4**cycles].take(words)
        return int(found) if isinstance(words, int) else found, self._latency

    def stream(self, count: int) -> SyndromeFilter:
        if not self._filter:
            raise UnknownCycles("the decoder is a table, and cannot stream")
        return _Filter(self._filter, count, self._latency)

    def decode_rows(self, cycles: int, rows: Rows) -> Values:
        """Decodes whole syndrome histories at once, as an outside processor sends them."""
        if not self._filter or (cycles <= 16 and 4**cycles in self.tables):
            words = sum(rows[:, n].astype(np.int64) << 8 * n for n in range(min(rows.shape[1], 4)))
            return self.decode(cycles, words % 4 ** min(cycles, 16), len(rows))[0]
        stream, members = self.stream(len(rows)), np.arange(len(rows))
        for cycle in range(cycles):
            stream.push(members, (rows[:, cycle // 4].astype(np.int64) >> (2 * (cycle % 4))) & 3)
        return stream.finish(members)[0]


class _Filter:
    """Keeps a weight for each hidden state, which one of four matrices multiplies each cycle."""

    def __init__(self, settings: StreamFilter, count: int, latency: int) -> None:
        self._start = np.frombuffer(settings.start, "<f8")
        size, self._latency = len(self._start), latency
        self._steps = [np.frombuffer(raw, "<f8").reshape(size, size) for raw in settings.steps]
        self._scores = np.stack([np.frombuffer(raw, "<f8") for raw in settings.scores], axis=1)
        self._weights = np.tile(self._start, (count, 1))

    def start(self, members: NDArray[np.intp]) -> None:
        self._weights[members] = self._start

    def push(self, members: NDArray[np.intp], syndromes: Values) -> None:
        for syndrome, step in enumerate(self._steps):
            if isinstance(syndromes, int):
                rows = members if syndromes == syndrome else members[:0]
            else:
                rows = members[syndromes == syndrome]
            for at in range(0, len(rows), 1024):  # a block at a time stays in the cache
                weights = self._weights[rows[at : at + 1024]] @ step
                totals = weights.sum(axis=1, keepdims=True)
                self._weights[rows[at : at + 1024]] = weights / np.where(totals, totals, 1)

    def finish(
        self, members: NDArray[np.intp], timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        return best_words(self._weights[members] @ self._scores), self._latency
