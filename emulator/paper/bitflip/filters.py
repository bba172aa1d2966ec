"""Decoders as filters over hidden states, which take one syndrome at a time (rule P11)."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from emulator.instruments.engines import best_words
from emulator.instruments.settings import StreamFilter
from emulator.paper.bitflip.exact import Chances

# Each fault is so unlikely that the explanation with the fewest outweighs all others together.
# A data flip is the less likely, so that a tie leaves the data alone, as in the matching table.
_DATA_FLIP, _ANCILLA_FAULT = 1e-14, 1e-12


class Filter(NamedTuple):
    """Holds a hidden Markov model of the code, which a streaming decoder steps once per cycle."""

    start: Chances
    steps: Chances  # by syndrome, state before and state after
    scores: Chances  # by correction word and state

    def pack(self) -> StreamFilter:
        start, steps, scores = (np.ascontiguousarray(array, "<f8") for array in self)
        return StreamFilter(
            start.tobytes(), [step.tobytes() for step in steps], [row.tobytes() for row in scores]
        )

    def table(self, cycles: int) -> bytes:
        weights = histories(self.start, self.steps, cycles)
        return best_words(weights @ self.scores.T).astype(np.uint8).tobytes()


def histories(start: Chances, steps: Chances, cycles: int) -> Chances:
    """Returns the joint probability of each syndrome history and final state."""
    weights = start[None]
    for _ in range(cycles):
        weights = (weights @ steps).reshape(-1, len(start))
    return weights


def with_rare_faults(steps: Chances) -> Chances:
    """Adds rare faults: any qubit may flip before the cycle, and either result may be wrong."""
    data, ancilla = (np.array([[1 - p, p], [p, 1 - p]]) for p in (_DATA_FLIP, _ANCILLA_FAULT))
    flips = reduce(np.kron, [data] * 3 + [ancilla] * 2)
    mixed: Chances = np.tensordot(np.kron(ancilla, ancilla), flips @ steps, 1)
    return mixed


def matching_filter() -> Filter:
    """Returns the filter that equals unweighted matching. Its state is the flips so far."""
    steps, states = np.zeros((4, 32, 32)), np.arange(32)
    for state in range(32):
        d1, d2, d3 = (state >> bit & 1 for bit in (4, 3, 2))
        after = state ^ (d1 ^ d2) ^ (d2 ^ d3) << 1
        steps[after & 3, state, after] = 1
    scores = states >> 2 == np.arange(8)[:, None]
    return Filter((states == 0) * 1.0, with_rare_faults(steps), scores * 1.0)
