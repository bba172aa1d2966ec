"""Cuts a long pulse into slices, so that the qubits can decay while it plays.

Each slice acts at its middle, and decay fills the time between. That is the trapezoid rule for the
Bloch equations, and its error is about the share of a lifetime that one slice takes.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

LIFETIME_SHARE = 0.002  # the most of T1 or T2 that a slice takes, unless there would be too many
MAX_SLICES = 50_000
_THIRD = 2 * math.pi / 3


def even_slices(count: int, size: int) -> list[range]:
    return [range(*ends) for ends in pairwise([*range(0, count, size), count])]


def decay_slices(angles: NDArray[np.float64], count: int, longest: int) -> list[range]:
    """Returns slices of at most `longest` samples. `angles` has a rotation per sample, or one.

    Slices of a whole number of Rabi turns would always show decay the same state. So a slice of a
    fast drive ends a third of a turn past a whole number, and three in a row sample it evenly.
    """
    if len(angles) == 1:
        angle = longest * float(angles[0])
        size = round(longest * _unaliased(angle) / angle) if angle else longest
        return even_slices(count, max(size, 1))
    total = np.concatenate([[0], angles.cumsum()])
    cuts = [0]
    while (start := cuts[-1]) < count:
        end = min(start + longest, count)
        if (angle := total[end] - total[start]) > _THIRD:
            end = int(total.searchsorted(total[start] + _unaliased(angle)))
        cuts.append(min(max(end, start + 1), count))
    return [range(*ends) for ends in pairwise(cuts)]


def _unaliased(angle: float) -> float:
    return angle if angle <= _THIRD else angle - (angle - _THIRD) % (2 * math.pi)
