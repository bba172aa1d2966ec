"""Cuts a long history into windows of a few rounds, each of which is one job for a decoder."""

from array import array
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Final, Literal, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.common.caches import Cache
from emulator.decoding.faults import FaultModel, NoModelError
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.models import DeclaredModel
from emulator.decoding.plan import DEFAULT_DECODER, HERALDED_DECODER, Window, needs_graph
from emulator.decoding.regions import Region, old_round_regions, window_regions
from emulator.decoding.window_models import NOT_A_GRAPH, ModelSlice, WindowModel, window_model

OLD_ROUNDS: Final = "old rounds"
# How a history is cut: in the user's windows, in those that commit just its old rounds, or not.
Windowing: TypeAlias = Window | Literal["old rounds"] | None

_DueRegion: TypeAlias = tuple[Region, int | None]  # with any round that starts its job

_TOO_LONG = (
    "one of its faults spans more rounds than parallel windows commit; raise the first number of "
    "--window"
)
_KEPT_WINDOWS = 1024  # uneven waits put windows over the same pieces in many ways


@dataclass(frozen=True)
class _WholeKey:
    """Makes a detector error model hashable, so that equal models share a compiled decoder."""

    dem: stim.DetectorErrorModel

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((len(self.dem), self.dem.num_detectors, self.dem.num_errors))


class WindowJob(NamedTuple):
    """Describes one call to a decoder, on the detectors from `start` up to `end`."""

    start: int
    end: int
    model: WindowModel
    due: int | None  # the detector whose round starts it, or None if only the request does


class WindowJobs:
    """Lists the jobs of some rounds, in order. They are kept as numbers, as there are many.

    Attributes:
        models: Each distinct model of a job.
        left: The rounds that later jobs must still read.
        run_ends: The number of the job after each run, if the jobs come in runs.
    """

    def __init__(self, left: ModelledRounds) -> None:
        self.left, self.run_ends = left, list[int]()
        self.models: list[WindowModel] = []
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

    def models_of(self, numbers: range) -> tuple[list[WindowModel], NDArray[np.intp]]:
        """Returns the distinct models of some jobs, and each job's place among them."""
        places = np.array(self._numbers[4 * numbers.start + 2 : 4 * numbers.stop : 4])
        distinct, kinds = np.unique(places, return_inverse=True)
        return [self.models[place] for place in distinct], kinds

    def series(self) -> Iterator[range]:
        """Yields the jobs' numbers, cut wherever their width or the step between them changes."""
        starts, ends, _, _ = np.array(self._numbers).reshape(-1, 4).T
        steps = np.diff(starts)
        is_cut = (np.diff(ends) != steps) | (steps <= 0)
        is_cut[1:] |= steps[1:] != steps[:-1]
        cuts = (np.flatnonzero(is_cut) + 1).tolist()
        return map(range, [0, *cuts], [*cuts, len(self)])


