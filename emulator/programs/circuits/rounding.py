"""Lets the noiseless analysis follow the circuit whose rotations are rounded to Clifford gates.

A rotation may be a coherent error. A parity that the exact circuit does not fix is therefore
compared with its value in the *rounded* circuit. T gates have no nearest Clifford gate, and stay.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from emulator.circuit.tree import Circuit

_HALF_TURN = 1 - 1e-6  # less what rounding may have lost of a sum of angles


class Rounding:
    """Says which of the two circuits is being followed, and how far apart they may be.

    Attributes:
        applies: Whether the two circuits differ.
        is_on: Whether the rounded circuit is being followed.
        drift: The sum of the angles that have been rounded away from the parity, in half turns.
        has_errors: Whether some parity is compared with a value that rotations may move it from.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.applies = any(rotation.operation.is_rounded for rotation in circuit.rotations)
        self.is_on = self.has_errors = False
        self.drift = 0.0
        self._selects_shots = any(statement.discards for statement in circuit.statements) or any(
            block.retries_if or block.goes_on for block in circuit.root.blocks()
        )

    @contextmanager
    def rounded(self) -> Iterator[None]:
        """Switches to the rounded circuit while the block follows one parity."""
        self.is_on, self.drift = True, 0.0
        try:
            yield
        finally:
            self.is_on = False

    @property
    def settles_parity(self) -> bool:
        """Whether the exact circuit cannot fix the latest parity at another value.

        The rotations would have to add up to a half turn, unless the program keeps only the shots
        with a rare result. This spares the exact analysis, whose sums grow with each rotation.
        """
        return not self.drift if self._selects_shots else self.drift < _HALF_TURN

    def accept(self) -> None:
        """Notes that the latest parity is compared with its value in the rounded circuit."""
        self.has_errors |= self.drift > 0
