"""Decodes the jobs of a program of tasks, each by itself, with any of sinter's decoders."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import pack_bits, read_bits
from emulator.common.caches import Cache
from emulator.decoding.compiled import CompiledDecoder
from emulator.decoding.faults import FaultModel
from emulator.decoding.gap_matcher import GapMatcher, undetected_gaps_db
from emulator.decoding.plan import DEFAULT_DECODER, needs_graph
from emulator.decoding.tasks.graph_matching import JobMatching, can_match_on_graph
from emulator.decoding.tasks.job_model import (
    OPEN,
    SUPPLIED,
    Inflow,
    JobModel,
    JobShape,
    ReadingShape,
)
from emulator.decoding.tasks.plan import (
    FINAL,
    Bits,
    Boundary,
    DecodingJob,
    JobInputs,
    Reading,
    SliceKind,
    Solution,
    TaskPlan,
)
from emulator.decoding.tasks.slice_faults import slice_faults
from emulator.decoding.watchdog import allow, unwatched
from emulator.decoding.window_models import most_observables

_KEPT_MODELS = 1024


class ModelDecoder(Protocol):
    """Decodes detection events by a job's model. A sinter decoder is one, and so is a board."""

    def decode(self, model: JobModel, events: Bits, with_gaps: bool) -> Solution:
        """Returns the outputs that the likeliest faults flip."""


class _Prepared(NamedTuple):
    """Holds a model as a sinter decoder has compiled it."""

    calls: list[tuple[CompiledDecoder | JobMatching, list[int]]]  # each gives those outputs
    matcher: Callable[[int], GapMatcher]  # of the gaps of one of the first call's observables
    undetected: NDArray[np.float64]  # for gaps: the chance that each output flips with no event


class SinterJobs:
    """Acts as a `ModelDecoder`, and keeps a sinter decoder compiled for each model."""

    def __init__(self, name: str, decoder: sinter.Decoder | None) -> None:
        """With no `decoder`, it predicts no flip."""
        self._name, self._decoder, self._prepared = name, decoder, Cache[_Prepared](_KEPT_MODELS)

    def decode(self, model: JobModel, events: Bits, with_gaps: bool) -> Solution:
        prepare = partial(self._prepare, model, with_gaps)
        calls, matcher, undetected = self._prepared.get(model, prepare)
        outputs = np.zeros((len(events), model.outputs), np.uint8)
        discarded, unexplained = np.zeros((2, len(events)), bool)
        packed = pack_bits(events)
        for compiled, columns in calls:
            decoded = compiled.decode(packed)
            outputs[:, columns] = read_bits(decoded.flips, 0, len(columns))
            discarded |= decoded.discarded
            unexplained |= decoded.unexplained
        if not with_gaps:
            return Solution(outputs, discarded, unexplained)
        gaps, kept = np.tile(undetected_gaps_db(undetected), (len(events), 1)), ~unexplained
        for observable, output in enumerate(calls[0][1] if calls and kept.any() else ()):
            if not matcher(observable).is_certain:
                allow(0)
                found = matcher(observable).gaps_db(packed[kept], outputs[kept, output])
                gaps[kept, output] = np.minimum(gaps[kept, output], found)
        return Solution(outputs, discarded, unexplained, gaps_db=gaps)

    def _prepare(self, model: JobModel, with_gaps: bool) -> _Prepared:
        name, models = self._name, list[tuple[stim.DetectorErrorModel, list[int]]]()
        calls: list[tuple[CompiledDecoder | JobMatching, list[int]]] = []
        with unwatched():
            if name == DEFAULT_DECODER and can_match_on_graph(model, with_gaps):
                if model.graph.effects.nnz:
                    calls.append((matching := JobMatching(model.graph), matching.outputs))
            elif self._decoder is not None:
                models += model.error_models(needs_graph(name), most_observables(name))
            undetected = model.undetected() if with_gaps else np.zeros(0)
        model.forget_faults()

        @unwatched()
        def matcher(observable: int) -> GapMatcher:
            return GapMatcher(FaultModel(models[0][0]), observable, 0, model.detectors)

        calls += ((CompiledDecoder(name, self._decoder, dem), outputs) for dem, outputs in models)
        return _Prepared(calls, cache(matcher), undetected)


