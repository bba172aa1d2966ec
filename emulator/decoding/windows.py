"""Cuts a long history into windows of a few rounds, each with an error model of its own.

A sinter decoder gives only observables. So a window's error model has a further observable for each
detector outside the window's commit region that a committed fault can flip. What the decoder
predicts for those is applied to the detection events before a later window reads them.
"""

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
from emulator.decoding.faults import Fault, FaultModel, Symptom, closed_sets
from emulator.decoding.models import NoModelError, PlayedPart
from emulator.decoding.plan import HERALD_TAG, Window

_KEPT_WINDOWS = 4096  # uneven waits put windows over the same pieces in many ways
_LAST_RESORT = 1e-100  # the chance of a fault that is to be used only if nothing else will do


class Region(NamedTuple):
    """What one job reads and commits, in rounds or in detectors. Ends are exclusive."""

    start: int
    commit_start: int
    commit_end: int
    end: int
    # Whether the faults that reach past each side are still undecided, and so may explain events.
    open_start: bool = False
    open_end: bool = True


@dataclass(frozen=True, eq=False)
class WindowModel:
    """The error model of all windows of one shape. It has the coordinates of the first of them."""

    dem: stim.DetectorErrorModel
    effects: NDArray[np.int64]  # the detectors behind its further observables, from its first
    key: Hashable  # equal for windows that one compiled decoder can serve
    order: NDArray[np.int64] | None = None  # as `DeclaredModel.order`, if the model is one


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
        self.models += [job.model] * (place == len(self.models))
        self._numbers.extend((job.start, job.end, place, -1 if job.due is None else job.due))

    def __len__(self) -> int:
        return len(self._numbers) // 4

    def __iter__(self) -> Iterator[WindowJob]:
        for start, end, place, due in zip(*[iter(self._numbers)] * 4, strict=True):
            yield WindowJob(start, end, self.models[place], None if due < 0 else due)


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
    """Makes the jobs of any part. With no `window`, a part is one job.

    With `uses_heralds`, a window also reads the heralds of the round before it.
    """

    def __init__(self, window: Window | None, uses_heralds: bool = False) -> None:
        self._uses_heralds = uses_heralds
        self._window, self._models = window, Cache[WindowModel](_KEPT_WINDOWS)
        self._distinct = WeakValueDictionary[Hashable, WindowModel]()

    def jobs(self, part: PlayedPart) -> "WindowJobs":
        window, model, jobs = self._window, part.model, WindowJobs()
        starts, count = part.round_starts, len(part.round_starts) - 1
        if not window or count <= window.commit + window.buffer:
            dem, order = part.as_declared() if part.as_declared else (model.dem, None)
            whole = WindowModel(dem, np.empty(0, np.int64), _WholeKey(dem), order)
            jobs.append(WindowJob(0, part.detectors, whole, None))
            return jobs
        observables = model.dem.num_observables
        for rounds, due in regions(window, count):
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
        made = _window_model(model, start, region, is_parallel)
        return self._distinct.setdefault((made.key, made.effects.tobytes()), made)


def _check_reach(window: Window, region: Region, affected: NDArray[np.int64]) -> None:
    """A committed fault may spill into the gaps on either side, and no further."""
    lowest, end = region.commit_start - window.commit, region.commit_end + window.commit
    if ((affected < lowest) | (affected >= end)).any():
        raise NoModelError(
            "one of its faults spans more rounds than parallel windows commit; raise the first "
            "number of --window"
        )


def _window_model(model: FaultModel, start: int, region: Region, is_parallel: bool) -> WindowModel:
    """`region` counts from the detector `start`. Before its own start, only heralds are read."""
    effects, faults, cut_off = dict[int, int](), list[Fault](), list[Symptom]()
    observables = model.dem.num_observables
    tags = model.detector_tags(start, start + region.end).items()
    heralds = {number - start for number, tag in tags if tag == HERALD_TAG}

    def as_seen(symptom: Symptom, shift: int) -> Symptom | None:
        detectors = tuple([each + shift for each in symptom.detectors])
        low, high = min(detectors, default=-1), max(detectors, default=-1)
        if low == high and low in heralds:
            return Symptom(detectors, ())
        if region.commit_start <= low and high < region.commit_end:
            return Symptom(detectors, symptom.observables)
        if not (seen := tuple([each for each in detectors if region.start <= each < region.end])):
            return None
        if (low < region.start and not region.open_start) or (
            high >= region.end and not region.open_end
        ):
            cut_off.append(Symptom(seen, symptom.observables))
            return None
        spilt = [each for each in detectors if not region.commit_start <= each < region.commit_end]
        if len(spilt) == len(detectors):
            return Symptom(seen, ())
        further = (observables + effects.setdefault(each, len(effects)) for each in spilt)
        return Symptom(seen, (*symptom.observables, *further))

    for fault, shift in model.touching(start, start + region.end):
        if kept := [seen for each in fault.symptoms if (seen := as_seen(each, shift))]:
            faults.append(Fault(fault.chance, fault.tag, tuple(kept)))
    if is_parallel and cut_off:
        # Two windows that did not see each other's decisions can leave an odd count of events in
        # the gap between them. In a code with no boundary, one must then leave by the seam.
        sets = closed_sets(
            (each.detectors for fault in faults for each in fault.symptoms), region.end
        )
        stuck = (each for each in dict.fromkeys(cut_off) if sets[each.detectors[0]] >= 0)
        faults += [Fault(_LAST_RESORT, "", (each,)) for each in stuck]
    text = "\n".join(
        [*map(Fault.text, faults), f"logical_observable L{observables + len(effects) - 1}"]
    )
    declared = stim.DetectorErrorModel(
        "\n".join(model.declarations(start, start + region.end, start))
    )
    key = text, tuple(each.tag for each in declared), region.end
    return WindowModel(
        stim.DetectorErrorModel(text) + declared, np.array([*effects], np.int64), key
    )
