"""Finds the gaps of a history of any length, a few windows at a time.

The best explanation with the other verdict differs from the decoder's by a string of faults, which
seldom lasts many rounds. So the committed windows are put together into overlapping *slabs*. Within
each, the correction that the slab's windows chose is replaced by the best one with the other
verdict, and the cheapest such replacement is the gap. A short history is one slab.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import Packed, read_bits
from emulator.common.caches import Cache
from emulator.decoding.gap_matcher import GapMatcher, has_flipping_edge, undetected_gap_db
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.plan import Window
from emulator.decoding.windows import WindowJobs

_FEWEST_ROUNDS = 12  # by which two slabs overlap

# Calls a matcher with a slab's events and flips. It also gets the `due` of the slab's last job.
MatchSlab: TypeAlias = Callable[
    [GapMatcher, NDArray[np.uint8], NDArray[np.uint8], int | None], NDArray[np.float64]
]


class Corrections(NamedTuple):
    """What a part's jobs have committed, with a row for each shot."""

    events: Packed  # in each commit region, the events that its job explained
    predictions: list[Packed]  # of each job: the circuit's observables, and then the further ones

    def only(self, rows: NDArray[np.bool_]) -> "Corrections":
        """Returns the corrections of some shots."""
        return Corrections(self.events[rows], [bits[rows] for bits in self.predictions])


class _Slab(NamedTuple):
    """Jobs whose commit regions adjoin."""

    jobs: range
    committed: range  # the detectors of their commit regions
    reach: range  # those, and the detectors into which their faults spill


def gap_window(rounds: ModelledRounds) -> Window:
    """Returns the windows in which gaps are found, if the run has none of its own."""
    return Window(_overlap(rounds), _overlap(rounds))


def _overlap(rounds: ModelledRounds) -> int:
    """Returns the rounds that two slabs share: about twice the distance of a surface code."""
    widest = int(np.diff(rounds.starts).max(initial=0))
    return max(2 * math.isqrt(widest), _FEWEST_ROUNDS)


class GapFinder:
    """Gives the gaps of a part's `observables`, from the corrections that `jobs` have committed.

    Slabs of one shape share their matcher, which is kept in `matchers`.
    """

    def __init__(
        self,
        rounds: ModelledRounds,
        jobs: WindowJobs,
        observables: int,
        matchers: Cache[GapMatcher],
    ) -> None:
        self._jobs, self._observables, model = jobs, observables, rounds.model
        self._ceilings = [undetected_gap_db(model, k) for k in range(observables)]

        def with_matchers(slabs: list[_Slab], observable: int) -> list[tuple[_Slab, GapMatcher]]:
            pairs = []
            for slab in slabs:
                start, end = slab.reach.start, slab.reach.stop
                make = partial(GapMatcher, model, observable, start, end)
                matcher = matchers.get((model.near(start, end), end - start, observable), make)
                if not matcher.is_certain:
                    pairs.append((slab, matcher))
            return pairs

        halves = list(_half_slabs(rounds, jobs))
        slabs = [_joined(*pair) for pair in pairwise(halves)] or halves
        self._slabs = []  # for each observable, those in which a string of faults can flip it
        for observable in range(observables):
            found = with_matchers(slabs, observable)
            if not found and len(slabs) > 1 and has_flipping_edge(model, observable):
                # In a stability experiment, every such string lasts from the start to the end.
                found = with_matchers([_joined(halves[0], halves[-1])], observable)
            self._slabs.append(found)

    def gaps_db(self, corrections: Corrections, match: MatchSlab) -> NDArray[np.float64]:
        """Returns a row for each shot, with the gap of each observable."""
        gaps = np.tile(self._ceilings, (len(corrections.events), 1))
        for observable, slabs in enumerate(self._slabs):
            for slab, matcher in slabs:
                events, flips = self._explained(slab, corrections)
                found = match(matcher, events, flips[:, observable], self._jobs[slab.jobs[-1]].due)
                gaps[:, observable] = np.minimum(gaps[:, observable], found)
        return gaps

    def _explained(
        self, slab: _Slab, corrections: Corrections
    ) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """Returns the detectors and the observables that the slab's committed faults flip."""
        shots, own, origin = len(corrections.events), self._observables, slab.reach.start
        events = np.zeros((shots, len(slab.reach)), np.uint8)
        start, end = slab.committed.start, slab.committed.stop
        events[:, start - origin : end - origin] = read_bits(corrections.events, start, end)
        flips = np.zeros((shots, own), np.uint8)
        for number in slab.jobs:
            job = self._jobs[number]
            bits = read_bits(corrections.predictions[number], 0, own + len(job.model.effects))
            flips ^= bits[:, :own]
            events[:, job.start - origin + job.model.effects] ^= bits[:, own:]
        return events, flips


def _half_slabs(rounds: ModelledRounds, jobs: WindowJobs) -> Iterator[_Slab]:
    """Yields the runs of jobs of which each two neighbours make a slab."""
    starts, overlap = rounds.starts, _overlap(rounds)
    first_job = start = end = committed = 0
    low, high = rounds.detectors, 0
    for number, job in enumerate(jobs):
        own, spilt = job.model.committed, job.start + job.model.effects
        committed, end = committed + len(own), max(end, job.start + own.stop)
        low, high = int(spilt.min(initial=low)), int(spilt.max(initial=high - 1)) + 1
        # Parallel windows leave a stretch undecided until the job after them.
        is_unbroken = committed == end
        is_long = starts.searchsorted(end) - starts.searchsorted(start) >= overlap
        if (is_unbroken and is_long) or number == len(jobs) - 1:
            reach = range(min(low, start), max(high, end))
            yield _Slab(range(first_job, number + 1), range(start, end), reach)
            first_job, start, low, high = number + 1, end, rounds.detectors, 0


def _joined(first: _Slab, last: _Slab) -> _Slab:
    """Returns the slab that runs from the start of one to the end of another."""
    return _Slab._make(
        range(min(early.start, late.start), max(early.stop, late.stop))
        for early, late in zip(first, last, strict=True)
    )
