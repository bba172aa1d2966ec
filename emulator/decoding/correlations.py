"""Estimates each edge's probability from how often its detectors fire together.

The formulas are those of Spitz et al., arXiv:1712.02360. They are exact if each fault flips at most
two detectors, and the faults are independent.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import Packed, read_bits

Values = NDArray[np.float64]

_SIGMAS = 2  # by which an estimate must lie above 0, for the shots to have fixed it
_LEAST = 1e-12
_BITS_AT_ONCE = 1 << 25


class Estimates(NamedTuple):
    """Holds the estimated probability of each edge, and whether the shots have fixed it."""

    chances: Values
    is_fixed: NDArray[np.bool_]


class Correlations:
    """Counts events over batches. `pairs` has each edge's detectors, with -1 for the boundary."""

    def __init__(self, pairs: NDArray[np.int64], detectors: int) -> None:
        self._first, self._second = pairs.T
        self._alone, self._together = np.zeros(detectors), np.zeros(len(pairs))
        self.shots = 0

    def add(self, events: Packed) -> None:
        size = _BITS_AT_ONCE // (len(self._alone) + len(self._together)) + 1
        for start in range(0, len(events), size):
            bits = read_bits(events[start : start + size], 0, len(self._alone))
            columns = np.packbits(bits, axis=0).T
            self._alone += np.bitwise_count(columns).sum(axis=1)
            both = columns[self._first] & columns[self._second]
            self._together += np.bitwise_count(both).sum(axis=1)
        self.shots += len(events)

    def estimate(self, believed: Values) -> Estimates:
        """Returns the estimates. An edge that the shots do not fix stays near `believed`."""
        is_inner, shots = self._second >= 0, self.shots
        first, second = self._alone[self._first] / shots, self._alone[self._second] / shots
        both = self._together / shots
        with np.errstate(divide="ignore", invalid="ignore"):
            agreement = 1 - 2 * (first + second - 2 * both)
            chances = 0.5 - np.sqrt((0.25 - (both - first * second) / agreement).clip(0))
            errors = np.sqrt(np.maximum(both, 1 / shots) / shots) / abs(agreement)
            # An edge to the boundary takes what the detector's other edges leave unexplained.
            rest, variance = np.ones(len(self._alone)), self._alone.clip(1) / shots**2
            for ends in (self._first[is_inner], self._second[is_inner]):
                np.multiply.at(rest, ends, 1 - 2 * chances[is_inner])
            chances = np.where(is_inner, chances, 0.5 - (0.5 - first) / rest[self._first])
            errors = np.where(is_inner, errors, np.sqrt(variance[self._first]))
            is_known = np.isfinite(chances + errors)
            is_fixed = is_known & (chances > _SIGMAS * errors) & (chances < 0.5)
            allowed = believed.clip(chances - errors, chances.clip(0) + errors)
        chosen = np.where(is_fixed, chances, np.where(is_known, allowed, believed))
        return Estimates(chosen.clip(_LEAST, 0.5), is_fixed)
