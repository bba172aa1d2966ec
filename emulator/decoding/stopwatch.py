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
        # The wall clock is read innermost, so that the slower readings are not timed.
        self._started = _seconds_preempted(), time.thread_time(), time.perf_counter()

    def stop(self) -> None:
        wall = time.perf_counter() - self._started[2]
        running = time.thread_time() - self._started[1]
        preempted = _seconds_preempted() - self._started[0]
        # The thread may have been preempted between two readings, and so outside of `wall`.
        self.seconds += max(wall - preempted, min(running, wall))
