"""Predicts a round's time if a stretch went on, for a decoder that reports its times.

A decoder may do its work on every few rounds, begin late, or slow down as the history grows. The
mean over a short stretch then differs from the mean in the long run.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STANDARD_ERRORS = 4  # by which a slope must lie above 0
_FEWEST_FOR_A_SLOPE = 3


class RoundTimeRange(NamedTuple):
    """Bounds the mean time of a round in the long run, in ticks."""

    least: float
    most: float
    is_rising: bool  # whether the time was still rising at the end of the stretch

    @classmethod
    def of(cls, mean: float, slices: Sequence[float]) -> "RoundTimeRange":
        """Returns the range, given the mean round time in each equal slice of the stretch.

        One slice more or less may bring one more of the longest jobs.
        """
        if len(slices) < 2:
            return cls(mean, mean, False)
        later_half = slices[len(slices) // 2 :]
        later_mean = float(np.mean(later_half))
        margin = float(np.ptp(slices)) / len(slices)
        return cls(
            max(min(mean - margin, later_mean), min(slices[1:])),
            min(max(mean + margin, later_mean), max(slices)),
            _rises(slices) and _rises(later_half),
        )


def _rises(times: Sequence[float]) -> bool:
    if len(times) < _FEWEST_FOR_A_SLOPE or times[-1] <= times[0] + 1:
        return False
    places = np.arange(len(times)) - (len(times) - 1) / 2
    slope = float(places @ times / (places @ places))
    residuals = np.array(times) - np.mean(times) - slope * places
    variance = residuals @ residuals / (len(times) - 2) / (places @ places)
    return slope > _STANDARD_ERRORS * math.sqrt(variance)
