"""The processor's calculation engines."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from protocol.batch import Column

MAX_TABLE_CYCLES = 8

# From a cycle count and syndrome words to correction words and the ticks that each took.
Decoder: TypeAlias = Callable[[int, Column], tuple[Column, Column]]


class UnknownCycles(LookupError):  # noqa: N818 - a program's fault, reported as its stall
    """The decoder has nothing for this number of cycles."""


def ones(word: Column) -> Column:
    return word.bit_count() if isinstance(word, int) else np.bitwise_count(word).astype(np.int64)


def majority(word: Column, mask: Column) -> Column:
    """1 where more than half of the masked bits are 1, so a tie gives 0."""
    return (2 * ones(word & mask) > ones(mask)) * 1


def table_decoder(tables: list[bytes], latency: int) -> Decoder:
    """Look words up in tables of 4^cycles one-byte entries."""
    by_size = {len(table): np.frombuffer(table, np.uint8) for table in tables}

    def decode(cycles: int, words: Column) -> tuple[Column, Column]:
        if 4**cycles not in by_size:
            held = ", ".join(str(size.bit_length() // 2) for size in sorted(by_size))
            raise UnknownCycles(f"the decoder is set to {cycles} cycles, and has tables for {held}")
        found = by_size[4**cycles].take(words)
        return int(found) if isinstance(words, int) else found.astype(np.int64), latency

    return decode
