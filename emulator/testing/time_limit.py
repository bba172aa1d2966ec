"""Limits the time that a suite of cases may take, and fails one that takes longer."""

import contextlib
import math
import time
from collections.abc import Iterator

from emulator.testing.junit import CaseOutcome

DEFAULT_LIMIT_S = 300
SLOW_LINK_FACTOR = 12  # of that limit, on a serial line or in a Verilog simulator
TIME_LIMIT = "time-limit"  # the check that a suite fails if it is cut short
NOT_TRIED = "not tried, as the suite was cut short"
_FRACTION_AFTER_A_FAILURE = 1 / 3  # of the limit, for the cases that follow the first to fail


class OutOfTimeError(BaseException):
    """A suite's time is over. No handler for a peer's or a decoder's errors catches this."""


class TimeLimit:
    """Counts the seconds of a suite's cases. A case calls `check` before each thing that it awaits.

    The time between cases does not count, as pytest may run other tests then.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.is_cut_short = False
        self._seconds = self._unused = seconds
        self._deadline = math.inf
        self._reason = f"it has used its {seconds:g} s; if that is too little, raise --time-limit"

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def check(self) -> None:
        if self.seconds_left() <= 0:
            raise OutOfTimeError

    @contextlib.contextmanager
    def timing(self, outcome: CaseOutcome) -> Iterator[None]:
        """Times the case that runs in the block, and fails it if the suite's time ends there."""
        started = time.monotonic()
        self._deadline = started + self._unused
        try:
            yield
        except OutOfTimeError:
            self.is_cut_short = True
            outcome.status, outcome.check = "failed", TIME_LIMIT
            outcome.text = f"the suite was cut short here, as {self._reason}"
        outcome.seconds, self._deadline = time.monotonic() - started, math.inf
        self._unused -= outcome.seconds
        after_a_failure = self._seconds * _FRACTION_AFTER_A_FAILURE
        if outcome.status == "failed" and after_a_failure < self._unused:
            self._unused = after_a_failure
            self._reason = (
                f"it goes on for only {after_a_failure:.3g} s after its first failure; correct "
                "that failure, or raise --time-limit"
            )
