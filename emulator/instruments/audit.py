"""Finds the shots that acted on a wrong word, by comparing what was loaded with what was sent."""

from collections import defaultdict

from emulator.instruments.inbox import Inbox
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots, select
from protocol.wire.frames import Burst
from protocol.wire.message import INPUT

NO_WRONG_WORD = 1 << 30


class LoadAudit:
    """Watches one sequencer's link, and the sequencer's loads."""

    def __init__(self) -> None:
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
        """Checks one load.

        `load` has the message's arrival and origin, and `mask` the bits used.
        """
        shots = load.shots & self.struck
        shots ^= shots & self.wrong
        if load.address == INPUT:
            candidates = self._words.take(load.shots)
        else:
            shots, candidates = select(load.origin >= 0, shots), self._sent[load.address]
            for earlier in self._loaded[load.address]:
                # A second copy of a word that was read before has stood in for a new one.
                if both := shots & earlier.shots:
                    again = select(earlier.origin == load.origin, both)
                    self.wrong |= select(earlier.time != load.time, again)
            self._loaded[load.address].append(load)
        for sent in reversed(candidates):
            if both := shots & sent.shots:
                # A word of another origin is wrong even with equal bits. An old one has none.
                has_bits = (sent.data ^ load.data) & mask == 0
                has_origin = (sent.origin == load.origin) | (load.origin < 0)
                shots ^= select(has_bits & has_origin, both)
        self.wrong |= shots


class InputAudit:
    """Watches the receivers' links: which of the processor's input words is the first wrong one.

    A shot has acted on it if the processor, or with no program a sequencer, loads that many words.
    """

    def __init__(self, batch: Batch, only_stores: bool) -> None:
        self._batch, self._only_stores = batch, only_stores
        self._sent = Inbox()
        self._count: Column = 0
        self.first_wrong: Column = NO_WRONG_WORD

    def compare(self, sent: list[Burst], arrived: list[Burst]) -> None:
        """Compares one turn's input words without the links' faults and with them."""
        batch = self._batch
        for word in sent:
            self._sent.put(word)
        for word in arrived:
            wrong = select(self.first_wrong == NO_WRONG_WORD, word.shots)
            for due in self._sent.take(word.shots):
                same = (due.origin == word.origin) & (self._used(due.data) == self._used(word.data))
                wrong &= ~select(same, due.shots)
            self.first_wrong = batch.where(wrong, self._count, self.first_wrong)
            self._count = batch.where(word.shots, self._count + 1, self._count)

    def _used(self, data: Column) -> Column:
        """Returns the bits that matter: the measured inputs for a store, or else the low byte."""
        measured = data >> 8 & 0x7F
        return measured << 8 | data & measured if self._only_stores else data & 0xFF
