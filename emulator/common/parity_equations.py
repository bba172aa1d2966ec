"""Solves a sparse linear system over GF(2), for many right-hand sides at once."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray


class ParityEquations:
    """Solves equations that each give the sum of some unknown bits. A free unknown is 0.

    An equation is solved for its last unknown. The detectors of a circuit mostly end in different
    results, so the system stays about as sparse as it is given.
    """

    def __init__(self, equations: Iterable[Sequence[int]], unknowns: int) -> None:
        self._unknowns = unknowns
        self.dependent: list[int] = []  # the equations that earlier ones add up to
        self._additions: list[tuple[int, int]] = []  # an equation, and an earlier one added to it
        # By unknown, the equation that is solved for it, and that equation's other unknowns.
        self._pivots: dict[int, tuple[int, tuple[int, ...]]] = {}
        for number, terms in enumerate(equations):
            self._eliminate(number, terms)
        self._pivots = dict(sorted(self._pivots.items()))

    def _eliminate(self, number: int, terms: Sequence[int]) -> None:
        left = set[int]()
        for unknown in terms:
            left ^= {unknown}
        while left:
            left.remove(last := max(left))
            if last not in self._pivots:
                self._pivots[last] = number, tuple(left)
                return
            earlier, others = self._pivots[last]
            left.symmetric_difference_update(others)
            self._additions.append((number, earlier))
        self.dependent.append(number)

    def _reduced(self, sums: NDArray[np.uint8]) -> list[int]:
        """Returns an integer for each equation, with a bit for each row of `sums`."""
        packed = np.packbits(np.ascontiguousarray(sums.T), axis=1, bitorder="little")
        columns = [int.from_bytes(column.tobytes(), "little") for column in packed]
        for number, earlier in self._additions:
            columns[number] ^= columns[earlier]
        return columns

    def contradiction(self, sums: NDArray[np.uint8]) -> tuple[int, int] | None:
        """Returns the first row that has no solution, with an equation that it breaks."""
        columns = self._reduced(sums)
        broken = (number for number in self.dependent if columns[number])
        return min((((columns[n] & -columns[n]).bit_length() - 1, n) for n in broken), default=None)

    def solve(self, sums: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Returns a column per unknown, given `sums` with a column per equation."""
        columns, values = self._reduced(sums), [0] * self._unknowns
        for unknown, (number, others) in self._pivots.items():
            value = columns[number]
            for other in others:
                value ^= values[other]
            values[unknown] = value
        width = -(-len(sums) // 8)
        octets = b"".join(value.to_bytes(width, "little") for value in values)
        packed = np.frombuffer(octets, np.uint8).reshape(self._unknowns, width)
        return np.unpackbits(packed, axis=1, count=len(sums), bitorder="little").T
