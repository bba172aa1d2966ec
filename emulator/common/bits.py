"""Rows of packed bits, with bit k in bit k % 8 of byte k // 8, as Stim has them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Packed: TypeAlias = NDArray[np.uint8]


def read_bits(rows: Packed, start: int, end: int) -> NDArray[np.uint8]:
    """Returns columns `start` up to `end`, with a byte for each bit."""
    octets = rows[:, start // 8 : -(-end // 8)]
    bits = np.unpackbits(octets.ravel(), bitorder="little")  # far quicker than by short rows
    return bits.reshape(len(rows), 8 * octets.shape[1])[:, start % 8 :][:, : end - start]


def pack_bits(bits: NDArray[np.uint8] | NDArray[np.bool_]) -> Packed:
    return np.packbits(bits, axis=1, bitorder="little")


def flip_bits(rows: Packed, columns: NDArray[np.int64], flips: NDArray[np.uint8]) -> None:
    """XORs each column of `flips` into that column of the rows."""
    if len(columns):
        first = int(columns.min()) // 8
        spread = np.zeros((len(rows), int(columns.max()) + 1 - 8 * first), np.uint8)
        spread[:, columns - 8 * first] = flips
        packed = pack_bits(spread)
        rows[:, first : first + packed.shape[1]] ^= packed
