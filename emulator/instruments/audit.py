"""Finds the shots that acted on a wrong word, by comparing what was loaded with what was sent."""

from collections import defaultdict

from emulator.instruments.inbox import Inbox
from protocol.batch import Shots, select
from protocol.frames import Burst
from protocol.message import INPUT


class Audit:
    def __init__(self) -> None:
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
        if load.address == INPUT:
            shots, candidates = load.shots, self._words.take(load.shots)
        else:
            shots, candidates = select(load.origin >= 0, load.shots), self._sent[load.address]
            for earlier in self._loaded[load.address]:
                # A second copy of a word that was read before has stood in for a new one.
                again = (earlier.origin == load.origin) & (earlier.time != load.time)
                self.wrong |= select(again, shots & earlier.shots)
            self._loaded[load.address].append(load)
        for burst in reversed(candidates):
            equal = select((burst.data ^ load.data) & mask == 0, burst.shots & shots)
            if load.address != INPUT:
                equal = select(burst.origin == load.origin, equal)
            if not (shots := shots ^ equal):
                return
        self.wrong |= shots
