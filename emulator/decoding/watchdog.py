"""Runs someone else's code on a thread that may be left behind, as nothing can interrupt it."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")
_LONGEST_SLEEP_S = 1.0
_this_thread = threading.local()


class Watchdog:
    """Gives each call `seconds`. The watched code says with `begin` that a new call begins."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.call, self.deadline = seconds, "", math.inf

    def begin(self, call: str) -> None:
        self.call, self.deadline = call, time.monotonic() + self.seconds

    def run(self, work: Callable[[], T]) -> Future[T]:
        """Returns the outcome, which is not done if some call took too long."""
        outcome: Future[T] = Future()

        def watched() -> None:
            _this_thread.watchdog = self
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        self.begin(self.call)
        thread = threading.Thread(target=watched, daemon=True)
        thread.start()
        while thread.is_alive() and (left := self.deadline - time.monotonic()) > 0:
            thread.join(min(left, _LONGEST_SLEEP_S))
        return outcome


def allow(seconds: float) -> None:
    """Gives the call that this thread is in its whole time again, and `seconds` more."""
    if watchdog := getattr(_this_thread, "watchdog", None):
        watchdog.deadline = time.monotonic() + watchdog.seconds + seconds


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """For work of our own within a watched call, such as making an error model."""
    allow(math.inf)
    try:
        yield
    finally:
        allow(0)
