"""Schedules the decoder's jobs on its workers in virtual time, and tracks the backlog."""

from collections.abc import Iterable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.plan import Window
from emulator.instruments.burst_meter import BurstMeter
from emulator.instruments.inbox import Inbox
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import DecoderTiming
from emulator.instruments.workers import Workers, job_ticks
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import HORIZON
from protocol.wire.frames import Burst


def round_work(
    timing: DecoderTiming, window: Window | None, detectors: float, events: float
) -> float:
    """Returns the ticks that `DecoderQueue` spends on such a round, in the long run.

    Workers share the windows. A request's own `job` delays its verdict, and adds nothing here.
    """
    work = timing.round + timing.detector * detectors + timing.event * events
    if not window:
        return work
    return (timing.job + work * (window.commit + window.buffer)) / window.commit / timing.workers


class _RoundTotal:
    """Keeps a running total over each shot's rounds, and its last `reach` values."""

    def __init__(self, batch: Batch, reach: int) -> None:
        self._batch = batch
        self._earlier = np.zeros((reach, batch.count), np.int64)  # by round, modulo the reach
        self.total: Column = 0
        self.assigned: Column = 0  # the part that no later job is charged for

    @property
    def unassigned(self) -> Column:
        return self.total - self.assigned

    def add(self, shots: Shots, rounds: Column, count: Column) -> None:
        """Adds a round. `rounds` is the count of rounds so far, with this one."""
        batch = self._batch
        self.total = batch.where(shots, self.total + count, self.total)
        if reach := len(self._earlier):
            place = batch.compress(shots, rounds) % reach
            self._earlier[place, batch.members(shots)] = batch.compress(shots, self.total)

    def after(self, shots: Shots, rounds: Column) -> Column:
        """Returns the total after so many rounds, or 0 if it remembers none."""
        if not (reach := len(self._earlier)):
            return 0
        place = np.maximum(self._batch.compress(shots, rounds), 0) % reach
        return self._batch.expand(shots, self._earlier[place, self._batch.members(shots)])


