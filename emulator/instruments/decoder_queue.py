"""The decoder's work in virtual time: jobs, the workers that do them, and the backlog."""

from collections.abc import Iterable

import numpy as np

from emulator.decoding.plan import Window
from emulator.instruments.burst_meter import BurstMeter
from emulator.instruments.inbox import Inbox
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import DecoderTiming
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import HORIZON
from protocol.wire.frames import Burst


def round_work(timing: DecoderTiming, window: Window | None, events: float) -> float:
    """Returns the ticks that `DecoderQueue` spends, in the long run, for a round with such events.

    Workers share the windows. A request's own `job` delays its verdict, and adds nothing here.
    """
    work = timing.round + timing.event * events
    if not window:
        return work
    return (timing.job + work * (window.commit + window.buffer)) / window.commit / timing.workers


class DecoderQueue:
    """Told of each round and request as it arrives. Jobs start in order, and finish in order."""

    def __init__(
        self,
        timing: DecoderTiming,
        window: Window | None,
        batch: Batch,
        log: LatencyLog,
        burst_ends: Iterable[int] = (),
    ) -> None:
        self.bursts = [BurstMeter(each, batch) for each in burst_ends]
        self._timing, self._window, self._batch, self._log = timing, window, batch, log
        self._free: list[Column] = [0] * timing.workers  # when each is, soonest first
        self._finished: Column = 0  # the end of the latest job
        self._window_end: Column = 0  # of the latest window, without the gap before it
        self._running = Inbox()  # each job's end, with the rounds that are decoded by then
        self._received: Column = 0
        self._assigned: Column = 0  # the rounds that no later job is charged for
        self._decoded: Column = 0
        self._events: Column = 0  # so far
        self._events_assigned: Column = 0
        # By round, modulo its length: the events before it, for the cost of a window.
        reach = 2 * (window.commit + window.buffer) + 1 if window and timing.event else 0
        self._events_before = np.zeros((reach, batch.count), np.int64)
        self.backlog_sum: Column = 0  # over all arrivals of rounds
        self.backlog_max: Column = 0
        self.reported: Column = 0  # the ticks of work whose time came from outside

    def add_round(self, shots: Shots, time: Column, events: Column, spent: Column | None) -> None:
        """`spent` is the time of this round's own job, if the decoder has reported one."""
        batch, earlier = self._batch, (self._received, self._events)
        for job in self._running.take_all(shots, before=time + 1):
            self._decoded = batch.where(job.shots, later(job.data, self._decoded), self._decoded)
        self._received = batch.where(shots, self._received + 1, self._received)
        for meter in self.bursts:
            meter.add_round(shots, time, self._received)
        backlog = self._received - self._decoded
        self.backlog_sum = batch.where(shots, self.backlog_sum + backlog, self.backlog_sum)
        self.backlog_max = batch.where(shots, later(self.backlog_max, backlog), self.backlog_max)
        self._log.event("backlog", shots, time, time, Burst(0, 0, 0, backlog, 0))
        if self._timing.event:
            self._count_events(shots, events)
        if spent is not None:
            self._run_reported(shots, time, spent, *earlier)
        elif self._window:
            self._run_window(shots, time, self._window)

    def add_request(self, shots: Shots, time: Column, spent: Column | None) -> Column:
        """Returns when the answer leaves."""
        if spent is not None:
            self._run_reported(shots, time, spent, self._received, self._events)
            return self._finished
        cost = self._cost(
            shots, self._received - self._assigned, self._events - self._events_assigned
        )
        self._finish(shots, self._start(shots, time, cost), self._received)
        if not self._window:  # windows decide the last rounds again, once their buffer has come
            self._assign(shots, self._received, self._events)
        return self._finished

    def _run_reported(
        self, shots: Shots, time: Column, spent: Column, rounds: Column, events: Column
    ) -> None:
        """Of the `rounds` before this job, those that reported no time are charged for first.

        A board or a stream does one job at a time. Only measured windows are shared by workers.
        """
        timing, cost = self._timing, spent
        if not timing.measured_scale and (timing.round or timing.event):
            cost = spent + self._cost(
                shots, rounds - self._assigned, events - self._events_assigned, 0
            )
        is_shared = self._window and timing.measured_scale
        end = self._start(shots, time, cost, 0 if is_shared else self._finished)
        self._finish(shots, end, self._received)
        self._assign(shots, self._received, self._events)
        self.reported = self._batch.where(shots, self.reported + spent, self.reported)

    def _run_window(self, shots: Shots, time: Column, window: Window) -> None:
        """A parallel window's worker goes on to the gap before it, once both ends are decided."""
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
            self._assign(due, self._received - buffer, self._events_up_to(due, buffer))

    def _start(self, shots: Shots, ready: Column, cost: Column, after: Column = 0) -> Column:
        """Gives a job to the worker that is free soonest, and returns when the job ends."""
        start = later(ready, later(after, self._free[0]))
        for meter in self.bursts:
            meter.start_job(shots, ready, start)
        self._log.stage("decoder", shots, start, cost)
        return start + cost

    def _finish(self, shots: Shots, end: Column, decoded: Column) -> None:
        """Frees that worker at `end`, by when `decoded` rounds are done."""
        batch, end = self._batch, sooner(end, HORIZON)
        self._finished = batch.where(shots, later(end, self._finished), self._finished)
        self._running.put(Burst(shots, self._finished, 0, decoded, 0))
        for meter in self.bursts:
            meter.finish_job(shots, self._finished, decoded)
        # The worker takes its place in the order again.
        for place, other in enumerate([*self._free[1:], HORIZON]):
            self._free[place] = batch.where(shots, sooner(end, other), self._free[place])
            end = later(end, other)

    def _assign(self, shots: Shots, rounds: Column, events: Column) -> None:
        self._assigned = self._batch.where(shots, rounds, self._assigned)
        self._events_assigned = self._batch.where(shots, events, self._events_assigned)

    def _cost(self, shots: Shots, rounds: Column, events: Column, jobs: int = 1) -> Column:
        batch, timing = self._batch, self._timing
        ticks = timing.job * jobs + timing.round * batch.compress(shots, rounds)
        ticks = np.rint(np.minimum(ticks + timing.event * batch.compress(shots, events), HORIZON))
        return batch.expand(shots, ticks.astype(np.int64) if ticks.ndim else int(ticks))

    def _cost_of_rounds(self, shots: Shots, count: int, ago: int) -> Column:
        """Of a job on `count` rounds, which end `ago` rounds before the latest."""
        events = self._events_up_to(shots, ago) - self._events_up_to(shots, ago + count)
        return self._cost(shots, count, events)

    def _count_events(self, shots: Shots, events: Column) -> None:
        batch = self._batch
        self._events = batch.where(shots, self._events + events, self._events)
        if reach := len(self._events_before):
            place = batch.compress(shots, self._received) % reach
            self._events_before[place, batch.members(shots)] = batch.compress(shots, self._events)

    def _events_up_to(self, shots: Shots, ago: int) -> Column:
        if not (reach := len(self._events_before)):
            return 0
        place = np.maximum(self._batch.compress(shots, self._received) - ago, 0) % reach
        return self._batch.expand(shots, self._events_before[place, self._batch.members(shots)])
