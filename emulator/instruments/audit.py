"""Finds the shots that acted on a wrong word, by comparing what was loaded with what was sent."""

import operator
from collections import defaultdict

from emulator.instruments.inbox import Inbox
from protocol.batch import Batch
from protocol.frames import Burst
from protocol.message import INPUT
from protocol.shots import Shots, select


class Audit:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.struck: Shots = 0  # by a fault; the others get each word once, whole and in order
        self.wrong: Shots = 0
        self._words = Inbox()
        self._sent: defaultdict[int, list[Burst]] = defaultdict(list)
        self._loaded: defaultdict[int, list[Burst]] = defaultdict(list)

    def begin(self) -> None:
        self._sent.clear()
        self._loaded.clear()

    def sent(self, burst: Burst) -> None:
        if burst.address == INPUT:
            self._words.put(burst)
        else:
            self._sent[burst.address].append(burst)

    def loaded(self, load: Burst, mask: int) -> None:
        """`load` has the arrival and origin of the message, and `mask` the bits that were used."""
        test, shots = self._batch.test, load.shots & self.struck
        shots ^= shots & self.wrong
        if load.address == INPUT:
            candidates = self._words.take(load.shots)
        else:
            shots, candidates = select(load.origin >= 0, shots), self._sent[load.address]
            for earlier in self._loaded[load.address]:
                # A second copy of a word that was read before has stood in for a new one.
                again = test(shots & earlier.shots, operator.eq, earlier.origin, load.origin)
                self.wrong |= test(again, operator.ne, earlier.time, load.time)
            self._loaded[load.address].append(load)
        for burst in reversed(candidates):
            equal = test(
                burst.shots & shots, lambda a, b: (a ^ b) & mask == 0, burst.data, load.data
            )
            if load.address != INPUT:
                equal = test(equal, operator.eq, burst.origin, load.origin)
            if not (shots := shots ^ equal):
                return
        self.wrong |= shots
