"""Measures real time, less the time for which other processes kept a thread from a core.

Processor time alone would miss a decoder's waits for its GPU, its own threads or a server.
"""

import os
import time

_SCHEDULER_STATISTICS = "/proc/thread-self/schedstat"  # Linux only


def _seconds_preempted() -> float:
    """Returns how long this thread has been ready to run without a core, or 0 if unknown."""
    try:
        descriptor = os.open(_SCHEDULER_STATISTICS, os.O_RDONLY)
    except OSError:
        return 0
    try:
        return int(os.read(descriptor, 128).split()[1]) / 1e9
    finally:
        os.close(descriptor)


class Stopwatch:
    """Adds the time of each `with` block to `seconds`. A block must stay on one thread."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        # The wall clock is read innermost too, so that the slower reading is not timed.
        self._started = time.perf_counter(), _seconds_preempted(), time.perf_counter()

    def stop(self) -> None:
        stopped, preempted = time.perf_counter(), _seconds_preempted() - self._started[1]
        # The thread may have been preempted during those readings, which are not timed anyway.
        reading = self._started[2] - self._started[0] + time.perf_counter() - stopped
        self.seconds += max(stopped - self._started[2] - max(preempted - reading, 0), 0)
