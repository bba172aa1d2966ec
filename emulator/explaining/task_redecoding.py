"""Solves the jobs of a program of tasks again, and joins their edges into corrections.

Each decoder node is given the messages that it got in the shot, which shows its jobs. A window
commits edges only up to its boundary, so their later effects are followed through the slices.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, reduce
from itertools import accumulate, groupby
from operator import xor
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec.structs import replace

from emulator.decoding.corrections import ShotEdge
from emulator.decoding.tasks.plan import (
    FINAL,
    Bits,
    Boundary,
    DecodingJob,
    JobInputs,
    SliceKind,
    Solution,
    TaskPlan,
)
from emulator.decoding.tasks.slice_faults import slice_faults
from emulator.decoding.tasks.solver import JobSolver
from emulator.explaining.job_edges import EdgeKeeper
from emulator.explaining.redecoding import Correction, ShotDecoding, tiers_of
from emulator.explaining.traced import TracedShot
from emulator.instruments.tasks.node import DecoderNode
from emulator.programs.job import Job

# Detectors by their indices in the shot, and each observable k as ~k.
_Effect: TypeAlias = frozenset[int]
_NO_EFFECT: _Effect = frozenset()


class TaskDecoders:
    """Holds the error models and the matchers that the shots of a program of tasks share."""

    def __init__(self, job: Job) -> None:
        self.nodes = {name: node.node for name, node in job.decoders.items() if node.node}
        plan = next(iter(self.nodes.values())).plan
        self.plan = plan = replace(plan, requests=[*plan.requests])
        self.solver = JobSolver(plan)
        self.tiers = [EdgeKeeper(tier.decoder) for tier in tiers_of(job)]
        self.faults = cache(lambda kind: slice_faults(plan.slices[kind[0]], kind[1]))
        self.widened = cache(self._widened)

    def decoding(self, shot: TracedShot) -> ShotDecoding:
        return _TaskDecoding(self, shot)

    def _widened(self, number: int, others: tuple[int, ...]) -> int:
        """Returns the number of a request like that one, which asks for `others` too."""
        requests = self.plan.requests
        observables = (*dict.fromkeys([*requests[number].observables, *others]),)
        if observables == requests[number].observables:
            return number
        requests.append(replace(requests[number], observables=observables))
        return len(requests) - 1


class _JobRecorder:
    """Takes the place of a node's decoders, and only keeps the jobs."""

    def __init__(self, plan: TaskPlan) -> None:
        self._plan, self.inputs = plan, dict[DecodingJob, JobInputs]()

    def solve(self, job: DecodingJob, inputs: JobInputs, is_strong: bool) -> Solution:
        self.inputs[job] = inputs
        if job.commits:
            outputs = self._plan.tasks[job.commits.task].layout.width
        else:
            outputs = len(self._plan.requests[job.request or 0].observables)
        return Solution(np.zeros((1, outputs), np.uint8), np.zeros(1, bool), np.zeros(1, bool))


class _SolvedWindow(NamedTuple):
    """Says what a window commits."""

    boundary: Bits
    detectors: range
    edges: list[ShotEdge]


