"""Patches of the rotated surface code and the repetition code, and the checks that they measure.

Data qubits lie at odd coordinates, and each check's ancilla at even ones between them. Logical Z is
a row of a surface-code patch, and logical X a column.
"""

from typing import NamedTuple, TypeAlias

Place: TypeAlias = tuple[int, int]

# The order of a check's gates. A fault on the ancilla halfway then spreads to two qubits that lie
# across the logical operator of their kind, and so does not shorten it.
_CORNERS = {"X": ((-1, -1), (1, -1), (-1, 1), (1, 1)), "Z": ((-1, -1), (-1, 1), (1, -1), (1, 1))}


class Check(NamedTuple):
    """Holds a stabilizer. `data` has the qubit that it meets in each layer of gates, or None."""

    ancilla: Place
    basis: str
    data: tuple[Place | None, ...]

    @property
    def support(self) -> list[Place]:
        return [qubit for qubit in self.data if qubit]


class Patch(NamedTuple):
    """Describes one logical qubit."""

    data: list[Place]
    checks: list[Check]
    logical: dict[str, list[Place]]  # by basis


def surface_patch(top: int, rows: int, columns: int, left: int = 0) -> Patch:
    """Returns a rotated surface-code patch whose first row and column are `top` and `left`.

    Patches in which both are even fit one pattern, and so can be merged.
    """
    data = [
        (2 * x + 1, 2 * y + 1) for y in range(top, top + rows) for x in range(left, left + columns)
    ]
    checks, present = [], set(data)
    for y in range(top, top + rows + 1):
        for x in range(left, left + columns + 1):
            basis = "XZ"[(x + y) % 2]
            is_inside = left < x < left + columns if basis == "X" else top < y < top + rows
            corners = ((2 * x + dx, 2 * y + dy) for dx, dy in _CORNERS[basis])
            if is_inside:
                met = tuple(corner if corner in present else None for corner in corners)
                checks.append(Check((2 * x, 2 * y), basis, met))
    return Patch(data, checks, {"Z": data[:columns], "X": data[::columns]})


def repetition_patch(top: int, columns: int) -> Patch:
    """Returns a repetition-code patch, which corrects only bit flips."""
    y = 2 * top + 1
    data = [(2 * x + 1, y) for x in range(columns)]
    checks = [Check((2 * x, y), "Z", (data[x - 1], data[x])) for x in range(1, columns)]
    return Patch(data, checks, {"Z": data[:1], "X": data})
