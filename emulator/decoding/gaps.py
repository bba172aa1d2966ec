"""Finds the gaps of a history of any length, a few windows at a time.

The best explanation with the other verdict differs from the decoder's by a string of faults, which
seldom lasts many rounds. So the committed windows are put together into overlapping *slabs*. Within
each, the correction that the slab's windows chose is replaced by the best one with the other
verdict, and the cheapest such replacement is the gap. A short history is one slab.
"""

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import Packed, flip_bits, pack_bits, read_bits, slice_bits
from emulator.common.caches import Cache
from emulator.decoding.gap_matcher import GapMatcher, has_flipping_edge
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.plan import Window
from emulator.decoding.watchdog import unwatched
from emulator.decoding.windows import WindowJobs

# In place of a gap, where edges flip the observable, but no slab holds a whole string of them.
NO_SLAB = sys.float_info.max

_FEWEST_ROUNDS = 12  # by which two slabs overlap

# Calls a matcher with a slab's events and flips. It also gets the `due` of the slab's last job.
MatchSlab: TypeAlias = Callable[
    [GapMatcher, Packed, NDArray[np.uint8], int | None], NDArray[np.float64]
]


class Corrections(NamedTuple):
    """Holds what jobs have committed, with a row for each shot."""

    events: Packed  # in each commit region, the events that its job explained
    predictions: list[Packed]  # of each job: the circuit's observables, and then the further ones
    # What the run of jobs before these rounds' own has flipped: its observables, then detectors.
    earlier_run: Packed

    def only(self, rows: NDArray[np.bool_]) -> "Corrections":
        """Returns the corrections of some shots."""
        predictions = [bits[rows] for bits in self.predictions]
        return Corrections(self.events[rows], predictions, self.earlier_run[rows])


class _Slab(NamedTuple):
    """Groups jobs whose commit regions adjoin."""

    jobs: range
    committed: range  # the detectors of their commit regions
    reach: range  # those, and the detectors into which their faults spill
    has_earlier_run: bool = False


def window_for_gaps(rounds: ModelledRounds) -> Window:
    """Returns the windows in which gaps are found, if the run has none of its own."""
    return Window(slab_overlap(rounds), slab_overlap(rounds))


def slab_overlap(rounds: ModelledRounds) -> int:
    """Returns the rounds that two slabs share: about twice the distance of a surface code."""
    widest = int(np.diff(rounds.starts).max(initial=0))
    return max(2 * math.isqrt(widest), _FEWEST_ROUNDS)


