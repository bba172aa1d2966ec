"""What the processor must broadcast in one shot, each message with the rule that asks for it."""

from itertools import groupby

import numpy as np

from emulator.testing.checker.history import INPUT, TRIGGER, Message, Shot
from emulator.testing.checker.machine import ALL_BITS, Code, Machine, Stop, Word, field


def _acquisitions(heard: list[Message]) -> list[Message]:
    """Rule P3: within a turn, the oldest shares that have one origin make one word."""
    words = []
    for _, turn in groupby((each for each in heard if each.address == INPUT), lambda m: m.turn):
        queues = [list(shares) for _, shares in groupby(turn, lambda m: m.sender)]
        while queues := [queue for queue in queues if queue]:
            origin = min(queue[0].origin for queue in queues)
            word, *rest = [queue.pop(0) for queue in queues if queue[0].origin == origin]
            for share in rest:
                word = word._replace(time=max(word.time, share.time), data=word.data | share.data)
            words.append(word)
    return words


class Processor(Machine):
    def __init__(self, code: Code, shot: Shot) -> None:
        super().__init__(code, _acquisitions(shot.heard), shot.segments)
        self.expected: list[tuple[str, int, int, int, int]] = []  # rule, segment, time, the message
        self._said = [each for each in shot.said if each.address != TRIGGER]
        self._routes, self._word, self._unstored = [0] * 7, 0, False
        self._mask = self._frame = self._cycles = 0
        self._syndromes: list[int] = []
        if not code.words:
            delay = self.settings["forward"]
            for each in self.queues[INPUT]:
                self.expected.append(
                    ("P2", each.segment, each.time + delay, INPUT, each.data & 255)
                )

    def own(self, op: int, word: int) -> None:
        if op == 0xD:
            self._engine(field(word, 39, 32), self.ram[field(word, 31, 16)].data, word & 0xFFFF)
        elif op == 0xE and field(word, 58, 56) == 3:
            for n in range(7):
                if word >> 32 + n & 1:
                    self._routes[n] = field(word, 31, 16)
        elif op == 0xE:
            bits = values = 0
            for n, route in enumerate(self._routes):
                if self._word >> 8 + n & 1:
                    bits, values = bits | route, values | route * (self._word >> n & 1)
            old = self.ram[word & 0xFFFF]
            self.ram[word & 0xFFFF] = Word(old.data & ~bits | values, old.valid | bits)
            self.now, self._unstored = max(self.now, 0) + self.settings["store"], False

    def _engine(self, function: int, word: int, address: int) -> None:
        if function == 1:
            self._mask = word
        elif function == 2:
            self._cycles = word.bit_count()
        elif function == 4:
            self._frame = word
        elif function > 4 and not (
            self.settings.get("stream") or "outside_engine" in self.settings
        ):
            raise Stop("fault")
        elif function == 5:
            self._syndromes = []
        elif function == 6:
            self._syndromes.append(word & 3)
            self.now = max(self.now, 0) + self.settings["engine"]
        elif function == 0:
            ones = ((word ^ self._frame) & self._mask).bit_count()
            self._publish("P6", address, int(2 * ones > self._mask.bit_count()))
        elif self.settings.get("outside_engine"):
            self._accept_any_word(address)
        elif function == 7:
            self._syndromes.append(word & 3)
            self._publish("P11", address, self._filter())
        else:
            tables = [each for each in self.settings["tables"] if len(each) == 4**self._cycles]
            if not tables:
                raise Stop("fault")
            self._publish("P8", address, tables[0][word % len(tables[0])])

    def _filter(self) -> int:
        stream = self.settings["stream"]
        weights = np.frombuffer(stream["start"], "<f8")
        for syndrome in self._syndromes:
            weights = weights @ np.frombuffer(stream["steps"][syndrome], "<f8").reshape(
                len(weights), -1
            )
            weights = weights / (weights.sum() or 1)
        scores = [float(weights @ np.frombuffer(raw, "<f8")) for raw in stream["scores"]]
        return next(n for n, score in enumerate(scores) if score >= max(scores) * (1 - 1e-9))

    def _accept_any_word(self, address: int) -> None:
        """Someone else's decoder chooses its word and its latency, though not a negative one."""
        if len(self._said) <= len(self.expected):
            raise Stop("fault")
        seen = self._said[len(self.expected)]
        self._publish("P8", address, seen.data, max(seen.time - max(self.now, 0), 0))

    def _publish(self, rule: str, address: int, word: int, latency: int | None = None) -> None:
        self.now = max(self.now, 0) + (self.settings["engine"] if latency is None else latency)
        self.ram[address] = Word(word, ALL_BITS)
        self.expected.append((rule, self.segment, self.now, address, word))

    def trigger(self) -> None:
        self.end()
        self.next_segment()
        self.now = 0

    def load_input(self) -> int:
        self.end()
        if (message := self.take(INPUT)) is None:
            raise Stop("input")
        self.now, self._word, self._unstored = max(self.now, message.time), message.data, True
        return message.data

    def load_ram(self, address: int, mask: int) -> int:
        self.end()
        if self.ram[address].valid & mask != mask:
            raise Stop("ram")
        return self.ram[address].data

    def touch(self, address: int) -> None:
        """Nothing but its own program writes the processor's RAM."""

    def end(self) -> None:
        if self._unstored:
            time = max(self.now, 0) + self.settings["forward"]
            self.expected.append(("P4", self.segment, time, INPUT, self._word & 0xFF))
            self._unstored = False
