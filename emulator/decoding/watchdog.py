"""Keeps the time of calls to a decoder: their deadline, and how much of each was our own work."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


class OverdueError(BaseException):
    """A call has passed its deadline. A decoder's `except Exception` does not catch this."""


class Watchdog:
    """Gives each call `seconds`. The watched code says with `begin` that a new call begins."""

    def __init__(self, seconds: float = math.inf, call: str = "") -> None:
        self.seconds, self.call, self.is_given_up = seconds, call, False
        self._deadline = math.inf

    def begin(self, call: str) -> None:
        """Raises OverdueError if the caller has given up, so that no further call is made."""
        if self.is_given_up:
            raise OverdueError
        self.call = call
        self.restart()

    def restart(self, more_seconds: float = 0) -> None:
        self._deadline = time.monotonic() + self.seconds + more_seconds

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def watch(self, work: Callable[[], T]) -> T:
        """Does the work on this thread, where `allow` and `unwatched` then act on this watchdog."""
        outer, _this_thread.watchdog = _this_thread.watchdog, self
        try:
            return work()
        finally:
            _this_thread.watchdog = outer


class _ThreadState(threading.local):
    watchdog: Watchdog | None = None
    is_unwatched = False
    unwatched_seconds = 0.0


_this_thread = _ThreadState()


def allow(seconds: float) -> None:
    """Gives the call that this thread is in its whole time again, and `seconds` more."""
    if watchdog := _this_thread.watchdog:
        if watchdog.is_given_up:
            raise OverdueError
        watchdog.restart(seconds)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Marks our own work within a decoder's call, such as making an error model.

    That work counts neither towards the call's limit nor towards its measured time.
    """
    if _this_thread.is_unwatched:
        yield
        return
    started = time.perf_counter()
    allow(math.inf)
    _this_thread.is_unwatched = True
    try:
        yield
    finally:
        _this_thread.is_unwatched = False
        allow(0)
        _this_thread.unwatched_seconds += time.perf_counter() - started


def decoder_clock() -> float:
    """Returns the seconds on a clock that stands still during this thread's unwatched work."""
    return time.perf_counter() - _this_thread.unwatched_seconds
