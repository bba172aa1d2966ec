"""Keeps a growing row of bits for each shot, such as its results or detection events."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.batches.batch import Batch
from protocol.batches.column import Column, Values, bounds, from_words, to_words
from protocol.batches.shots import Shots
from protocol.wire.message import WORD_BITS


class BitRows:
    """Shots that wait for different times have rows of different lengths."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._words = np.zeros((4, batch.count), np.uint32)  # by word, then by shot
        self.length: Column = 0

    def append(self, shots: Shots, words: dict[int, Column], count: int) -> None:
        """Adds `count` bits to each of `shots`.

        `words` has them by index, and 0 where it lacks one.
        """
        batch = self._batch
        self._make_room(bounds(self.length)[1] + count)
        start = batch.compress(shots, self.length)
        is_block = isinstance(start, int) and not batch.is_rare(shots)
        members = slice(None) if is_block else batch.members(shots)
        shift = start % WORD_BITS if isinstance(start, int) else np.uint32(start % WORD_BITS)
        furthest = shift if isinstance(shift, int) else int(shift.max())
        for index, column in words.items():
            if (width := min(count - WORD_BITS * index, WORD_BITS)) > 0:
                values = to_words(column)
                values = values if isinstance(values, int) else values[members]
                values = values & (1 << width) - 1 if bounds(column)[1] >> width else values
                if is_block and shots != batch.all:
                    values = values & batch.mask(shots)
                first = start // WORD_BITS + index
                self._words[first, members] |= _shifted(values, shift)
                if furthest > WORD_BITS - width:
                    self._words[first + 1, members] |= values >> 1 >> 31 - shift
        self.length = batch.where(shots, self.length + count, self.length)

    def append_to_all(self, bits: NDArray[np.uint8]) -> None:
        """Adds a row of bits to each shot. All must have the same length so far."""
        assert isinstance(self.length, int)
        first, shift = divmod(self.length, WORD_BITS)
        self.length += bits.shape[1]
        self._make_room(self.length)
        padded = np.pad(bits, ((0, 0), (shift, -self.length % WORD_BITS)))
        words = np.packbits(np.ascontiguousarray(padded), 1, "little").view("<u4").T
        self._words[first : first + len(words)] |= words

    @classmethod
    def joined(cls, batch: Batch, parts: "list[BitRows]") -> "BitRows":
        """Returns each shot's rows of the parts, one after another."""
        if len(parts) == 1:
            return parts[0]
        whole = cls(batch)
        for part in parts:
            words = {index: from_words(row) for index, row in enumerate(part.words())}
            for length, shots in batch.partition(batch.all, part.length):
                whole.append(shots, words, length)
        return whole

    def packed(self, shots: Shots) -> NDArray[np.uint8]:
        """Returns a packed row for each of `shots`, lowest bit first and padded with zeros."""
        words = self.words()
        selected = words if shots == self._batch.all else words[:, self._batch.members(shots)]
        return np.ascontiguousarray(selected.T, "<u4").view(np.uint8)

    def words(self) -> NDArray[np.uint32]:
        """Returns the bits as an array of shape (words, shots)."""
        return self._words[: bounds(self.length)[1] // WORD_BITS + 1]

    def _make_room(self, bits: int) -> None:
        if (needed := bits // WORD_BITS + 2) > len(self._words):
            grown = np.zeros((max(needed, 2 * len(self._words)), self._batch.count), np.uint32)
            grown[: len(self._words)] = self._words
            self._words = grown


def _shifted(words: Values, shift: Any) -> Values:
    """Shifts words left within 32 bits, which an array does by itself and an int does not."""
    shifted: Values = words << shift
    return shifted & 0xFFFF_FFFF if isinstance(shifted, int) else shifted
