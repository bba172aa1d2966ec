"""Models what the processor must send in one shot."""

from collections import deque

from emulator.testing.checker.bits import BitsModel
from emulator.testing.checker.decoding import filtered_word, table_entry
from emulator.testing.checker.history import INPUT, REQUEST, RESULTS, TRIGGER, SeenMessage
from emulator.testing.checker.machine import CUSTOM, RAM, Held, Machine, Word
from emulator.testing.checker.model import ALL_BITS, HORIZON, Code, Required, field

_MAJORITY, _SET_MASK, _SET_CYCLES, _DECODE, _SET_FRAME, _START, _PUSH, _FINISH = range(8)
_ROUTE = 3


def _merged(heard: list[list[SeenMessage]]) -> list[SeenMessage]:
    """Merges the oldest shares of a turn that have one origin into one word: rule P3."""
    words = []
    queues = [deque(share for share in shares if share.address == INPUT) for shares in heard]
    while queues := [queue for queue in queues if queue]:
        origin = min(queue[0].origin for queue in queues)
        word, *rest = [queue.popleft() for queue in queues if queue[0].origin == origin]
        for share in rest:
            word = word._replace(time=max(word.time, share.time), data=word.data | share.data)
        words.append(word)
    return words


class ProcessorModel(Machine):
    """Models the processor.

    With an outside engine, set `said` to the turn's real answer, as that engine chooses the words.
    """

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.said: list[SeenMessage] = []
        self._routes, self._word, self._unstored = [0] * 7, 0, False
        self._mask = self._frame = self._cycles = 0
        self._syndromes: list[int] = []
        self._wide = BitsModel(self) if self.settings.get("circuit") else None

    def receive(self, heard: list[list[SeenMessage]], clock: int, opens_segment: bool) -> None:
        if opens_segment:
            self.sends.append(Required("P1", 0, TRIGGER, self.segment, 0))
        if sum(map(bool, heard)) > 1:
            self.rules.add("P3")
        for message in (message for shares in heard for message in shares):
            if self._wide and message.kind in (RESULTS, REQUEST):
                self.queues[message.address].append(message)
        for word in _merged(heard):
            if self.code.words:
                self.queues[INPUT].append(word)
            else:
                time = word.time + self.settings["forward"]
                self.sends.append(Required("P2", time, INPUT, word.data & 0xFF, word.origin))

    def execute(self, op: int, word: int) -> None:
        address = field(word, 15, 0)
        if op == CUSTOM and self._wide and field(word, 39, 32) > _FINISH:
            self._wide.execute(field(word, 39, 32), field(word, 31, 0))
        elif op == CUSTOM:
            self._call_engine(field(word, 39, 32), self.ram[field(word, 31, 16)].data, address)
        elif op == RAM and field(word, 58, 56) == _ROUTE:
            for line in range(7):
                if field(word, 32 + line, 32 + line):
                    self._routes[line] = field(word, 31, 16)
        elif op == RAM:
            self._store(address)

    def _store(self, address: int) -> None:
        self.rules.add("P5")
        cleared_bits = set_bits = 0
        for line, route in enumerate(self._routes):
            if field(self._word, 8 + line, 8 + line):
                level = field(self._word, line, line)
                cleared_bits, set_bits = (
                    (cleared_bits, set_bits | route) if level else (cleared_bits | route, set_bits)
                )
        self.is_unspecified |= bool(cleared_bits & set_bits)
        old = self.ram[address]
        self.ram[address] = Word(
            old.data & ~cleared_bits | set_bits, old.valid | cleared_bits | set_bits
        )
        self._unstored = False
        self._spend(self.settings["store"])

    def _call_engine(self, function: int, word: int, address: int) -> None:
        is_outside = self.settings.get("outside_engine")
        if function == _SET_MASK:
            self._mask = word
        elif function == _SET_CYCLES:
            self._cycles = word.bit_count()
        elif function == _SET_FRAME:
            self.rules.add("P7")
            self._frame = word
        elif function == _MAJORITY:
            weight = ((word ^ self._frame) & self._mask).bit_count()
            self._publish("P6", address, int(2 * weight > self._mask.bit_count()))
        elif function >= _START and not (self.settings.get("stream") or is_outside):
            raise self.fault("P11")
        elif function == _START:
            self._syndromes = []
        elif function == _PUSH:
            self._syndromes.append(word & 3)
            self._spend(self.settings["engine"])
        elif is_outside:
            self._accept_any_word(address)
        elif function == _FINISH:
            self._syndromes.append(word & 3)
            self._publish("P11", address, filtered_word(self.settings["stream"], self._syndromes))
        elif (entry := table_entry(self.settings, self._cycles, word)) is None:
            raise self.fault("P8")
        else:
            self._publish("P8", address, entry)

    def _accept_any_word(self, address: int) -> None:
        """Accepts an outside decoder's word, and any latency of it that is not negative."""
        if len(self.said) <= len(self.sends):
            raise self.fault("P8")
        seen = self.said[len(self.sends)]
        self._publish("P8", address, seen.data, max(seen.time - max(self.now, 0), 0))

    def _spend(self, ticks: int) -> None:
        self.now = max(self.now, 0) + ticks
        if self.now > HORIZON:
            self.is_unspecified = True
            raise self.fault()

    def _publish(self, rule: str, address: int, word: int, latency: int | None = None) -> None:
        self._spend(self.settings["engine"] if latency is None else latency)
        self.ram[address] = Word(word, ALL_BITS)
        self.sends.append(Required(rule, self.now, address, word, self.origin))

    def take_trigger(self) -> None:
        self.now = self.origin = 0

    def load_input(self) -> int:
        if not self.queues[INPUT]:
            raise Held("input")
        message = self.queues[INPUT].popleft()
        self.now, self.origin = max(self.now, message.time), message.origin
        self._word, self._unstored = message.data, True
        return message.data

    def load_ram(self, address: int, mask: int) -> int:
        if self.ram[address].valid & mask != mask:
            raise Held("ram", address)
        return self.ram[address].data

    def touch(self, address: int) -> None:
        """Does nothing, as only its own program writes the processor's RAM."""

    def pause(self) -> None:
        if self._unstored:
            time = max(self.now, 0) + self.settings["forward"]
            self.sends.append(Required("P4", time, INPUT, self._word & 0xFF, self.origin))
            self._unstored = False
