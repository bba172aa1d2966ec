"""Shots with a wait so long that a board which cuts round numbers short answers them wrongly.

Such a board takes a long shot for a short one, which mostly has the same answer. So these shots
have their faults where it does not: in the rounds that the board loses, and in pairs of rounds that
it folds into one. They are made from the faults of a short wait, as every pass has the same ones.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import islice
from operator import xor

import numpy as np

from emulator.testing.boards.subjects import CircuitSubject, FaultGraph, corrected
from emulator.testing.boards.vectors import Vector

_SHORT_PASSES = 8
_INNER_PASSES = 2, 6  # of those, the first and the end of the passes that no other section affects
_CONTROL_PASSES = 22  # between two clusters of faults: far apart, and no power of two
_CLUSTER_SIZES, _CLUSTER_TRIALS = (1, 2, 3, 5, 8, 12, 20, 32, 50), 300
_PAIRS, _TRIED_PAIRS = 3, 30


class LongWait:
    """Finds a circuit's first wait in which a fault can flip an observable, or else its last."""

    def __init__(self, subject: CircuitSubject) -> None:
        self._maker, self._random = subject.maker, np.random.default_rng(subject.seed)
        columns, waits = len(self._maker.plan.columns), self._maker.waits
        self._short = FaultGraph(self._maker, [_SHORT_PASSES] * columns)
        singles = self._short.single_faults(self._random, 2000)
        self._flipping = [vector for vector in singles if any(vector.answers)]
        start = 0
        for section in self._maker.plan.sections:
            if section.column is not None and section.column in waits:
                self._column, self._start = section.column, start
                self.pass_rounds, self.pass_detectors = section.rounds, section.detectors
                if self._within(self._flipping, *_INNER_PASSES):
                    break
            start += section.detectors * section.passes(self._short.passes)

    def passes_for(self, rounds: int) -> int:
        """Returns how many passes have that many rounds. It is even, as a period may be 2."""
        return 2 * -(-rounds // (2 * self.pass_rounds))

    def quiet(self, extra: int) -> Vector:
        """Returns a shot with no event, whose wait has `extra` passes more than a short one."""
        return self._lengthened(extra, [])

    def single_faults(self, extra: int) -> list[Vector]:
        """Returns shots with a fault before the extra passes, in the last of them, or after."""
        first, end = _INNER_PASSES
        early = self._within(self._flipping, None, end)[:1]
        inner = self._within(self._flipping, first, end)[:1]
        late = self._within(self._flipping, first, None)[:2]
        lead = _SHORT_PASSES + self.passes_for(self._rounds_before())
        placed = [
            *((vector, 0) for vector in early),
            *((vector, max(extra - lead, 0)) for vector in inner),
            *((vector, extra) for vector in late),
        ]
        return [self._lengthened(extra, [fault]) for fault in placed] or [self.quiet(extra)]

    def clusters(self, extra: int, is_corrected: Callable[[Vector], bool]) -> list[Vector]:
        """Returns shots with two clusters of faults, with `extra` quiet passes between them.

        The decoder under test, for which `is_corrected` speaks, corrects the two when they are a
        few passes apart, and not when they fall together. It need not break ties as the reference.
        """
        found = []
        for first, second in islice(self._cluster_pairs(), _TRIED_PAIRS):
            together, apart = (
                self._lengthened(gap, [(first, 0), (second, gap)]) for gap in (0, _CONTROL_PASSES)
            )
            is_fair = corrected(self._maker.with_reference_answers([apart]))
            if is_fair and is_corrected(apart) and not is_corrected(together):
                found.append(self._lengthened(extra, [(first, 0), (second, extra)]))
            if len(found) == _PAIRS:
                break
        return found

    def _cluster_pairs(self) -> Iterable[tuple[Vector, Vector]]:
        """Yields pairs that the reference corrects apart and not together, the smallest first."""
        low, high = (self._start + n * self.pass_detectors for n in (3, 5))
        inner = [
            place
            for place, edge in enumerate(self._short.edges)
            if low <= edge.detectors[0] and edge.detectors[-1] < high
        ]
        for size in _CLUSTER_SIZES if self._maker.has_reference else ():
            if 2 * size > len(inner):
                return
            for _ in range(_CLUSTER_TRIALS):
                faults = self._random.choice(inner, 2 * size, replace=False)
                shots = self._short.with_faults([faults[:size], faults[size:], faults])
                if [bool(corrected([shot])) for shot in shots] == [True, True, False]:
                    yield shots[0], shots[1]

    def _rounds_before(self) -> int:
        return int(np.searchsorted(np.cumsum(self._short.widths), self._start, "right"))

    def _within(self, vectors: list[Vector], first: int | None, end: int | None) -> list[Vector]:
        """Returns the shots with all events in those passes of the wait. None is no bound."""
        low = 0 if first is None else self._start + first * self.pass_detectors
        high = sum(self._short.widths) if end is None else self._start + end * self.pass_detectors
        return [v for v in vectors if not (v.events[:low].any() or v.events[high:].any())]

    def _lengthened(self, extra: int, placed: list[tuple[Vector, int]]) -> Vector:
        """Returns one long shot with the faults of short ones, each so many passes later."""
        passes = [*self._short.passes]
        passes[self._column] += extra
        events = np.zeros((1, sum(self._short.widths) + extra * self.pass_detectors), np.uint8)
        for vector, later in placed:
            events[0, np.flatnonzero(vector.events) + later * self.pass_detectors] ^= 1
        flips = reduce(xor, (answer for vector, _ in placed for answer in vector.answers), 0)
        return self._maker.with_true_answers(events, passes, [flips])[0]
