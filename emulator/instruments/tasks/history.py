"""Records what the dispatcher knows of one task: its slices, its end, and its windows."""

from typing import NamedTuple

from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER

# What a shot's record has of each node's work. The first two are the time that its workers were
# busy. The next two are the time that rounds and requests bring while the patches play.
SUMMED_NODE_COUNTS = (
    *("busy_ticks", "strong_ticks", "round_ticks", "request_ticks"),
    *("verdicts", "escalated"),
)


class JobSize(NamedTuple):
    """Holds the counts for which a job is charged."""

    rounds: Column = 0
    detectors: Column = 0
    events: Column = 0

    def plus(self, other: "JobSize") -> "JobSize":
        return JobSize(*(amount + more for amount, more in zip(self, other, strict=True)))

    def minus(self, other: "JobSize") -> "JobSize":
        return JobSize(*(amount - less for amount, less in zip(self, other, strict=True)))


class Timestamps:
    """Holds the times of a task's slices, or of its windows. Each shot has its own count."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self.times = batch, list[Column]()
        self.count: Column = 0

    def append(self, shots: Shots, index: int, time: Column) -> None:
        """Adds an entry in shots that have `index` entries so far."""
        if index == len(self.times):
            self.times.append(NEVER)
        self.times[index] = self._batch.where(shots, time, self.times[index])
        self.count = self._batch.where(shots, index + 1, self.count)

    def count_by(self, shots: Shots, time: Column) -> Column:
        """Returns how many entries each of those shots has by a time."""
        count: Column = 0
        for index in range(len(self.times), 0, -1):
            if reached := select(self.times[index - 1] < time + 1, shots):
                count, shots = self._batch.where(reached, index, count), shots ^ reached
                if not shots:
                    break
        return count


class TaskHistory:
    """Holds one task in one batch.

    A list that is indexed by a count has an entry for a count of 0.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.slices, self.windows = Timestamps(batch), Timestamps(batch)
        self.rounds: Column = 0
        self.work = [JobSize()]  # by the count of slices
        self.slices_by_round: list[Column] = [0]
        self.end_time: Column = NEVER
        self.ended: Shots = 0
        self.committed: Shots = 0  # whose last window has been given out
        self.commit_time: Column = NEVER  # when that was
        self.charged: Column = 0  # the slices that some request has been charged for
        self.urged: Column = 0  # the boundary up to which its windows are urgent

    def add_slice(self, shots: Shots, index: int, time: Column, work: JobSize) -> None:
        """Adds a slice in shots that have `index` slices so far."""
        batch, total = self._batch, self.work[index].plus(work)
        self.slices.append(shots, index, time)
        if index + 1 == len(self.work):
            self.work.append(total)
        else:
            pairs = zip(total, self.work[index + 1], strict=True)
            self.work[index + 1] = JobSize(*(batch.where(shots, new, old) for new, old in pairs))
        if isinstance(work.rounds, int) and work.rounds:
            self.rounds = batch.where(shots, total.rounds, self.rounds)
            for count, alike in batch.partition(shots, total.rounds):
                if count == len(self.slices_by_round):
                    self.slices_by_round.append(index + 1)
                self.slices_by_round[count] = batch.where(
                    alike, index + 1, self.slices_by_round[count]
                )

    def end(self, shots: Shots, time: Column) -> None:
        self.ended |= shots
        self.end_time = self._batch.where(shots, time, self.end_time)
