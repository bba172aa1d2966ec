"""What a program must do in one shot, given all that reached it: control flow and RAM."""

import struct
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, NamedTuple

from emulator.testing.checker.history import Message

LONG_AGO = -(1 << 48)
ALL_BITS = 0xFFFF_FFFF


class Stop(Exception):  # noqa: N818 - the ordinary end of every pass
    """With the kind of stall, or with nothing if the shot ended well."""


class Word(NamedTuple):
    data: int = 0
    valid: int = 0
    time: int = LONG_AGO


class Code:
    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        raw = settings["program"] or bytes(22)
        (count,) = struct.unpack_from("<Q", raw, 14)
        self.words: tuple[int, ...] = struct.unpack_from(f"<{count}Q", raw, 22)
        self.channels: list[bytes] = []
        at = 22 + 8 * count
        while at < len(raw):
            size = 2 * int.from_bytes(raw[at : at + 8], "little")
            self.channels.append(raw[at + 8 : at + 8 + size])
            at += 8 + size
        self.shapes: dict[int, bytes] = {}


def field(word: int, high: int, low: int) -> int:
    return word >> low & (1 << high - low + 1) - 1


class Machine(ABC):
    def __init__(self, code: Code, heard: list[Message], segments: int) -> None:
        self.code, self.settings, self._segments = code, code.settings, segments
        self.queues: defaultdict[int, list[Message]] = defaultdict(list)  # by address
        for message in heard:
            self.queues[message.address].append(message)
        self.ram: defaultdict[int, Word] = defaultdict(Word)
        self.now, self.segment, self.triggers, self.steps = LONG_AGO, 0, 0, 0

    @abstractmethod
    def own(self, op: int, word: int) -> None:
        """An instruction that only this kind of instrument has."""

    @abstractmethod
    def trigger(self) -> None: ...

    @abstractmethod
    def load_input(self) -> int: ...

    @abstractmethod
    def load_ram(self, address: int, mask: int) -> int: ...

    @abstractmethod
    def touch(self, address: int) -> None:
        """The program is about to change this word."""

    @abstractmethod
    def end(self) -> None: ...

    def run(self) -> str:
        """Returns the kind of stall, or nothing."""
        try:
            if self.code.words:
                self._loop()
        except Stop as stop:
            return str(stop)
        return ""

    def take(self, address: int, before: int = 1 << 62) -> Message | None:
        queue = self.queues[address]
        if not queue or queue[0].segment > self.segment:
            return None
        if queue[0].segment < self.segment:
            queue[0] = queue[0]._replace(time=LONG_AGO, origin=LONG_AGO)
        if queue[0].time >= before:
            return None
        self.steps = 0
        return queue.pop(0)

    def next_segment(self) -> None:
        if self.triggers == self._segments:
            raise Stop
        if self.triggers:
            self.segment += 1
            for address, word in self.ram.items():
                self.ram[address] = word._replace(time=LONG_AGO)
        self.triggers, self.steps = self.triggers + 1, 0

    def _loop(self) -> None:
        words, pc, register, repeat = self.code.words, 0, 0, 0
        stack: list[tuple[int, int]] = []
        while True:
            self.steps += 1
            if pc >= len(words) or self.steps > self.settings["max_instructions"]:
                raise Stop("fault")
            word, pc = words[pc], pc + 1
            op, target = word >> 60, field(word, 25, 0)
            if op == 0x2:
                self.trigger()
            elif op == 0x3:
                repeat = field(word, 15, 0)
            elif op == 0x4 and repeat:
                repeat, pc = repeat - 1, target
            elif op == 0x5 and pc < len(words) and words[pc] >> 60 in (0x6, 0x7, 0x8):
                value = word & 0xFF
                holds = (register == value, register != value, register > value, register < value)
                pc += not holds[field(word, 9, 8)]
            elif op == 0x6 and not target:
                return self.end()
            elif op == 0x6:
                pc = target
            elif op == 0x7:
                if len(stack) >= self.settings["max_call_depth"]:
                    raise Stop("fault")
                stack.append((pc, repeat))
                pc = target
            elif op == 0x8:
                if not stack:
                    raise Stop("fault")
                pc, repeat = stack.pop()
            elif op == 0xB and field(word, 48, 48):
                mask = field(word, 47, 16)
                register = self.load_ram(word & 0xFFFF, mask) & mask & 0xFF
            elif op == 0xB:
                register = self.load_input() & 0xFF
            elif op == 0xE and field(word, 58, 56) < 2:
                address, value = word & 0xFFFF, field(word, 47, 16)
                self.touch(address)
                old = self.ram[address]
                invalidated = old._replace(valid=old.valid & ~value)
                self.ram[address] = Word(value, ALL_BITS) if field(word, 56, 56) else invalidated
            elif op in (0x0, 0x1, 0x9, 0xA, 0xD, 0xE):
                self.own(op, word)
