"""Does Gaussian elimination over GF(2), on vectors that are the bits of integers."""


class XorBasis:
    """Holds the span of the vectors added so far. A *mask* has a bit for each, by its number."""

    def __init__(self) -> None:
        self._rows: dict[int, tuple[int, int]] = {}  # a vector and its mask, by its highest bit

    def reduce(self, vector: int) -> tuple[int, int]:
        """Returns what is left of a vector, and the mask of the vectors that were added to it."""
        mask = 0
        while row := self._rows.get(vector.bit_length()):
            vector, mask = vector ^ row[0], mask ^ row[1]
        return vector, mask

    def add(self, vector: int, number: int) -> int:
        """Returns the mask of a set with this vector that sums to zero, or 0 if there is none."""
        rest, mask = self.reduce(vector)
        if not rest:
            return mask | 1 << number
        self._rows[rest.bit_length()] = rest, mask | 1 << number
        return 0
