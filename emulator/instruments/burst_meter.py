"""Measures how long the decoder takes to catch up after a burst. It tells the decoder nothing."""

from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots, select


class BurstMeter:
    """Follows the decoder's jobs from the arrival of a burst's last round.

    The decoder has caught up when it has decoded the next round too, in which the burst's last
    errors show, and no job has had to wait for it. `end` is the number of that round.
    """

    def __init__(self, end: int, batch: Batch) -> None:
        self._end, self._batch = end, batch
        self._since: Column = 0
        self._unfinished: Shots = 0  # in which no job has yet taken that round
        self._waited: Shots = 0  # whose latest job had to wait
        self._following: Shots = 0
        self.ticks: Column = -1  # until it has caught up, or -1 if the burst has not ended

    @property
    def still_behind(self) -> Shots:
        return self._following & self._waited

    def add_round(self, shots: Shots, time: Column, received: Column) -> None:
        if ended := select(received == self._end, shots):
            self._since = self._batch.where(ended, time, self._since)
            self._following |= ended
            self._unfinished |= ended

    def start_job(self, shots: Shots, ready: Column, start: Column) -> None:
        waited = select(start > ready, shots & self._following)
        self._waited = self._waited & ~shots | waited
        self._following &= ~shots | waited | self._unfinished

    def finish_job(self, shots: Shots, end: Column, decoded: Column) -> None:
        if followed := shots & self._following:
            self.ticks = self._batch.where(followed, end - self._since, self.ticks)
            self._unfinished &= ~select(decoded > self._end, followed)