class GapFinder:
    """Gives the gaps of `observables`, from the corrections that `jobs` have committed.

    Each two runs of jobs in a row make a slab. Slabs of one shape share their matcher, which is
    kept in `matchers`. `is_whole` says that the rounds are all of their part.
    """

    def __init__(
        self,
        rounds: ModelledRounds,
        jobs: WindowJobs,
        observables: int,
        matchers: Cache[GapMatcher],
        is_whole: bool = True,
    ) -> None:
        self._rounds, self._jobs, self._observables = rounds, jobs, observables
        self._matchers, self._runs = matchers, [*_runs(rounds, jobs)]
        slabs = [_joined(*pair) for pair in pairwise(self._runs)]
        if not slabs and rounds.committed is None:
            slabs = self._runs
        self._ceilings: list[float] = []
        self._slabs = []  # for each observable, those in which a string of faults can flip it
        for observable in range(observables):
            found = [slab for slab in slabs if not self._matcher(slab, observable).is_certain]
            may_flip = not found and has_flipping_edge(rounds.model, observable)
            self._ceilings.append(NO_SLAB if may_flip and not is_whole else math.inf)
            if may_flip and is_whole and len(slabs) > 1:
                # In a stability experiment, every such string lasts from the start to the end.
                whole = _joined(self._runs[0], self._runs[-1])
                found = [] if self._matcher(whole, observable).is_certain else [whole]
            self._slabs.append(found)

    def gaps_db(self, corrections: Corrections, match: MatchSlab) -> NDArray[np.float64]:
        """Returns each shot's gap for each observable."""
        gaps = np.tile(self._ceilings, (len(corrections.events), 1))
        for observable, slabs in enumerate(self._slabs):
            for slab in slabs:
                events, flips = self._explained(slab, corrections)
                due = self._jobs[slab.jobs[-1]].due if slab.jobs else None
                found = match(self._matcher(slab, observable), events, flips[:, observable], due)
                gaps[:, observable] = np.minimum(gaps[:, observable], found)
        return gaps

    def latest_run(self, corrections: Corrections) -> Packed:
        """Returns what is `Corrections.earlier_run` for the rounds that the jobs leave."""
        if not self._jobs.run_ends:
            return corrections.earlier_run
        left = range(self._rounds.detectors - self._jobs.left.detectors, self._rounds.detectors)
        events, flips = self._explained(self._runs[-1]._replace(reach=left), corrections)
        return pack_bits(np.hstack([flips, read_bits(events, 0, len(left))]))

    def _matcher(self, slab: _Slab, observable: int) -> GapMatcher:
        model, start, end = self._rounds.model, slab.reach.start, slab.reach.stop
        with unwatched():
            make = partial(GapMatcher, model, observable, start, end)
            return self._matchers.get((model.near(start, end), end - start, observable), make)

    def _explained(self, slab: _Slab, corrections: Corrections) -> tuple[Packed, NDArray[np.uint8]]:
        """Returns the detectors and the observables that the slab's committed faults flip."""
        shots, observables, origin = len(corrections.events), self._observables, slab.reach.start
        is_committed = np.isin(slab.reach, slab.committed)
        events = slice_bits(corrections.events, origin, origin + len(slab.reach))
        events &= pack_bits(is_committed[None])
        flips = np.zeros((shots, observables), np.uint8)
        if slab.has_earlier_run:
            bits = np.unpackbits(
                corrections.earlier_run, 1, observables + len(slab.reach), "little"
            )
            flips ^= bits[:, :observables]
            events ^= pack_bits(bits[:, observables:])
        for number in slab.jobs:
            job = self._jobs[number]
            bits = read_bits(
                corrections.predictions[number], 0, observables + len(job.model.effects)
            )
            flips ^= bits[:, :observables]
            flip_bits(events, job.start - origin + job.model.effects, bits[:, observables:])
        return events, flips


def _runs(rounds: ModelledRounds, jobs: WindowJobs) -> Iterator[_Slab]:
    """Yields each run of jobs, after any run that was committed before these rounds' own jobs."""
    start = rounds.starts.item(rounds.committed or 0)
    if rounds.committed is not None:
        reached = int(rounds.model.fault_extents(0, start).max(initial=start - 1)) + 1
        yield _Slab(range(0), range(start, start), range(max(reached, start)), has_earlier_run=True)
    for first_job, end_job in pairwise([0, *jobs.run_ends]):
        low = high = end = start
        for job in map(jobs.__getitem__, range(first_job, end_job)):
            spilt, end = (
                job.start + job.model.effects,
                max(end, job.start + job.model.committed.stop),
            )
            low, high = int(spilt.min(initial=low)), int(spilt.max(initial=high - 1)) + 1
        yield _Slab(range(first_job, end_job), range(start, end), range(low, max(high, end)))
        start = end


def _joined(first: _Slab, last: _Slab) -> _Slab:
    """Returns the slab that runs from the start of one to the end of another."""

    def spanning(early: range, late: range) -> range:
        return range(min(early.start, late.start), max(early.stop, late.stop))

    return _Slab(
        spanning(first.jobs, last.jobs),
        spanning(first.committed, last.committed),
        spanning(first.reach, last.reach),
        first.has_earlier_run,
    )
