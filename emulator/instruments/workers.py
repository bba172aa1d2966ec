"""Schedules a decoder's workers in virtual time, and says how long their jobs take."""

import numpy as np

from emulator.instruments.settings import DecoderTiming
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import HORIZON


def job_ticks(
    timing: DecoderTiming,
    batch: Batch,
    shots: Shots,
    rounds: Column,
    detectors: Column,
    events: Column,
    jobs: int = 1,
) -> Column:
    """Returns the time of a job that covers so many rounds, detectors and detection events."""
    ticks = timing.job * jobs + timing.round * batch.compress(shots, rounds)
    ticks = ticks + timing.event * batch.compress(shots, events)
    ticks = np.rint(np.minimum(ticks + timing.detector * batch.compress(shots, detectors), HORIZON))
    return batch.expand(shots, ticks.astype(np.int64) if ticks.ndim else int(ticks))


class Workers:
    """Keeps the time from which each worker is free, in each shot of a batch."""

    def __init__(self, count: int, batch: Batch) -> None:
        self._batch, self._unlisted = batch, count - 1
        self._free: list[Column] = [0]  # soonest first. A worker is listed once a job needs it.

    @property
    def soonest_free(self) -> Column:
        return self._free[0]

    def occupy(self, shots: Shots, end: Column) -> None:
        """Keeps the worker that is free soonest busy until `end`."""
        batch, free = self._batch, self._free
        if shots == batch.all:
            free.append(end)
            del free[0]
            for place in reversed(range(len(free) - 1)):
                before, after = free[place : place + 2]
                if not select(before > after, shots):
                    break
                free[place : place + 2] = sooner(before, after), later(before, after)
        else:
            for place, other in enumerate([*free[1:], HORIZON]):
                free[place] = batch.where(shots, sooner(end, other), free[place])
                end = later(end, other)
        if self._unlisted and select(free[0] > 0, shots):
            self._unlisted -= 1
            free.insert(0, 0)
