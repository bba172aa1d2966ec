"""Cuts a long history into windows of a few rounds, each of which is one job for a decoder."""

from array import array
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.common.caches import Cache
from emulator.decoding.faults import FaultModel
from emulator.decoding.models import NoModelError, PlayedPart
from emulator.decoding.plan import HERALDED_DECODER, Window
from emulator.decoding.window_models import (
    DecoderModel,
    Region,
    WindowModel,
    window_model,
)

_KEPT_WINDOWS = 4096  # uneven waits put windows over the same pieces in many ways
_USUAL_SPAN = 2  # in rounds, of a misread result where ancillas are not reset


@dataclass(frozen=True)
class _WholeKey:
    """Parts that differ only in the gates of other patches have equal models."""

    dem: stim.DetectorErrorModel

    def __hash__(self) -> int:
        return hash((len(self.dem), self.dem.num_detectors, self.dem.num_errors))


class WindowJob(NamedTuple):
    """One call to a decoder, on the detectors from `start` up to `end`."""

    start: int
    end: int
    model: WindowModel
    due: int | None  # the round whose arrival starts it, or None if only the request does


class WindowJobs:
    """A part's jobs, in order. A long shot has many, so they are kept as numbers."""

    def __init__(self) -> None:
        self.models: list[WindowModel] = []  # each distinct one
        self._places: dict[WindowModel, int] = {}
        self._numbers = array("q")  # four for each job

    def append(self, job: WindowJob) -> None:
        place = self._places.setdefault(job.model, len(self.models))
        if place == len(self.models):
            self.models.append(job.model)
        self._numbers.extend((job.start, job.end, place, -1 if job.due is None else job.due))

    def __len__(self) -> int:
        return len(self._numbers) // 4

    def __getitem__(self, number: int) -> WindowJob:
        start, end, place, due = self._numbers[4 * number : 4 * number + 4]
        return WindowJob(start, end, self.models[place], None if due < 0 else due)

    def __iter__(self) -> Iterator[WindowJob]:
        return map(self.__getitem__, range(len(self)))


def regions(window: Window, rounds: int) -> Iterator[tuple[Region, int | None]]:
    """Yields each region in rounds, after those that it depends on, and the round that starts it.

    Parallel windows follow Skoric et al., arXiv:2209.08552: every other commit region is decoded
    with a buffer on both sides, and each gap between two of them afterwards, with none.
    """
    commit, buffer, done = window.commit, window.buffer, 0
    for start in range(0, rounds - commit - buffer, commit * (1 + window.parallel)):
        first, end = max(start - buffer, 0) if window.parallel else start, start + commit + buffer
        yield Region(first, start, start + commit, end, window.parallel), end - 1
        if done < start:
            yield Region(done, done, start, start, open_end=False), end - 1
        done = start + commit
    yield Region(done, done, rounds, rounds), None


class Windows:
    """Makes the jobs of any part, for the decoder of that name."""

    def __init__(self, decoder: str) -> None:
        # A window then also reads the heralds of the round before it.
        self._uses_heralds = decoder == HERALDED_DECODER
        self._decoder = decoder
        self._models = Cache[WindowModel](_KEPT_WINDOWS)
        self._distinct = WeakValueDictionary[Hashable, WindowModel]()

    def jobs(self, part: PlayedPart, window: Window | None) -> WindowJobs:
        """Returns a part's jobs. With no `window`, the part is one job."""
        model, jobs = part.model, WindowJobs()
        starts, count = part.round_starts, len(part.round_starts) - 1
        if not window or count <= window.commit + window.buffer:
            dem, order = part.as_declared() if part.as_declared else (model.dem, None)
            slices = (DecoderModel(dem, dem.num_observables, _WholeKey(dem)),)
            whole = WindowModel(slices, range(part.detectors), np.empty(0, np.int64), order)
            jobs.append(WindowJob(0, part.detectors, whole, None))
            return jobs
        observables = model.dem.num_observables
        for rounds, due in regions(window, count):
            if _has_long_fault(part, rounds):
                rounds = _lengthened(part, rounds)
                due = rounds.end - 1
            start, first, last, end = map(starts.item, rounds[:4])
            if first == last:
                continue
            earliest = starts.item(max(rounds.start - self._uses_heralds, 0))
            own_start, first, last = start - earliest, first - earliest, last - earliest
            region = Region(own_start, first, last, end - earliest, *rounds[4:])
            start = earliest
            make = partial(self._make, model, start, region, window.parallel)
            own = self._models.get((region, model.near(start, end), observables), make)
            if window.parallel:
                _check_reach(window, rounds, starts.searchsorted(start + own.effects, "right") - 1)
            jobs.append(WindowJob(start, end, own, due))
        return jobs

    def _make(
        self, model: FaultModel, start: int, region: Region, is_parallel: bool
    ) -> WindowModel:
        """Windows over different pieces often come out equal, and are then kept once."""
        made = window_model(model, start, region, is_parallel, self._decoder)
        keys = tuple(piece.key for piece in made.slices)
        return self._distinct.setdefault((keys, made.committed, made.effects.tobytes()), made)


def _has_long_fault(part: PlayedPart, region: Region) -> bool:
    """Returns whether a fault of the window outlasts its buffer, or spans more than is usual."""
    starts, longest = part.round_starts, min(region.end - region.commit_end, _USUAL_SPAN)
    if not longest:
        return False
    after_commit = starts.item(region.commit_end + longest) - starts.item(region.commit_end)
    if part.model.longest_span <= after_commit:
        return False
    spans = part.model.spans(starts.item(region.commit_start), starts.item(region.end))
    firsts, lasts = starts.searchsorted(spans, "right")
    return bool((lasts - firsts > longest).any())


def _lengthened(part: PlayedPart, region: Region) -> Region:
    """Returns the region with a buffer that is long enough for its faults.

    Where faults span one round, a buffer of B rounds holds any chain of B faults that starts in
    the commit region. The longer buffer holds any such chain of the window's own faults.
    """
    starts, start, end = part.round_starts, region.commit_start, region.commit_end
    for _ in range(region.end - region.commit_end):
        reached = part.model.spans(starts.item(start), starts.item(end)).max(initial=0)
        start, end = end, max(int(starts.searchsorted(reached, "right")), end + 1)
        end = min(end, len(starts) - 1)
    return region._replace(end=end)


def _check_reach(window: Window, region: Region, affected: NDArray[np.int64]) -> None:
    """A committed fault may spill into the gaps on either side, and no further."""
    lowest, end = region.commit_start - window.commit, region.commit_end + window.commit
    if ((affected < lowest) | (affected >= end)).any():
        raise NoModelError(
            "one of its faults spans more rounds than parallel windows commit; raise the first "
            "number of --window"
        )
