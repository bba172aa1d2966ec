"""Chooses the slices and the boundaries of each job.

A window commits some rounds of one task. Its buffer is the rounds that follow, in that task and in
the tasks that take its boundary. Where those merge with other patches, it reads as far back into
these. A request reads all that no window has committed, up to its observables and a buffer beyond.
"""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

from emulator.decoding.tasks.plan import FINAL, Boundary, DecodingJob, Reading, TaskPlan
from emulator.instruments.tasks.agreement import Agreement
from emulator.instruments.tasks.history import JobSize, TaskHistory
from protocol.batches.column import Column, later


class PlannedJob(NamedTuple):
    """Holds a job, with the time at which it is given out."""

    job: DecodingJob
    time: Column
    charge: JobSize | None = None  # of a request
    charged: tuple[Boundary, ...] = ()  # up to which no later request is charged


class Lacking(NamedTuple):
    """Names the task whose rounds a window still needs, or None if the program ends first."""

    task: int | None


class JobPlanner:
    """Plans the jobs of one batch, from its tasks' histories."""

    def __init__(self, plan: TaskPlan, history_of: Callable[[int], TaskHistory]) -> None:
        self._plan, self._history = plan, history_of

    def next_window(self, task: int, shots: Agreement) -> PlannedJob | Lacking:
        plan, history = self._plan, self._history(task)
        number = shots.value(history.windows.count)
        time = history.windows.times[number - 1] if number else 0
        for source in () if number else self._sources(task):
            if not shots.lies_in(self._history(source).committed):
                return Lacking(source)
            time = later(time, self._history(source).commit_time)
        commit_end = (number + 1) * plan.commit
        read_end, is_cut = commit_end + plan.buffer, not plan.tasks[task].is_uncut
        if is_cut and shots.holds(history.rounds >= read_end):
            first, commits, end = (
                shots.value(history.slices_by_round[rounds])
                for rounds in (number * plan.commit, commit_end, read_end)
            )
            readings = {task: Reading(task, first, end, True, False)}
            time = later(time, history.slices.times[end - 1])
            return PlannedJob(self._window(Boundary(task, commits), readings), time)
        if not shots.lies_in(history.ended):
            return Lacking(task)
        return self._window_near_end(task, number, later(time, history.end_time), shots)

    def _window_near_end(
        self, task: int, number: int, time: Column, shots: Agreement
    ) -> PlannedJob | Lacking:
        """Plans a window whose buffer runs on into later tasks.

        If the program ends within the buffer, the rounds are left to the requests.
        """
        plan, history = self._plan, self._history(task)
        first = shots.value(history.slices_by_round[number * plan.commit])
        readings = {task: Reading(task, first, shots.value(history.slices.count), True, True)}
        commits, buffer, commit_end = FINAL, plan.buffer, (number + 1) * plan.commit
        if not plan.tasks[task].is_uncut and (rounds := shots.value(history.rounds)) > commit_end:
            commits = shots.value(history.slices_by_round[commit_end])
            buffer -= rounds - commit_end
        ahead, is_full = _Frontier(1), not buffer and bool(plan.successors[task])
        behind = _Frontier(-1)
        ahead.add(plan.successors[task], buffer)
        for other, wanted in ahead:
            history = self._history(other)
            if not plan.tasks[other].is_uncut and shots.holds(history.rounds >= wanted):
                end, is_full = shots.value(history.slices_by_round[wanted]), True
                readings[other] = Reading(other, 0, end, False, False)
                time = later(time, history.slices.times[end - 1])
            elif shots.lies_in(history.ended):
                readings[other] = Reading(other, 0, shots.value(history.slices.count), False, True)
                time = later(time, history.end_time)
                ahead.add(plan.successors[other], wanted - self._counted_rounds(other, shots))
            else:
                return Lacking(other)
            behind.add(self._sources(other), wanted)
        if not is_full:
            return Lacking(None)
        self._read_behind(behind, readings, self._sources(task), shots)
        return PlannedJob(self._window(Boundary(task, commits), readings), time)

    def _read_behind(
        self,
        behind: "_Frontier",
        readings: dict[int, Reading],
        decided: list[int],
        shots: Agreement,
    ) -> None:
        """Adds the last rounds of the tasks that flow into a buffer from the side."""
        for task, wanted in behind:
            if task not in readings and task not in decided:
                history, rounds = self._history(task), self._counted_rounds(task, shots)
                first = shots.value(history.slices_by_round[max(rounds - wanted, 0)])
                readings[task] = Reading(
                    task, first, shots.value(history.slices.count), False, True
                )
                behind.add(self._sources(task), wanted - rounds)

    def _window(self, commits: Boundary, readings: dict[int, Reading]) -> DecodingJob:
        committed = readings[commits.task]
        takers = (task for task, reading in readings.items() if not reading.first)
        taken = {source for task in takers for source in self._sources(task)}
        needs = [Boundary(n, FINAL) for n in self._sources(commits.task) if n in taken]
        if committed.first:
            needs.append(Boundary(commits.task, committed.first))
        return DecodingJob(tuple(sorted(readings.values())), tuple(sorted(needs)), commits, None)

    def request(self, number: int, time: Column, shots: Agreement) -> PlannedJob:
        """Plans a request's job. For gaps, it also reads the rounds that windows have committed."""
        includers = self._plan.requests[number].includers
        readings, needs = self._undecided(includers, time, shots, uses_windows=True)
        charge, charged = JobSize(), list[Boundary]()
        if self._plan.has_timed_windows:
            for task, first, end, _, _ in readings:
                charge = charge.plus(self._history(task).work[end])
                charge = charge.minus(self._history(task).work[first])
        else:
            reach = {task: FINAL if is_all else end for task, _, end, _, is_all in readings}
            charge = self._uncharged(dict(needs) | reach, charged, shots)
        if self._plan.needs_gaps:
            readings, _ = self._undecided(includers, time, shots, uses_windows=False)
        return PlannedJob(DecodingJob(readings, needs, None, number), time, charge, tuple(charged))

    def _undecided(
        self, includers: tuple[int, ...], time: Column, shots: Agreement, uses_windows: bool
    ) -> tuple[tuple[Reading, ...], tuple[Boundary, ...]]:
        """Returns what a request reads at that time, and the boundaries that it starts from."""
        plan, readings, needs = self._plan, dict[int, Reading](), dict[int, int]()

        def read(task: int) -> Reading | None:
            history = self._history(task)
            if task in readings or task in needs:
                return readings.get(task)
            if uses_windows and shots.holds(history.commit_time < time + 1):
                needs[task] = FINAL
                return None
            windows = (
                shots.value(history.windows.count_by(shots.shots, time)) if uses_windows else 0
            )
            if first := shots.value(history.slices_by_round[windows * plan.commit]):
                needs[task] = first
            end = shots.value(history.slices.count_by(shots.shots, time))
            readings[task] = Reading(
                task, first, end, True, shots.holds(history.end_time < time + 1)
            )
            return readings[task]

        ahead = _Frontier(1)
        for task in includers:
            if (reading := read(task)) and reading.is_to_end:
                ahead.add(plan.successors[task], plan.buffer)
        for task, wanted in ahead:
            history, is_includer = self._history(task), task in includers
            if not is_includer and shots.value(history.slices.count_by(shots.shots, time)):
                reading = read(task)
                assert reading, "no window of a task is given out before those of its sources"
                rounds = shots.value(history.work[reading.end].rounds)
                if rounds > wanted and not plan.tasks[task].is_uncut:
                    end = shots.value(history.slices_by_round[wanted])
                    readings[task] = reading._replace(end=end, is_to_end=False)
                elif reading.is_to_end:
                    ahead.add(plan.successors[task], wanted - self._counted_rounds(task, shots))
            elif not is_includer and shots.holds(history.end_time < time + 1):
                read(task)
                ahead.add(plan.successors[task], wanted)
        behind = _Frontier(-1)
        behind.add([*readings], 1)
        for task, _ in behind:
            for source in () if readings[task].first else self._sources(task):
                if source in readings and not readings[source].is_to_end:
                    del readings[source]
                if read(source):
                    behind.add([source], 1)
        return tuple(sorted(readings.values())), tuple(sorted(map(Boundary._make, needs.items())))

    def _uncharged(
        self, reach: dict[int, int], charged: list[Boundary], shots: Agreement
    ) -> JobSize:
        """Returns the work that no earlier request has been charged for, and adds to `charged`.

        `reach` has the count of slices up to which the request depends on each of some tasks.
        """
        charge, behind = JobSize(), _Frontier(-1)
        behind.add([*reach], 1)
        for task, _ in behind:
            history, end = self._history(task), reach.get(task, FINAL)
            if (first := shots.value(history.charged)) < end:
                charged.append(Boundary(task, end))
                last = shots.value(history.slices.count) if end == FINAL else end
                charge = charge.plus(history.work[last]).minus(history.work[first])
                behind.add([] if first else self._sources(task), 1)
        return charge

    def _sources(self, task: int) -> list[int]:
        return [source for source, _ in self._plan.tasks[task].inputs]

    def _counted_rounds(self, task: int, shots: Agreement) -> int:
        """Returns how much of a buffer a whole task fills."""
        return 0 if self._plan.tasks[task].is_uncut else shots.value(self._history(task).rounds)


class _Frontier:
    """Yields tasks in the file's order, or against it, each with the most rounds wanted of it."""

    def __init__(self, direction: int) -> None:
        self._direction, self._wanted, self._heap = direction, dict[int, int](), list[int]()

    def add(self, tasks: list[int], rounds: int) -> None:
        for task in tasks if rounds > 0 else ():
            if task not in self._wanted:
                heapq.heappush(self._heap, self._direction * task)
            self._wanted[task] = max(self._wanted.get(task, 0), rounds)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        while self._heap:
            task = self._direction * heapq.heappop(self._heap)
            yield task, self._wanted[task]
