"""Writes the entries of the kernel's code."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from emulator.device.stabilizer import kernel

Code = Iterator[int]

_CERTAIN = 40.0  # a hazard that no budget drawn from 53 bits survives


def entry(op: int, numbers: Iterable[int]) -> Code:
    if listed := list(numbers):
        yield from (op, len(listed), *listed)


def as_integer(number: float) -> int:
    return int(struct.unpack("q", struct.pack("d", number))[0])


def channel(
    chances: Sequence[float], flips: Sequence[int], sites: list[list[int]], op: int = kernel.NOISE
) -> Code:
    """Yields a channel, in which at most one outcome strikes each site and flips its rows.

    With the `op` WHERE, it strikes only in the shots that have the site's first row set.
    """
    outcomes = [(chance, flipped) for chance, flipped in zip(chances, flips, strict=True) if chance]
    if outcomes and sites:
        total = sum(chance for chance, _ in outcomes)
        hazard = -math.log1p(-total) if total < 1 else _CERTAIN
        numbers = [as_integer(hazard if op == kernel.NOISE else total)]
        numbers += len(sites[0]), len(outcomes)
        bounds = np.cumsum([chance / total for chance, _ in outcomes]).tolist()
        for bound, (_, flipped) in zip(bounds, outcomes, strict=True):
            numbers += as_integer(bound), flipped
        yield from entry(op, numbers + [row for site in sites for row in site])


def where(row_pairs: Iterable[tuple[int, int]], chance: float) -> Code:
    """Flips each pair's second row with a probability, in the shots that have its first set."""
    return channel([chance], [0b10], [[*pair] for pair in row_pairs], kernel.WHERE)


def depolarize_where(sites: Iterable[tuple[int, int]], chance: float) -> Code:
    """Depolarizes sites, each of which is a row that selects the shots and a qubit's X row."""
    rows = [[condition, row, row + 1] for condition, row in sites]
    return channel([chance / 3] * 3, [0b010, 0b110, 0b100], rows, kernel.WHERE)
