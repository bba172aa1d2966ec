"""Lines up the pulses of a program of tasks, each of which has a barrier of its own.

A task's barrier opens once the tasks before it are over. While it is closed, the sequencers that
came to it through an idle block play that block's round again and again. The barrier has no
latency, so no order need cross a link for that. It tells the processor of each further pass.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from emulator.device.simulator import Hold
from emulator.device.stabilizer.lockstep import DueSteps, Lockstep, Run
from emulator.device.stabilizer.step_tables import StepTables
from protocol.batches.batch import Batch
from protocol.batches.column import Column, first, later, latest, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst
from protocol.wire.message import WIDE_SIGNAL

PASSES_IN_A_TURN = 64  # of one idle block, which keeps frames small however long it lasts


@dataclass
class _Progress:
    """Records how far a task has come."""

    started: Shots = 0
    played: Shots = 0  # in which it has been played to its end once
    over: Shots = 0
    end: Column = 0  # of its latest step
    first_end: Column = 0  # of an idle block's first pass
    passes_left: Column = PASSES_IN_A_TURN
    # Of an idle block, by line: the waveforms of one pass.
    waveforms: dict[str, NDArray[np.int64]] = field(default_factory=dict)


class TaskBarriers(Lockstep):
    """Lines up one batch's pulses. A step is due once every line of its task has played it.

    Each shot's steps are taken in an order that depends on that shot alone, as its draws do.
    """

    def __init__(self, tables: StepTables, batch: Batch) -> None:
        super().__init__(tables, batch)
        self._tasks = tables.settings.tasks
        self._progress = defaultdict[int, _Progress](_Progress)
        self._successors = defaultdict[int, list[int]](list)
        for number, task in enumerate(self._tasks):
            for earlier in task.predecessors:
                self._successors[earlier].append(number)
        self._open = {number for number, task in enumerate(self._tasks) if not task.predecessors}
        self._begun_lines = dict.fromkeys(self._lines, 0)
        self._wake: Column = 0
        self._has_moved = False  # in the latest sweep over the tasks

    def take(self, shots: Shots, wake: Column) -> Iterator[DueSteps | Burst]:
        """Yields the steps that are due, and the barriers' words for the processor.

        The processor promises that no task which it is running ends before `wake`.
        """
        self._wake = self._batch.where(select(wake < NEVER, shots), wake, -1)
        for number in self._open:
            self._progress[number].passes_left = PASSES_IN_A_TURN
        self._has_moved = True
        while self._has_moved:
            self._has_moved = False
            yield from self._sweep(shots)
        for number in sorted(self._open):
            if idling := self._idling(number, shots):
                yield from self._repeat(number, idling, self._wake + 1)

    def _sweep(self, shots: Shots) -> Iterator[DueSteps | Burst]:
        heap = sorted(self._open)
        while heap:
            number = heapq.heappop(heap)
            task, progress = self._tasks[number], self._progress[number]
            over, due = progress.over, self._batch.all & ~progress.over
            for earlier in task.predecessors:
                due &= self._progress[earlier].over
            yield from self._play(number, due & shots & ~progress.played & ~self.failed)
            if idling := self._idling(number, shots):
                yield from self._idle(number, idling)
            if not due & ~progress.over:
                self._open.remove(number)
            for later_task in self._successors[number] if progress.over != over else ():
                if later_task not in self._open:
                    self._open.add(later_task)
                    self._progress[later_task].passes_left = PASSES_IN_A_TURN
                    heapq.heappush(heap, later_task)

    def _play(self, number: int, shots: Shots) -> Iterator[DueSteps]:
        """Plays what the task's sequencers have sent, up to the task's end."""
        task, progress, batch = self._tasks[number], self._progress[number], self._batch
        if starting := shots & ~progress.started:
            opening = latest(self._progress[n].end for n in task.predecessors)
            progress.end = batch.where(starting, opening, progress.end)
        if shots and not task.lines:
            progress.played = progress.over = progress.over | shots
            return
        while shots and (cohorts := self._cohorts(shots, task.lines)):
            for members, heads in cohorts:
                if count := self._common_steps(heads)[0]:
                    yield self._next_steps(number, members, heads, count)
                else:
                    self._fail_for_disagreeing(members, heads)
            shots &= ~progress.played & ~self.failed

    def _next_steps(self, number: int, shots: Shots, heads: dict[str, Run], count: int) -> DueSteps:
        task, progress, tables = self._tasks[number], self._progress[number], self._tables
        steps = tables.step_of[task.lines[0]][heads[task.lines[0]].waveforms[:count]]
        if is_last := bool(len(ends := np.flatnonzero(tables.ends_task[steps]))):
            steps = steps[: ends[0] + 1]
        count, ticks = len(steps), int(tables.ticks[steps].sum())
        start = latest((run.start for run in heads.values()), progress.end)
        waveforms = {line: run.waveforms[:count].astype(np.int64) for line, run in heads.items()}
        for line, run in heads.items():
            if tables.settings.keeps_holds and shots & 1:
                ready = later(run.start, self._ends[line])
                self.holds.append(Hold(line, first(run.start), first(ready), first(start)))
            self._consume(line, run, shots, count, ticks)
        stall = self._batch.where(shots & progress.started, start - progress.end, 0)
        due = DueSteps(
            shots, steps, waveforms, self._stalls(shots, heads, start), start, stall, number
        )
        self._advance(number, shots, start + ticks)
        progress.started |= shots
        if task.idle is not None:
            self._note_pass(progress, waveforms)
        if is_last:
            progress.played |= shots
            progress.first_end = self._batch.where(shots, progress.end, progress.first_end)
            progress.over |= shots if task.idle is None else 0
        return due

    def _note_pass(self, progress: _Progress, waveforms: dict[str, NDArray[np.int64]]) -> None:
        """Keeps an idle block's waveforms, which a long block plays in several parts."""
        known = progress.waveforms
        line = next(iter(waveforms))
        if not known:
            progress.waveforms = waveforms
        elif not self._tables.ends_task[self._tables.step_of[line][known[line][-1]]]:
            progress.waveforms = {name: np.append(known[name], waveforms[name]) for name in known}

    def _stalls(self, shots: Shots, heads: dict[str, Run], start: Column) -> dict[str, Column]:
        """Returns each line's stall before `start`. The time before its first step is none."""
        stalls = {}
        for line in heads:
            stalls[line] = self._batch.where(
                shots & self._begun_lines[line], start - self._ends[line], 0
            )
            self._begun_lines[line] |= shots
        return stalls

    def _advance(self, number: int, shots: Shots, end: Column) -> None:
        progress, self._has_moved = self._progress[number], True
        progress.end = self._batch.where(shots, end, progress.end)
        for line in self._tasks[number].lines:
            self._ends[line] = self._batch.where(shots, end, self._ends[line])

    def _idling(self, number: int, shots: Shots) -> Shots:
        progress = self._progress[number]
        return shots & progress.played & ~progress.over & ~self.failed

    def _idle(self, number: int, shots: Shots) -> Iterator[DueSteps | Burst]:
        """Plays each pass that is certain to begin before the next task can, and then leaves."""
        task, progress, batch = self._tasks[number], self._progress[number], self._batch
        known, not_before = shots, progress.first_end
        for other in () if task.releaser is None else self._tasks[task.releaser].predecessors:
            theirs, idles_too = self._progress[other], self._tasks[other].releaser == task.releaser
            done = theirs.played if idles_too else theirs.over
            so_far = latest(self._ends[line] for line in self._tasks[other].lines)
            end = batch.where(done, theirs.first_end if idles_too else theirs.end, so_far)
            known, not_before = known & done, later(not_before, end)
        yield from self._repeat(number, shots, not_before)
        if leaving := select(not_before < progress.end + 1, known):
            yield Burst(leaving, progress.end, WIDE_SIGNAL + task.barrier_word, 0, progress.end)
            progress.over, self._has_moved = progress.over | leaving, True
        # The processor has yet to hear of these, so its promise does not allow for them.
        unheard = leaving | select(progress.end < not_before, shots)
        self._wake = sooner(self._wake, batch.where(unheard, progress.end, NEVER))

    def _repeat(self, number: int, shots: Shots, until: Column) -> Iterator[DueSteps | Burst]:
        """Plays the further passes of an idle block that begin before a time."""
        task, progress, batch = self._tasks[number], self._progress[number], self._batch
        steps = self._tables.step_of[task.lines[0]][progress.waveforms[task.lines[0]]]
        period = int(self._tables.ticks[steps].sum())
        while shots := select((progress.end < until) & (progress.passes_left > 0), shots):
            lacking = batch.compress(shots, until - progress.end)
            allowed = np.minimum(-(-lacking // period), batch.compress(shots, progress.passes_left))
            passes, start = int(np.min(allowed)), progress.end
            for time in (start + index * period for index in range(passes)):
                yield Burst(shots, time, WIDE_SIGNAL + task.barrier_word, 1, time)
            waveforms = {
                line: np.tile(one_pass, passes) for line, one_pass in progress.waveforms.items()
            }
            yield DueSteps(shots, np.tile(steps, passes), waveforms, {}, start, 0, number)
            self._advance(number, shots, start + passes * period)
            progress.passes_left = batch.where(
                shots, progress.passes_left - passes, progress.passes_left
            )
