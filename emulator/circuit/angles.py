"""Parses a rotation's angles, in half turns, and finds the nearest Clifford gate.

One angle t stands for exp(-i t pi/2 P), where P is a Pauli product. Three angles stand for the
one-qubit gate U3(theta, phi, lambda), which is R_Z(lambda), then R_Y(theta), then R_Z(phi).
"""

import math
from functools import cache, lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np
import stim
from numpy.typing import NDArray

Angles: TypeAlias = tuple[float, ...]

T_ANGLE, QUARTER_TURN = 0.25, 0.5
_ROUNDING = 2e-7  # covers an angle that was printed in radians, with six decimals
_PAULIS = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]]),
}


def normalized(angle: float) -> float:
    """Returns the equal angle above -1 and up to 1. Near a multiple of T's, it is that multiple."""
    angle = math.remainder(angle, 2)
    if abs(angle - (multiple := round(angle / T_ANGLE) * T_ANGLE)) <= _ROUNDING:
        return 1.0 if multiple == -1 else multiple
    return angle


def is_clifford(angles: Angles) -> bool:
    return not any(angle % QUARTER_TURN for angle in angles)


def is_clifford_and_t(angles: Angles) -> bool:
    """Returns whether the rotation is made of Clifford and T gates."""
    return not any(angle % T_ANGLE for angle in angles)


def euler_steps(angles: Angles) -> list[tuple[str, float]]:
    """Returns the axis and the angle of each of U3's rotations, in the order of play."""
    theta, phi, lambda_ = angles
    return [("Z", lambda_), ("Y", theta), ("Z", phi)]


@lru_cache(maxsize=4096)
def nearest_clifford(angles: Angles) -> Angles:
    """Returns the angles of the nearest Clifford gate. Of T's two neighbours, it takes S."""
    if is_clifford_and_t(angles):
        return tuple(
            math.copysign(QUARTER_TURN, angle) if angle % QUARTER_TURN else angle
            for angle in angles
        )
    if len(angles) == 1:
        return (normalized(round(angles[0] / QUARTER_TURN) * QUARTER_TURN),)
    cliffords, matrices = _one_qubit_cliffords()
    overlaps = abs((matrices.conj() * _matrix(euler_steps(angles))).sum((1, 2)))
    return cliffords[int(overlaps.round(9).argmax())]


@lru_cache(maxsize=4096)
def twirl(angles: Angles) -> tuple[float, ...]:
    """Returns the Pauli twirl of what is left of a rotation after its nearest Clifford gate.

    That is the probability of the rotation's own product, or for U3 those of X, Y and Z.
    """
    nearest = nearest_clifford(angles)
    if len(angles) == 1:
        return (math.sin((angles[0] - nearest[0]) * math.pi / 2) ** 2,)
    rest = _matrix(euler_steps(angles)) @ _matrix(euler_steps(nearest)).conj().T
    return tuple(round(float(abs(np.trace(p @ rest))) ** 2 / 4, 15) for p in _PAULIS.values())


def distance_to_clifford(angles: Angles) -> float:
    """Returns the angle by which a rotation differs from its nearest Clifford gate."""
    return 2 / math.pi * math.asin(math.sqrt(sum(twirl(angles))))


@cache
def clifford_name(steps: tuple[tuple[str, float], ...]) -> str:
    """Returns Stim's name for some quarter turns of one qubit, each with its axis."""
    tableau = stim.Tableau(1)
    for axis, angle in steps:
        quarter_turn = stim.Tableau.from_named_gate(f"SQRT_{axis}")
        tableau = tableau.then(quarter_turn ** round(angle / QUARTER_TURN))
    gates = stim.gate_data().values()
    one_qubit = (gate for gate in gates if gate.is_unitary and gate.is_single_qubit_gate)
    return next(str(gate.name) for gate in one_qubit if gate.tableau == tableau)


@cache
def _one_qubit_cliffords() -> tuple[list[Angles], NDArray[np.complex128]]:
    cliffords: list[Angles] = [*product((0.0, 0.5, 1.0, -0.5), repeat=3)]
    return cliffords, np.array([_matrix(euler_steps(angles)) for angles in cliffords])


def _matrix(steps: list[tuple[str, float]]) -> NDArray[np.complex128]:
    matrix = identity = np.eye(2, dtype=np.complex128)
    for axis, angle in steps:
        half = angle * math.pi / 2
        matrix = (math.cos(half) * identity - 1j * math.sin(half) * _PAULIS[axis]) @ matrix
    return matrix
