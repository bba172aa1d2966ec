"""Does the kernel's arithmetic on one cluster's vectors, which `active.py` describes.

Q is the operator i^turns X^x Z^z, and a vector has 2^width amplitudes. The vectors of a few shots
lie side by side, so that vector instructions can work on them together. Each shot has a column, or
*lane*. Rows 2k and 2k + 1 have the real and the imaginary part of amplitude k.
"""

import math

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled

Vectors = NDArray[np.float64]  # of shape (2 * 2^width, lanes)
Lanes = NDArray[np.float64]  # a number for each lane
Chosen = NDArray[np.float64]  # for each lane, 0 if its vector must stay as it is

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
def _get(vectors: Vectors, index: int, lane: int) -> complex:
    return complex(vectors[at(2 * index), at(lane)], vectors[at(2 * index + 1), at(lane)])


@compiled
def _put(vectors: Vectors, index: int, lane: int, value: complex) -> None:
    vectors[at(2 * index), at(lane)] = value.real
    vectors[at(2 * index + 1), at(lane)] = value.imag


@compiled
def _put_if(vectors: Vectors, index: int, lane: int, value: complex, chosen: Chosen) -> None:
    old = _get(vectors, index, lane)
    _put(vectors, index, lane, value if chosen[at(lane)] else old)


@compiled
def _times(scale: float, value: complex) -> complex:
    return complex(scale * value.real, scale * value.imag)


@compiled
def clear(vectors: Vectors, chosen: Chosen) -> None:
    """Puts a new cluster's one qubit in 0."""
    for index in range(2):
        for lane in range(len(chosen)):
            _put_if(vectors, index, lane, complex(1 - index, 0), chosen)


@compiled
def rotate(vectors: Vectors, x: int, z: int, turns: int, angle: float, signs: Chosen) -> None:
    """Applies exp(-i Q angle / 2), with the angle times each lane's sign of 1, -1 or 0."""
    cos, factor = math.cos(angle / 2), _times(math.sin(angle / 2), _phase(turns + 3))
    if not x:
        for index in range(len(vectors) >> 1):
            signed = _times(_sign(index & z), factor)
            for lane in range(len(signs)):
                sign = signs[at(lane)]
                turn = (cos if sign else 1.0) + _times(sign, signed)
                _put(vectors, index, lane, turn * _get(vectors, index, lane))
        return
    for half in range(len(vectors) >> 2):
        index = _with_zero(half, x & -x)
        forth = _times(_sign(index & z), factor)
        back = _times(_sign(x & z), forth)
        for lane in range(len(signs)):
            sign = signs[at(lane)]
            kept = cos if sign else 1.0
            amplitude, other = _get(vectors, index, lane), _get(vectors, index ^ x, lane)
            _put(vectors, index, lane, _times(kept, amplitude) + _times(sign, back * other))
            _put(vectors, index ^ x, lane, _times(kept, other) + _times(sign, forth * amplitude))


@compiled
def copy(source: Vectors, target: Vectors, chosen: Chosen) -> None:
    for index in range(len(source) >> 1):
        for lane in range(len(chosen)):
            _put_if(target, index, lane, _get(source, index, lane), chosen)


@compiled
def merge(low: Vectors, high: Vectors, product: Vectors, chosen: Chosen) -> None:
    """Writes the tensor product of two vectors."""
    size = len(low) >> 1
    for upper in range(len(high) >> 1):
        for lower in range(size):
            for lane in range(len(chosen)):
                both = _get(high, upper, lane) * _get(low, lower, lane)
                _put_if(product, upper * size + lower, lane, both, chosen)


@compiled
def expectation(vectors: Vectors, x: int, z: int, turns: int, means: Lanes) -> None:
    """Writes each lane's mean value of Q."""
    for lane in range(len(means)):
        means[at(lane)] = 0
    for index in range(len(vectors) >> 1):
        signed = _times(_sign(index & z), _phase(turns))
        for lane in range(len(means)):
            term = _get(vectors, index ^ x, lane).conjugate() * _get(vectors, index, lane)
            means[at(lane)] += (signed * term).real


@compiled
def is_minus(mean: float, draw: float) -> bool:
    """Returns whether a measurement of Q gives -1, by a draw from 0 to 1."""
    of_plus = (1 + mean) / 2
    return (of_plus < _IMPOSSIBLE) | ((draw >= of_plus) & (of_plus < 1 - _IMPOSSIBLE))


@compiled
def project(
    vectors: Vectors,
    x: int,
    z: int,
    turns: int,
    pivot: int,
    results: Chosen,
    rest: Vectors,
    norms: Lanes,
) -> None:
    """Collapses each lane to its result for Q, of 1 or -1. `norms` is scratch.

    `rest` gets the state without the qubit `pivot`, which is a bit of x, or else of z.
    """
    for lane in range(len(norms)):
        norms[at(lane)] = 0
    for half in range(len(rest) >> 1):
        index = _with_zero(half, 1 << pivot)
        partner, signed = index ^ (x or 1 << pivot), _times(_sign((index ^ x) & z), _phase(turns))
        for lane in range(len(results)):
            amplitude, other = _get(vectors, index, lane), _get(vectors, partner, lane)
            turn = _times(results[at(lane)], signed)
            kept = amplitude + turn * other if x else amplitude if turn.real > 0 else other
            _put_if(rest, half, lane, kept, results)
            norms[at(lane)] += kept.real * kept.real + kept.imag * kept.imag
    for lane in range(len(norms)):
        norms[at(lane)] = 1 / math.sqrt(norms[at(lane)]) if results[at(lane)] else 1.0
    for row in range(len(rest)):
        for lane in range(len(norms)):
            rest[at(row), at(lane)] *= norms[at(lane)]
