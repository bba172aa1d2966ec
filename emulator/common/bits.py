"""Rows of packed bits, with bit k in bit k % 8 of byte k // 8, as Stim has them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Packed: TypeAlias = NDArray[np.uint8]

_WORDS_AT_ONCE = 1 << 16  # so that they stay in the CPU's cache


def read_bits(rows: Packed, start: int, end: int) -> NDArray[np.uint8]:
    """Returns columns `start` up to `end`, with a byte for each bit."""
    octets = rows[:, start // 8 : -(-end // 8)]
    bits = np.unpackbits(octets.ravel(), bitorder="little")  # far quicker than by short rows
    return bits.reshape(len(rows), 8 * octets.shape[1])[:, start % 8 :][:, : end - start]


def slice_bits(rows: Packed, start: int, end: int) -> Packed:
    """Returns columns `start` up to `end`, packed."""
    width, shift, source = -(-(end - start) // 8), start % 8, rows[:, start // 8 : -(-end // 8)]
    octets = np.zeros((len(rows), width + 1), np.uint8)
    octets[:, : source.shape[1]] = source
    if shift:
        flat = octets.ravel()  # far quicker than by short rows
        carried = flat[1:] * np.uint8(256 >> shift)
        flat >>= shift
        flat[:-1] |= carried
    octets[:, width - 1] &= 0xFF >> (start - end) % 8
    return octets[:, :width].copy()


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


def select_bits(rows: Packed, columns: NDArray[np.int64]) -> Packed:
    """Returns those columns, packed. They must be in rising order, and there must be some.

    Neighbours that move by the same distance are moved together, up to 32 in a word.
    """
    places = np.arange(len(columns))
    moves = np.stack([columns >> 5, places >> 5, (places & 31) - (columns & 31)])
    firsts = np.flatnonzero(np.diff(moves, prepend=-1).any(axis=0))
    sources, targets, shifts = moves[:, firsts]
    masks = np.bitwise_or.reduceat(1 << (columns & 31), firsts).astype(np.uint32)[:, None]
    left, right = (distances.clip(0).astype(np.uint32)[:, None] for distances in (shifts, -shifts))
    # A word's first piece is added in the first sweep, its second in the second, and so on.
    ranks = np.arange(len(firsts)) - targets.searchsorted(targets)
    sweeps = [np.flatnonzero(ranks == rank) for rank in range(ranks.max() + 1)]
    selected = np.empty((len(rows), -(-len(columns) // 8)), np.uint8)
    step = _WORDS_AT_ONCE // (rows.shape[1] // 4 + 1) + 1
    for at in range(0, len(rows), step):
        padded = np.pad(rows[at : at + step], ((0, 0), (0, -rows.shape[1] % 4)))
        words = padded.view("<u4").T.copy()
        joined = np.zeros((targets[-1] + 1, len(padded)), "<u4")
        for sweep in sweeps:
            joined[targets[sweep]] |= (
                (words[sources[sweep]] & masks[sweep]) << left[sweep] >> right[sweep]
            )
        selected[at : at + step] = joined.T.copy().view(np.uint8)[:, : selected.shape[1]]
    return selected