class Windows:
    """Makes the jobs of any rounds, for the decoder of that name. Raises NoModelError."""

    def __init__(self, decoder: str) -> None:
        # A window then also reads the heralds of the round before it.
        self._earlier_rounds = int(decoder == HERALDED_DECODER)
        self._decoder = decoder
        self._models = Cache[WindowModel](_KEPT_WINDOWS)
        self._distinct = WeakValueDictionary[Hashable, WindowModel]()

    def jobs(
        self,
        rounds: ModelledRounds,
        windowing: Windowing,
        is_last: bool = True,
        as_declared: Callable[[], DeclaredModel] | None = None,
        shortest_run: int = 0,
    ) -> WindowJobs:
        """Returns the jobs, which leave some rounds undecided unless a request follows them.

        With `shortest_run`, jobs come in runs that commit at least so many rounds each, and the
        rounds that are left begin with those of the latest run.
        """
        parallel = windowing if isinstance(windowing, Window) and windowing.parallel else None
        jobs, regions = WindowJobs(rounds), _regions(rounds, windowing, is_last)
        latest_run = None
        for run, committed in _runs(regions, rounds, shortest_run, is_last):
            latest_run = committed
            for region, due in run:
                if rounds.committed is None and (region.start, region.commit_end) == (
                    0,
                    rounds.count,
                ):
                    jobs.append(self._whole_job(rounds, as_declared))
                elif job := self._window_job(rounds, region, due, parallel):
                    jobs.append(job)
            if shortest_run:
                jobs.run_ends.append(len(jobs))
        if latest_run is not None and not is_last:
            first = latest_run.stop - self._earlier_rounds
            if parallel:
                first -= max(parallel.buffer - parallel.commit, 0)
            if shortest_run:
                first = min(first, latest_run.start)
            jobs.left = rounds.from_round(max(first, 0), latest_run.stop)
        return jobs

    def _whole_job(
        self, rounds: ModelledRounds, as_declared: Callable[[], DeclaredModel] | None
    ) -> WindowJob:
        model, every = rounds.model, range(rounds.detectors)
        if needs_graph(self._decoder) and not rounds.is_split:
            raise NoModelError(NOT_A_GRAPH)
        if rounds.is_joined and self._decoder == DEFAULT_DECODER:
            dem, order = model.graph.dem, None
        else:
            dem, order = as_declared() if as_declared else (model.dem, None)
        slices = (ModelSlice(dem, dem.num_observables, _WholeKey(dem)),)
        return WindowJob(
            0, len(every), WindowModel(slices, every, np.empty(0, np.int64), order), None
        )

    def _window_job(
        self, rounds: ModelledRounds, region: Region, due: int | None, parallel: Window | None
    ) -> WindowJob | None:
        """Returns None for a window that has no detector to commit."""
        starts = rounds.starts
        start = starts.item(max(region.start - self._earlier_rounds, 0))
        first, commit_start, commit_end, end = (starts.item(n) - start for n in region[:4])
        if parallel and region.open_start:
            _check_no_edge_jumps(rounds.model, start + commit_start, start + commit_end)
        if commit_start == commit_end:
            return None
        in_detectors = Region(first, commit_start, commit_end, end, *region[4:])
        model = self._window_model(rounds.model, start, in_detectors, bool(parallel))
        if parallel:
            _check_reach(parallel, region, starts.searchsorted(start + model.effects, "right") - 1)
        return WindowJob(
            start, start + end, model, None if due is None else starts.item(due + 1) - 1
        )

    def _window_model(
        self, model: FaultModel, start: int, region: Region, is_parallel: bool
    ) -> WindowModel:
        if self._decoder == DEFAULT_DECODER:
            model = model.graph
        key = region, model.near(start, start + region.end), model.observables
        return self._models.get(key, partial(self._make, model, start, region, is_parallel))

    def _make(
        self, model: FaultModel, start: int, region: Region, is_parallel: bool
    ) -> WindowModel:
        """Makes a window's model. Those over different pieces are kept once if they are equal."""
        made = window_model(model, start, region, is_parallel, self._decoder)
        keys = tuple(piece.key for piece in made.slices)
        return self._distinct.setdefault(
            (keys, made.committed, made.effects.tobytes(), made.is_two_sided), made
        )


def _regions(rounds: ModelledRounds, windowing: Windowing, is_last: bool) -> Iterator[_DueRegion]:
    if windowing == OLD_ROUNDS:
        yield from old_round_regions(rounds, is_last)
    elif windowing:
        yield from window_regions(rounds, windowing, is_last)
    elif is_last:
        yield Region(0, 0, rounds.count, rounds.count), None


def _runs(
    regions: Iterator[_DueRegion], rounds: ModelledRounds, shortest: int, is_last: bool
) -> Iterator[tuple[list[_DueRegion], range]]:
    """Yields regions in runs that leave no round undecided between them, with the rounds of each.

    A run that is too short waits for later rounds, if any can come.
    """
    run: list[_DueRegion] = []
    start = end = committed = rounds.committed or 0
    for region, due in regions:
        run.append((region, due))
        committed += region.commit_end - region.commit_start
        end = max(end, region.commit_end)
        if committed == end and end - start >= shortest:
            yield run, range(start, end)
            run, start = [], end
    if run and is_last:
        yield run, range(start, end)


def _check_reach(window: Window, region: Region, affected: NDArray[np.int64]) -> None:
    """Checks that a committed fault spills no further than the regions on either side."""
    lowest, end = region.commit_start - window.commit, region.commit_end + window.commit
    if ((affected < lowest) | (affected >= end)).any():
        raise NoModelError(_TOO_LONG)


def _check_no_edge_jumps(model: FaultModel, start: int, end: int) -> None:
    """Checks that no edge jumps over a two-sided window, as no job would commit it."""
    if model.longest_extent > end - start:
        (_, lasts), _ = model.edges(end - model.longest_extent, start)
        if (lasts >= end).any():
            raise NoModelError(_TOO_LONG)