class DecoderQueue:
    """Queues each round and request as it arrives. Jobs start in order, and finish in order."""

    def __init__(
        self,
        timing: DecoderTiming,
        window: Window | None,
        batch: Batch,
        log: LatencyLog,
        burst_ends: Iterable[int] = (),
    ) -> None:
        self.bursts = [BurstMeter(end, batch) for end in burst_ends]
        self._timing, self._window, self._batch, self._log = timing, window, batch, log
        self._workers = Workers(timing.workers, batch)
        self._one_at_a_time: Shots = 0  # in which a board or a stream has timed its own work
        self._finished: Column = 0  # the end of the latest job
        self._has_alike_jobs = True  # each job so far has ended at one time in all shots
        self._window_end: Column = 0  # of the latest window, without the gap before it
        self._running = Inbox()  # each job's end, with the rounds that are decoded by then
        self._received: Column = 0
        self._assigned: Column = 0  # the rounds that no later job is charged for
        self._decoded: Column = 0
        reach = 2 * (window.commit + window.buffer) + 1 if window else 0
        self._detectors = _RoundTotal(batch, reach if timing.detector else 0)
        self._events = _RoundTotal(batch, reach if timing.event else 0)
        self.backlog_sum: Column = 0  # over all arrivals of rounds
        self.backlog_max: Column = 0
        self.reported: Column = 0  # the ticks of work whose time came from outside

    @property
    def finished(self) -> Column:
        """The end of the latest job."""
        return self._finished

    def worker_counts(self) -> list[tuple[Shots, int]]:
        """Returns the batch's shots by the count of workers that share their jobs."""
        alone = self._one_at_a_time
        return [(alone, 1), (self._batch.all ^ alone, self._timing.workers)]

    def add_round(
        self, shots: Shots, time: Column, detectors: int, events: Column, spent: Column | None
    ) -> None:
        """Queues a round. `spent` is the time of its job, if the decoder has reported one."""
        batch, earlier_work = self._batch, 0 if spent is None else self._unreported_work(shots)
        for job in self._running.take_all(shots, before=time + 1):
            self._decoded = batch.where(job.shots, later(job.data, self._decoded), self._decoded)
        self._received = batch.where(shots, self._received + 1, self._received)
        for meter in self.bursts:
            meter.add_round(shots, time, self._received)
        backlog = self._received - self._decoded
        self.backlog_sum = batch.where(shots, self.backlog_sum + backlog, self.backlog_sum)
        self.backlog_max = batch.where(shots, later(self.backlog_max, backlog), self.backlog_max)
        self._log.event("backlog", shots, time, time, Burst(0, 0, 0, backlog, 0))
        if self._timing.detector:
            self._detectors.add(shots, self._received, detectors)
        if self._timing.event:
            self._events.add(shots, self._received, events)
        if spent is not None:
            self._run_reported(shots, time, spent, earlier_work)
        elif self._window:
            self._run_window(shots, time, self._window)

    @property
    def takes_many_rounds(self) -> bool:
        """Whether `add_rounds` may be called: all shots are alike, and no job's time varies."""
        timing, shared = self._timing, (self._received, self._assigned, self._decoded)
        is_alike = all(isinstance(value, int) for value in (*shared, self._window_end))
        is_alike &= self._has_alike_jobs
        return is_alike and not (timing.detector or timing.event or self.bursts)

    def add_rounds(self, times: NDArray[np.int64]) -> None:
        """Queues a round in every shot for each of `times`, which must be sorted and not empty."""
        every, first, window = self._batch.all, cast(int, self._received), self._window
        until = int(times[-1]) + 1
        jobs = self._running.take_all(every, before=until)
        earliest = [0] * len(jobs)  # for each job, the first round that can find it finished
        while window and first < (due := self._next_window(window)) <= first + len(times):
            self._received = due
            self._run_window(every, times.item(due - first - 1), window)
            earliest.append(due - first)
        jobs += self._running.take_all(every, before=until)
        ends = np.array([job.time for job in jobs], np.int64)
        places = np.maximum(times.searchsorted(ends), earliest[: len(jobs)])
        decoded = np.full(len(times) + 1, self._decoded)
        np.maximum.at(decoded, places.astype(np.intp), np.array([job.data for job in jobs], int))
        decoded = np.maximum.accumulate(decoded)
        backlogs = first + 1 + np.arange(len(times)) - decoded[:-1]
        self._received, self._decoded = first + len(times), int(decoded[-1])
        self.backlog_sum = self.backlog_sum + int(backlogs.sum())
        self.backlog_max = later(self.backlog_max, int(backlogs.max()))

    def _next_window(self, window: Window) -> int:
        """Returns the count of rounds that completes the next window, in shots that are alike."""
        assigned = cast(int, self._assigned)
        commits = 2 if window.parallel and assigned else 1
        return assigned + commits * window.commit + window.buffer

    def add_request(self, shots: Shots, time: Column, spent: Column | None) -> Column:
        """Returns when the answer leaves."""
        if spent is not None:
            self._run_reported(shots, time, spent, self._unreported_work(shots))
            return self._finished
        cost = self._cost_of_unassigned(shots, jobs=1)
        self._finish(shots, self._start(shots, time, cost), self._received)
        if not self._window:  # windows decide the last rounds again, once their buffer has come
            self._assign(shots)
        return self._finished

    def _unreported_work(self, shots: Shots) -> Column:
        """Returns the rack file's time for the latest rounds, which have reported none."""
        timing = self._timing
        if timing.measured_scale or not (timing.round or timing.detector or timing.event):
            return 0
        return self._cost_of_unassigned(shots, jobs=0)

    def _run_reported(self, shots: Shots, time: Column, spent: Column, earlier: Column) -> None:
        """Runs a job with a reported time. `earlier` is the time of unreported rounds before it.

        A board or a stream does one job at a time. Only measured windows are shared by workers.
        """
        if self._window and self._timing.measured_scale:
            end = self._start(shots, time, spent + earlier)
        else:
            end = self._start(shots, time, spent + earlier, self._finished)
            self._one_at_a_time |= shots
        self._finish(shots, end, self._received)
        self._assign(shots)
        self.reported = self._batch.where(shots, self.reported + spent, self.reported)

    def _run_window(self, shots: Shots, time: Column, window: Window) -> None:
        """Runs the window that this round completes, if there is one.

        A parallel window's worker goes on to the seam before it, once both ends are decided.
        """
        commit, buffer = window.commit, window.buffer
        waiting = self._received - self._assigned
        has_gap = select(self._assigned > 0, shots) if window.parallel else 0
        if plain := select(waiting == commit + buffer, shots ^ has_gap):
            cost = self._cost_of_rounds(plain, commit + buffer, 0)
            end = self._start(plain, time, cost)
            self._finish(plain, end, self._received - buffer)
            self._window_end = self._batch.where(plain, end, self._window_end)
        if gapped := select(waiting == 2 * commit + buffer, has_gap):
            cost = self._cost_of_rounds(gapped, commit + 2 * buffer, 0)
            end = self._start(gapped, time, cost)
            both_ends = later(end, self._window_end)
            gap = self._cost_of_rounds(gapped, commit, commit + buffer)
            self._log.stage("decoder", gapped, both_ends, gap)
            self._finish(gapped, both_ends + gap, self._received - buffer)
            self._window_end = self._batch.where(gapped, end, self._window_end)
        if due := plain | gapped:
            self._assign(due, buffer)

    def _start(self, shots: Shots, ready: Column, cost: Column, after: Column = 0) -> Column:
        """Gives a job to the worker that is free soonest, and returns when the job ends."""
        start = later(ready, later(after, self._workers.soonest_free))
        for meter in self.bursts:
            meter.start_job(shots, ready, start)
        self._log.stage("decoder", shots, start, cost)
        return start + cost

    def _finish(self, shots: Shots, end: Column, decoded: Column) -> None:
        """Frees that worker at `end`, by when `decoded` rounds are done."""
        batch, end = self._batch, sooner(end, HORIZON)
        self._finished = batch.where(shots, later(end, self._finished), self._finished)
        is_shared = isinstance(end, int) and isinstance(decoded, int)
        self._has_alike_jobs &= is_shared and shots == batch.all
        self._running.put(Burst(shots, self._finished, 0, decoded, 0))
        for meter in self.bursts:
            meter.finish_job(shots, self._finished, decoded)
        self._workers.occupy(shots, end)

    def _assign(self, shots: Shots, buffer: int = 0) -> None:
        """Charges no later job for the rounds so far, but for the last `buffer` of them."""
        batch, rounds = self._batch, self._received - buffer
        self._assigned = batch.where(shots, rounds, self._assigned)
        for counted in (self._detectors, self._events):
            total = counted.after(shots, rounds) if buffer else counted.total
            counted.assigned = batch.where(shots, total, counted.assigned)

    def _cost_of_unassigned(self, shots: Shots, jobs: int) -> Column:
        rounds = self._received - self._assigned
        detectors, events = self._detectors.unassigned, self._events.unassigned
        return job_ticks(self._timing, self._batch, shots, rounds, detectors, events, jobs)

    def _cost_of_rounds(self, shots: Shots, count: int, ago: int) -> Column:
        """Returns the time of a job on `count` rounds that end `ago` rounds before the latest."""
        end = self._received - ago
        detectors, events = (
            counted.after(shots, end) - counted.after(shots, end - count)
            for counted in (self._detectors, self._events)
        )
        return job_ticks(self._timing, self._batch, shots, count, detectors, events)
