"""Schedules a node's workers in virtual time. Each shot has its own queue of jobs."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import Kernel, compiled
from protocol.batches.column import Members, Values
from protocol.wire.clock import HORIZON, NEVER

Numbers = NDArray[np.int64]

# The columns of a queue, which has a row for each job and shot.
SHOT, JOB, ORIGIN, READY, COST, RESULT, FIRST_NEED, END_NEED, START, WORKER = range(10)
WITHOUT_WORKER = -1  # in place of a cost: the job is done as soon as it is ready


class ResultTimes:
    """Records when each job's result is there in each shot, and since when a task awaits it."""

    def __init__(self, shots: int) -> None:
        self._rows: dict[Hashable, int] = {}
        self.done, self.urgent = np.full((2, 16, shots), NEVER)

    def row(self, name: Hashable) -> int:
        row = self._rows.setdefault(name, len(self._rows))
        if row == len(self.done):
            more = np.full_like(self.done, NEVER)
            self.done, self.urgent = np.vstack([self.done, more]), np.vstack([self.urgent, more])
        return row


class QueuedJob(NamedTuple):
    """Describes a job in some shots. `result` and `needs` are rows of the result times."""

    number: int
    members: Members
    origin: Values  # when the processor gave it out
    ready: Values  # but for its needs
    cost: Values
    result: int
    needs: list[int]


class StartedJob(NamedTuple):
    """Describes a job that a worker has taken in some shots, with an entry for each."""

    job: int
    members: Members
    start: Numbers
    end: Numbers
    worker: Numbers


class _Queues(NamedTuple):
    """Holds the kernel's arguments."""

    queue: Numbers  # with the rows of each shot together, and in the order of their arrival
    needs: Numbers  # rows of `done`
    done: Numbers
    urgent: Numbers
    free: Numbers  # by shot and worker
    clock: Numbers  # by shot: no job that is not in the queue is ready before this
    next_start: Numbers  # by shot


@compiled
def _is_ready(state: _Queues, row: int) -> bool:
    """Takes the times of a job's needs into its own, for as long as they are known."""
    queue = state.queue
    while queue[row, FIRST_NEED] < queue[row, END_NEED]:
        time = state.done[state.needs[queue[row, FIRST_NEED]], queue[row, SHOT]]
        if time == NEVER:
            return False
        queue[row, READY] = max(queue[row, READY], time)
        queue[row, FIRST_NEED] += 1
    return True


@compiled
def _earliest_ready(state: _Queues, first: int, end: int) -> int:
    """Returns when the first job is ready for a worker. It finishes those that need none."""
    queue, earliest = state.queue, NEVER
    for row in range(first, end):
        if queue[row, START] == NEVER and _is_ready(state, row):
            if queue[row, COST] == WITHOUT_WORKER:
                queue[row, START] = state.done[queue[row, RESULT], queue[row, SHOT]] = queue[
                    row, READY
                ]
            else:
                earliest = min(earliest, queue[row, READY])
    return earliest


@compiled
def _chosen(state: _Queues, first: int, end: int, time: int) -> int:
    """Returns the job that was ready first, among the urgent ones if any of those is ready."""
    queue, chosen, chosen_is_urgent = state.queue, -1, False
    for row in range(first, end):
        is_waiting = queue[row, START] == NEVER and queue[row, FIRST_NEED] == queue[row, END_NEED]
        if is_waiting and queue[row, READY] <= time:
            is_urgent = state.urgent[queue[row, RESULT], queue[row, SHOT]] <= time
            is_older = chosen < 0 or queue[row, READY] < queue[chosen, READY]
            if is_urgent > chosen_is_urgent or (is_urgent == chosen_is_urgent and is_older):
                chosen, chosen_is_urgent = row, is_urgent
    return chosen


def _run_queues(state: _Queues) -> None:
    queue, first = state.queue, 0
    while first < len(queue):
        shot, end = queue[first, SHOT], first
        while end < len(queue) and queue[end, SHOT] == shot:
            end += 1
        while True:
            ready, worker = _earliest_ready(state, first, end), 0
            for other in range(state.free.shape[1]):
                if state.free[shot, other] < state.free[shot, worker]:
                    worker = other
                if state.free[shot, worker] <= ready:
                    break
            time = max(ready, state.free[shot, worker])
            if time >= state.clock[shot]:
                state.next_start[shot] = time
                break
            row = _chosen(state, first, end, time)
            queue[row, START], queue[row, WORKER] = time, worker
            state.free[shot, worker] = min(time + queue[row, COST], HORIZON)
            state.done[queue[row, RESULT], shot] = state.free[shot, worker]
        first = end


run_queues = Kernel(_run_queues)


class Pool:
    """Schedules the workers of one tier on one node, for one batch.

    A job is added after the jobs whose results it needs. Of jobs that are ready at the same time,
    the one that was added first goes first.
    """

    def __init__(self, workers: int, shots: int, times: ResultTimes) -> None:
        self._times, self._free = times, np.zeros((shots, workers), np.int64)
        self._queue, self._added = np.empty((0, WORKER + 1), np.int64), list[Numbers]()
        self._needs: list[int] = []

    def add(self, job: QueuedJob) -> None:
        rows, first = np.empty((len(job.members), WORKER + 1), np.int64), len(self._needs)
        rows[:] = 0, job.number, 0, 0, 0, job.result, first, first + len(job.needs), NEVER, 0
        rows[:, SHOT], rows[:, ORIGIN] = job.members, job.origin
        rows[:, READY], rows[:, COST] = job.ready, job.cost
        self._added.append(rows)
        self._needs += job.needs

    def run(self, clock: Numbers) -> tuple[list[StartedJob], Numbers]:
        """Starts each job that no unknown one can go before.

        Returns those jobs, and for each shot the time at which the next would start.
        """
        queue, next_start = self._queue, np.full(len(clock), NEVER)
        if self._added:
            queue, self._added = np.vstack([queue, *self._added]), []
            queue = queue[queue[:, SHOT].argsort(kind="stable")]
        if not len(queue):
            return [], next_start
        times, needs = self._times, np.array(self._needs, np.int64)
        run_queues(_Queues(queue, needs, times.done, times.urgent, self._free, clock, next_start))
        is_started = queue[:, START] < NEVER
        self._queue = queue[~is_started]
        return [*_by_job(queue[is_started])], next_start

    def note_oldest(self, origins: Numbers) -> None:
        """Lowers each shot's entry to the origin of any job that waits only for a worker."""
        ready = self._queue[self._queue[:, FIRST_NEED] == self._queue[:, END_NEED]]
        np.minimum.at(origins, ready[:, SHOT], ready[:, ORIGIN])


def _by_job(started: Numbers) -> Iterator[StartedJob]:
    started = started[started[:, JOB].argsort(kind="stable")]
    for rows in np.split(started, np.flatnonzero(np.diff(started[:, JOB])) + 1):
        if len(rows):
            end = np.minimum(rows[:, START] + rows[:, COST].clip(0), HORIZON)
            yield StartedJob(int(rows[0, JOB]), rows[:, SHOT], rows[:, START], end, rows[:, WORKER])
