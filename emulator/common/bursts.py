"""Defines a burst of errors that the decoder's error model does not include."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import mix, stream_key

NO_END = 1 << 62


class ErrorBurst(NamedTuple):
    """Depolarizes `qubits` by `error` after each round from `from_round` up to `to_round`."""

    qubits: list[int]
    from_round: int
    to_round: int
    error: float
    chance: float  # the probability that a shot has this burst

    def strikes(self, seed: int, number: int, first: int, count: int) -> NDArray[np.bool_]:
        """Returns whether each of `count` shots has this burst, whose index is `number`."""
        shots = np.arange(first, first + count, dtype=np.uint64)
        draws = mix(mix(shots) + np.uint64(stream_key(seed, "burst", number))) >> np.uint64(11)
        return np.asarray(draws * 2.0**-53 < self.chance)