class _TaskDecoding(ShotDecoding):
    """Corrects a request with its job's edges, and those of the windows that it builds on."""

    def __init__(self, decoders: TaskDecoders, shot: TracedShot) -> None:
        self._decoders, self._shot, self._plan = decoders, shot, decoders.plan
        sections = shot.source.played.sections
        self.requests = {
            k: ask.number
            for ask in sections.verdicts.asks
            if sections.logic.holds(ask.guard, shot.true_variables)
            for k in ask.observables
        }
        self._solved: dict[Boundary, _SolvedWindow] = {}
        self._decoded = cache(self._decode)

    def corrections(self, k: int, others: Sequence[int] = ()) -> Iterator[Correction]:
        request, tiers = self.requests[k], self._decoders.tiers
        yield from filter(None, (self._decoded(request, tuple(others), tier) for tier in tiers))

    def group_of(self, k: int) -> object:
        return self.requests[k]

    @cached_property
    def _inputs(self) -> dict[DecodingJob, JobInputs]:
        recorder, batch = _JobRecorder(self._plan), self._shot.finished.batch
        for name, settings in self._decoders.nodes.items():
            node = DecoderNode(name, settings, batch, recorder, False)
            received = (turn for turn in self._shot.captured_turns(name) if turn.to == name)
            for _, turns in groupby(received, lambda turn: turn.number):
                node.step([*turns])
        return recorder.inputs

    @cached_property
    def _jobs(self) -> dict[Boundary | int | None, DecodingJob]:
        """Each window by the boundary that it commits, and each request by its number."""
        return {job.commits or job.request: job for job in self._inputs}

    @cached_property
    def _kinds(self) -> dict[int, list[SliceKind]]:
        """The slices of each task, as far as any job has read them."""
        found = defaultdict[int, dict[int, SliceKind]](dict)
        for job, inputs in self._inputs.items():
            for reading, kinds in zip(job.readings, inputs.kinds, strict=True):
                found[reading.task].update(enumerate(kinds, reading.first))
        return {task: [kinds[n] for n in range(len(kinds))] for task, kinds in found.items()}

    @cached_property
    def _starts(self) -> dict[int, list[int]]:
        """For each task and count of its slices, the index of the next detector in the shot."""
        slices, firsts = self._plan.slices, self._shot.history.task_detectors
        return {
            task: [*accumulate((slices[n].detectors for n, _ in kinds), initial=firsts[task])]
            for task, kinds in self._kinds.items()
        }

    @cached_property
    def _later_effects(self) -> dict[Boundary, list[_Effect]]:
        """What each variable of each committed boundary flips in the rest of the shot."""
        plan, found = self._plan, dict[Boundary, list[_Effect]]()
        at_ends = {task: [_NO_EFFECT] * plan.tasks[task].layout.width for task in self._kinds}
        for task in sorted(self._kinds, reverse=True):
            model, effects, starts = plan.tasks[task], at_ends[task], self._starts[task]
            for number, k in enumerate(model.observables):
                effects[model.layout.of_sum(number)] ^= {~k}
            found[Boundary(task, FINAL)] = effects
            for index, kind in reversed([*enumerate(self._kinds[task])]):
                if (boundary := Boundary(task, index + 1)) in self._jobs:
                    found[boundary] = effects
                outputs = [frozenset([d]) for d in range(starts[index], starts[index + 1])]
                outputs += effects
                effects = [_sum(outputs, flipped) for flipped in self._decoders.faults(kind).inputs]
            for source, wiring in model.inputs:
                for theirs, ours in plan.wirings[wiring] if source in at_ends else ():
                    at_ends[source][theirs] ^= effects[ours]
        return found

    def _detectors_of(self, job: DecodingJob) -> list[int]:
        starts = self._starts
        spans = ((starts[task][first], starts[task][end]) for task, first, end, *_ in job.readings)
        return [detector for span in spans for detector in range(*span)]

    def _solve(self, job: DecodingJob, tier: EdgeKeeper, request: int | None = None) -> Bits:
        kinds, events, _ = self._inputs[job]
        boundaries = {need: self._solved[need].boundary for need in job.needs}
        inputs, job = JobInputs(kinds, events, boundaries), job._replace(request=request)
        with_gaps = self._plan.needs_gaps and not job.commits and tier is self._decoders.tiers[0]
        return self._decoders.solver.solve(job, inputs, tier, with_gaps).outputs

    def _solve_windows(self, needs: Sequence[Boundary]) -> None:
        """Solves the windows that give those boundaries, after all that they need in turn."""
        unsolved, pending, tier = set[Boundary](), [*needs], self._decoders.tiers[0]
        while pending:
            if (boundary := pending.pop()) not in self._solved and boundary not in unsolved:
                unsolved.add(boundary)
                pending += self._jobs[boundary].needs
        for boundary in sorted(unsolved):
            job, starts = self._jobs[boundary], self._starts[boundary.task]
            bits, index_of, edges = self._solve(job, tier), self._detectors_of(job), []
            first, end = _span_of(job, boundary.task)
            committed = range(starts[first], starts[min(end, boundary.slices)])
            for detectors, variables in tier.edges:
                effect = _sum(self._later_effects[boundary], variables)
                if effect := effect ^ {index_of[d] for d in detectors if index_of[d] in committed}:
                    observables = frozenset(~number for number in effect if number < 0)
                    edges.append(ShotEdge(frozenset(n for n in effect if n >= 0), observables))
            self._solved[boundary] = _SolvedWindow(bits, committed, edges)

    def _windows_before(self, job: DecodingJob) -> list[_SolvedWindow]:
        """Returns the windows that have committed what lies before a request's slices."""
        firsts = {reading.task: reading.first for reading in job.readings}
        pending = [need for need in job.needs if firsts.get(need.task, need.slices) == need.slices]
        found = set[Boundary]()
        while pending:
            if (boundary := pending.pop()) not in found:
                found.add(boundary)
                if first := _span_of(self._jobs[boundary], boundary.task)[0]:
                    pending.append(Boundary(boundary.task, first))
                else:
                    sources = self._plan.tasks[boundary.task].inputs
                    pending += (Boundary(source, FINAL) for source, _ in sources)
        return [self._solved[boundary] for boundary in sorted(found)]

    def _decode(self, request: int, others: tuple[int, ...], tier: EdgeKeeper) -> Correction | None:
        job, widened = self._jobs[request], self._decoders.widened(request, others)
        try:
            self._solve_windows(job.needs)
            self._solve(job, tier, widened)
        except ValueError:  # there is no graph, or it cannot explain the events
            return None
        index_of, asked = self._detectors_of(job), self._plan.requests[widened].observables
        edges = [
            ShotEdge(frozenset(index_of[d] for d in ends), frozenset(asked[n] for n in outputs))
            for ends, outputs in tier.edges
        ]
        read = {*index_of} - {index_of[detector] for detector in tier.model.unread}
        for window in self._windows_before(job):
            edges += window.edges
            read.update(window.detectors)
        is_stand_in = tier.is_stand_in or self._decoders.tiers[0].is_stand_in
        return Correction(edges, frozenset(read), is_stand_in)


def _span_of(job: DecodingJob, task: int) -> tuple[int, int]:
    return next((reading.first, reading.end) for reading in job.readings if reading.task == task)


def _sum(effects: list[_Effect], indices: Sequence[int]) -> _Effect:
    return reduce(xor, map(effects.__getitem__, indices)) if indices else _NO_EFFECT
