"""Measures one shot's decoding time in a decoder that sets itself up anew in every call.

A call with many copies of the shot and a call with one copy pay for the same set-up. Their
difference is therefore decoding alone. Copies are added until that difference stands well clear of
the set-up's own jitter.
"""

import math
from collections.abc import Callable

_MOST_COPIES = 4096  # which resolve a shot's time to a few millionths of the set-up's
_MOST_GROWTH = 64  # of the copies in one step, as a smaller difference may be mere jitter
_CLEAR = 0.5  # the difference that is wanted, as a fraction of the call with one copy


class DifferentialTimer:
    """Times the shots of one error model."""

    def __init__(self) -> None:
        self._set_up = 0.0  # seconds, as last measured

    def shot_seconds(self, single: float, call_seconds: Callable[[int], float]) -> float:
        """Returns the seconds that one more copy of a shot adds to a call.

        `single` is the time of a call with one copy. `call_seconds` makes a call with any count of
        copies, and returns its time.
        """
        copies, added = 1, single - self._set_up
        while True:
            growth = single / max(added, single / _MOST_GROWTH)
            copies = min(math.ceil(copies * max(growth, 1)), _MOST_COPIES)
            many = call_seconds(1 + copies)
            if copies == _MOST_COPIES or many - single >= _CLEAR * single:
                # Other work on the machine only ever adds time, so the faster of two calls counts.
                single, many = min(single, call_seconds(1)), min(many, call_seconds(1 + copies))
                if copies == _MOST_COPIES or many - single >= _CLEAR * single:
                    break
            added = many - single
        seconds = max(many - single, 0) / copies
        self._set_up = single - seconds
        return seconds