class JobSolver:
    """Keeps the model of each shape of job, for all batches."""

    def __init__(self, plan: TaskPlan) -> None:
        self._plan, self._models = plan, Cache[JobModel](_KEPT_MODELS)
        self._faults = cache(lambda kind: slice_faults(plan.slices[kind[0]], kind[1]))

    def solve(
        self, job: DecodingJob, inputs: JobInputs, decoder: ModelDecoder, with_gaps: bool = False
    ) -> Solution:
        """Returns the boundary that a window commits, or the flips of a request's observables."""
        supplied: list[Boundary] = []
        shape = self._shape(job, inputs.kinds, supplied)
        with unwatched():
            model = self._models.get(
                shape, partial(JobModel, shape, self._faults, self._plan.wirings)
            )
        carried = np.zeros((len(inputs.events), model.detectors + model.outputs), np.uint8)
        if supplied:
            bits = np.hstack([inputs.boundaries[name] for name in supplied])
            carried[:, model.reached] = bits @ model.carried & 1
        events = inputs.events ^ carried[:, : model.detectors]
        events[:, model.unread] = 0
        solution = decoder.decode(model, events, with_gaps)
        solution.outputs[:] ^= carried[:, model.detectors :]
        read = {reading.task for reading in job.readings}
        for boundary in (name for name in job.needs if name.task not in read):
            for variable, output in self._sums(job, boundary.task):
                solution.outputs[:, output] ^= inputs.boundaries[boundary][:, variable]
        return solution

    def _sums(self, job: DecodingJob, task: int) -> tuple[tuple[int, int], ...]:
        """Returns each variable of a task that a request reads, with the output that it adds to."""
        if job.request is None:
            return ()
        model, asked = self._plan.tasks[task], self._plan.requests[job.request].observables
        return tuple(
            (model.layout.of_sum(number), asked.index(observable))
            for number, observable in enumerate(model.observables)
            if observable in asked
        )

    def _shape(
        self, job: DecodingJob, kinds: Sequence[tuple[SliceKind, ...]], supplied: list[Boundary]
    ) -> JobShape:
        """Adds the boundaries that the model takes to `supplied`, in its order."""
        tasks, shapes = self._plan.tasks, []
        for reading, reading_kinds in zip(job.readings, kinds, strict=True):
            committed = None
            if job.commits and job.commits.task == reading.task:
                committed = min(job.commits.slices, reading.end) - reading.first
            inflows = tuple(self._inflows(job, reading, supplied))
            width, sums = tasks[reading.task].layout.width, self._sums(job, reading.task)
            shapes.append(ReadingShape(reading_kinds, width, inflows, committed, sums))
        if job.commits:
            return JobShape(tuple(shapes), tasks[job.commits.task].layout.width)
        return JobShape(tuple(shapes), len(self._plan.requests[job.request or 0].observables))

    def _inflows(
        self, job: DecodingJob, reading: Reading, supplied: list[Boundary]
    ) -> list[Inflow]:
        tasks, inflows = self._plan.tasks, []
        if reading.first:
            if reading.is_closed:
                supplied.append(Boundary(reading.task, reading.first))
            source = SUPPLIED if reading.is_closed else OPEN
            return [Inflow(source, tasks[reading.task].layout.width, None)]
        places = {other.task: n for n, other in enumerate(job.readings) if other.is_to_end}
        for task, wiring in tasks[reading.task].inputs:
            source = places.get(task, OPEN)
            if source == OPEN and Boundary(task, FINAL) in job.needs:
                source = SUPPLIED
                supplied.append(Boundary(task, FINAL))
            inflows.append(Inflow(source, tasks[task].layout.width, wiring))
        return inflows
