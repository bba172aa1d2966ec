"""Turns the words of slices and boundaries into the rows of bits that decoders take, and back."""

import numpy as np

from emulator.decoding.tasks.plan import Bits
from emulator.instruments.tasks.node_inputs import HeldWords
from protocol.batches.batch import Batch
from protocol.batches.column import Column, Members, from_words
from protocol.batches.shots import Shots
from protocol.wire.message import words_for


def unpacked(batch: Batch, shots: Shots, parts: list[tuple[HeldWords, int]]) -> Bits:
    """Returns the given count of bits of each part, side by side, with a row for each shot."""
    members, pieces = batch.members(shots), []
    for held, count in parts:
        words = np.zeros((len(members), words_for(count)), "<u4")
        for index, word in held.words.items():
            if index < words.shape[1]:
                words[:, index] = word if isinstance(word, int) else word.at(members)
        pieces.append(np.unpackbits(words.view(np.uint8), 1, count, "little"))
    return np.hstack([np.empty((len(members), 0), np.uint8), *pieces])


def as_words(batch: Batch, members: Members, bits: Bits) -> dict[int, Column]:
    """Undoes `unpacked` for one part."""
    packed = np.zeros((batch.count, 4 * words_for(bits.shape[1])), np.uint8)
    packed[members, : -(-bits.shape[1] // 8)] = np.packbits(bits, 1, "little")
    return {index: from_words(row) for index, row in enumerate(packed.view("<u4").T.copy())}
