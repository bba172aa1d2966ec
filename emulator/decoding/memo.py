"""Remembers a decoder's answers to short syndromes, which in a small code mostly recur."""

from collections.abc import Callable

import numpy as np

from emulator.common.bits import Packed
from emulator.common.randomness import mix

MOST_DETECTORS = 256
_SLOT_BITS = 18


class SyndromeMemo:
    """A hash table in which a newer syndrome takes an older one's slot.

    `decode` must always give one answer to one syndrome. Syndromes are compared whole, so the hash
    cannot make an answer wrong.
    """

    def __init__(self, decode: Callable[[Packed], Packed], detectors: int) -> None:
        self._decode, self._words = decode, detectors // 64 + 1
        nothing = decode(np.zeros((1, -(-detectors // 8)), np.uint8))
        # At first, every slot has the syndrome with no event.
        self._syndromes = np.zeros((1 << _SLOT_BITS, self._words), np.uint64)
        self._answers = nothing.repeat(1 << _SLOT_BITS, axis=0)
        self._factors = mix(np.arange(1, self._words + 1, dtype=np.uint64)) | np.uint64(1)

    def decode(self, events: Packed) -> Packed:
        words = np.zeros((len(events), self._words), np.uint64)
        words.view(np.uint8)[:, : events.shape[1]] = events
        slots = (mix((words ^ words >> 32) @ self._factors) >> 64 - _SLOT_BITS).view(np.int64)
        differing = self._syndromes.take(slots, axis=0) ^ words
        answers = self._answers.take(slots, axis=0)
        if len(unknown := np.flatnonzero(np.bitwise_or.reduce(differing.T.copy()))):
            answers[unknown] = self._decode(events.take(unknown, axis=0))
            own, firsts = np.unique(slots[unknown], return_index=True)
            self._syndromes[own], self._answers[own] = (
                words[unknown[firsts]],
                answers[unknown[firsts]],
            )
        return answers
