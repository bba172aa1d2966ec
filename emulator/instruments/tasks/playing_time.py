"""Measures the time over which tasks bring their work, by which their loads are found.

Patches start and end at different times, so a mean over the whole shot would hide the load while
most of them play. If c(t) sequencers play at the time t, the *playing time* is the square of the
integral of c, over the integral of its square. That is the shot's duration if c is constant.
"""

from typing import NamedTuple

import numpy as np

from protocol.batches.batch import Batch
from protocol.batches.column import Column, as_int64, spread
from protocol.batches.shots import Shots


class PlayedTask(NamedTuple):
    """Says when a task began and ended in each shot, and how many sequencers played it."""

    start: Column
    end: Column
    sequencers: int


def playing_time(tasks: list[PlayedTask], batch: Batch, shots: Shots) -> Column:
    """Returns that time in ticks for those shots, in which all tasks are over, and else 0."""
    if not (tasks and shots):
        return 0
    ends = [batch.where(shots, time, 0) for task in tasks for time in (task.start, task.end)]
    width = 1 if all(isinstance(time, int) for time in ends) else batch.count
    times = np.stack([np.broadcast_to(as_int64(time), width) for time in ends])
    changes = np.array([sign * task.sequencers for task in tasks for sign in (1, -1)])
    order = times.argsort(axis=0)
    playing = changes[order].cumsum(axis=0)[:-1]
    areas = playing * np.diff(np.take_along_axis(times, order, axis=0), axis=0)
    total, squares = areas.sum(axis=0).astype(float), (playing * areas).sum(axis=0)
    ticks = np.rint(total * total / np.maximum(squares, 1)).astype(np.int64)
    return int(ticks[0]) if width == 1 else spread(ticks)
