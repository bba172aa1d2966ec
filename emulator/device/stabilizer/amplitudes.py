"""The kernel's arithmetic on the vector of one cluster. `active.py` says what that stands for.

Q is the operator i^turns X^x Z^z, and a vector has 2^width amplitudes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled

Vector = NDArray[np.complex128]

_IMPOSSIBLE = 1e-12  # a smaller chance is what rounding has left of 0


@compiled
def _sign(bits: int) -> float:
    """Returns -1 to the count of ones among 32 bits."""
    bits ^= bits >> 16
    bits ^= bits >> 8
    bits ^= bits >> 4
    return 1.0 - 2.0 * ((0x6996 >> (bits & 15)) & 1)


@compiled
def _phase(turns: int) -> complex:
    sign = 1.0 - (turns & 2)
    return complex(0, sign) if turns & 1 else complex(sign, 0)


@compiled
def _with_zero(index: int, bit: int) -> int:
    """Returns the index with a 0 put in at `bit`, which is a power of two."""
    return index + (index & -bit)


@compiled
def rotate(vector: Vector, width: int, x: int, z: int, turns: int, cos: float, sin: float) -> None:
    """Applies cos - i sin Q."""
    factor = _phase(turns + 3) * sin
    if not x:
        for index in range(1 << width):
            vector[at(index)] *= cos + factor * _sign(index & z)
        return
    opposite = _sign(x & z)
    for half in range(1 << (width - 1)):
        index = _with_zero(half, x & -x)
        own, other = vector[at(index)], vector[at(index ^ x)]
        signed = factor * _sign(index & z)
        vector[at(index)] = cos * own + signed * opposite * other
        vector[at(index ^ x)] = cos * other + signed * own


@compiled
def merge(low: Vector, high: Vector, product: Vector) -> None:
    """Writes the tensor product of two vectors."""
    for upper in range(len(high)):
        for lower in range(len(low)):
            product[at(upper * len(low) + lower)] = high[at(upper)] * low[at(lower)]


@compiled
def project(
    vector: Vector, width: int, x: int, z: int, turns: int, pivot: int, draw: float, rest: Vector
) -> bool:
    """Measures Q by a draw from 0 to 1, and returns whether it was -1.

    `rest` gets the state without the qubit `pivot`, which is a bit of x, or else of z.
    """
    phase, total, bit = _phase(turns), 0j, 1 << pivot
    for index in range(1 << width):
        total += vector[at(index ^ x)].conjugate() * vector[at(index)] * _sign(index & z)
    of_zero = (1 + (phase * total).real) / 2
    is_one = of_zero < _IMPOSSIBLE or (draw >= of_zero and of_zero < 1 - _IMPOSSIBLE)
    phase, norm = -phase if is_one else phase, 0.0
    for half in range(1 << (width - 1)):
        index = _with_zero(half, bit)
        if x:
            kept = vector[at(index)] + phase * _sign((index ^ x) & z) * vector[at(index ^ x)]
        else:
            kept = vector[at(index if phase.real * _sign(index & z) > 0 else index | bit)]
        rest[at(half)] = kept
        norm += kept.real**2 + kept.imag**2
    scale = 1 / math.sqrt(norm)
    for half in range(1 << (width - 1)):
        rest[at(half)] *= scale
    return is_one
