"""The kernel's arithmetic on one shot's vector. `active.py` says what the vector stands for.

Each function takes the operator Q = i^turns X^x Z^z, and uses the first 2^width amplitudes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled

Vector = NDArray[np.complex128]

_COS, _SIN = math.cos(math.pi / 8), math.sin(math.pi / 8)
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
def rotate(vector: Vector, width: int, x: int, z: int, turns: int) -> None:
    """Applies exp(-i pi/8 Q)."""
    factor = _phase(turns + 3) * _SIN
    if not x:
        for index in range(1 << width):
            vector[at(index)] *= _COS + factor * _sign(index & z)
        return
    opposite = _sign(x & z)
    for half in range(1 << (width - 1)):
        index = _with_zero(half, x & -x)
        own, other = vector[at(index)], vector[at(index ^ x)]
        signed = factor * _sign(index & z)
        vector[at(index)] = _COS * own + signed * opposite * other
        vector[at(index ^ x)] = _COS * other + signed * own


@compiled
def project(
    vector: Vector, width: int, x: int, z: int, turns: int, pivot: int, draw: float
) -> bool:
    """Measures Q by a draw from 0 to 1, drops the qubit `pivot`, and returns whether Q was -1.

    The pivot is the highest bit of x, or else of z. So no amplitude is read after it is replaced.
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
        vector[at(half)] = kept
        norm += kept.real**2 + kept.imag**2
    scale = 1 / math.sqrt(norm)
    for half in range(1 << (width - 1)):
        vector[at(half)] *= scale
    return is_one
