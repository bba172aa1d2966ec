"""Keeps the time of calls to a decoder: their deadline, and how much of each was our own work."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from emulator.decoding.stopwatch import Stopwatch

T = TypeVar("T")


class OverdueError(BaseException):
    """A call has passed its deadline. A decoder's `except Exception` does not catch this."""


class Watchdog:
    """Gives each call `seconds`. The watched code says with `begin` that a new call begins."""

    def __init__(self, seconds: float = math.inf, call: str = "") -> None:
        self.seconds, self.call, self.is_given_up = seconds, call, False
        self._deadline = math.inf
        self._left_in_pause: float | None = None  # the seconds that remain, while it is paused

    def begin(self, call: str) -> None:
        self.restart()
        self.call = call

    def restart(self, more_seconds: float = 0) -> None:
        """Raises OverdueError if the caller has given up, so that no further call is made."""
        if self.is_given_up:
            raise OverdueError
        if self._left_in_pause is None:
            self._deadline = time.monotonic() + self.seconds + more_seconds
        else:
            self._left_in_pause = self.seconds + more_seconds

    def pause(self) -> None:
        """Raises OverdueError at the deadline, which another thread may miss between pauses."""
        if self.is_given_up or self.seconds_left() <= 0:
            self.is_given_up = True
            raise OverdueError
        self._left_in_pause, self._deadline = self.seconds_left(), math.inf

    def resume(self) -> None:
        if (left := self._left_in_pause) is not None:
            self._left_in_pause, self._deadline = None, time.monotonic() + left

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def watch(self, work: Callable[[], T]) -> T:
        """Does the work on this thread, where `allow` and `unwatched` then act on this watchdog.

        The time counts from here, and not from when the work was queued.
        """
        self.restart()
        outer, _this_thread.watchdog = _this_thread.watchdog, self
        try:
            return work()
        finally:
            _this_thread.watchdog = outer


class _ThreadState(threading.local):
    """Holds the watchdog and the stopwatch of the current thread."""

    watchdog: Watchdog | None = None
    stopwatch: Stopwatch | None = None  # that times the call which this thread is in
    is_unwatched = False


_this_thread = _ThreadState()


def allow(seconds: float) -> None:
    """Gives the call that this thread is in its whole time again, and `seconds` more."""
    if watchdog := _this_thread.watchdog:
        watchdog.restart(seconds)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Marks our own work within a decoder's call, such as making an error model.

    That work counts neither towards the call's limit nor towards its measured time. Afterwards the
    call has as long as it had left before, so one that keeps asking for such work still ends.
    """
    if _this_thread.is_unwatched:
        yield
        return
    watchdog, stopwatch = _this_thread.watchdog, _this_thread.stopwatch
    if stopwatch:
        stopwatch.stop()
    try:
        _this_thread.is_unwatched = True
        if watchdog:
            watchdog.pause()
        yield
    finally:
        _this_thread.is_unwatched = False
        if watchdog:
            watchdog.resume()
        if stopwatch:
            stopwatch.start()


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """Returns what a call returns, and its seconds without any unwatched work."""
    outer, stopwatch = _this_thread.stopwatch, Stopwatch()
    _this_thread.stopwatch = stopwatch
    try:
        with stopwatch:
            returned = call()
    finally:
        _this_thread.stopwatch = outer
    return returned, stopwatch.seconds
