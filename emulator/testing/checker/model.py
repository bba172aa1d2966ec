"""Defines the base of the models, which follow the specification turn by turn."""

import struct
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from emulator.testing.checker.history import (
    INPUT,
    NEVER,
    RESULTS,
    SIGNAL,
    WIDE_SIGNAL,
    Played,
    SeenMessage,
)

LONG_AGO = -(1 << 48)
HORIZON = 1 << 48
ALL_BITS = 0xFFFF_FFFF


class Required(NamedTuple):
    """Describes a message that must be sent, and the rule that requires it."""

    rule: str
    time: int
    address: int
    data: int
    origin: int


class Code:
    """Holds an instrument's settings, with its sequence file parsed once for all shots."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        raw = settings.get("program") or bytes(22)
        (count,) = struct.unpack_from("<Q", raw, 14)
        self.words: tuple[int, ...] = struct.unpack_from(f"<{count}Q", raw, 22)
        self.loads_ram = any(word >> 60 == 0xB and field(word, 48, 48) for word in {*self.words})
        self.channels: list[bytes] = []
        at = 22 + 8 * count
        while at < len(raw):
            size = 2 * int.from_bytes(raw[at : at + 8], "little")
            self.channels.append(raw[at + 8 : at + 8 + size])
            at += 8 + size
        self.shapes: dict[int, bytes] = {}


def is_true(node: int, decisions: list[list[int]], true_variables: set[int]) -> bool:
    """Evaluates a node of a program's logic, given the variables that are 1."""
    while node > 1:
        variable, if_zero, if_one = decisions[node - 2]
        node = if_one if variable in true_variables else if_zero
    return node == 1


def field(word: int, high: int, low: int) -> int:
    """Returns bits `high` down to `low` of a word."""
    return (word >> low) & ((1 << (high - low + 1)) - 1)


class RoleModel(ABC):
    """Models one shot at one instrument.

    After each `step`, its attributes give the right answer.
    """

    def __init__(self, code: Code) -> None:
        self.code, self.settings = code, code.settings
        self.segment = -1
        self.sends: list[Required] = []
        self.plays: list[Played] = []
        self.stall = ""  # the kind of stall that it would report if the segment ended now
        self.stall_address: int | None = None
        self.parked = False
        self.is_discarded = False  # by a processor's post-selection
        self.wake = NEVER
        # Set once the shot has done something that right peers may do in more than one way.
        self.is_unspecified = False
        self.rules: set[str] = set()  # that the shot has depended on

    @abstractmethod
    def step(self, segment: int, heard: list[list[SeenMessage]], clock: int) -> None:
        """Takes one turn: the messages from each source, and the clock that they promise."""


class ReceiverModel(RoleModel):
    """Turns each signal into an input word."""

    def step(self, segment: int, heard: list[list[SeenMessage]], clock: int) -> None:
        self.segment, self.sends = segment, []
        for signal in heard[0]:
            time, word = signal.time + self.settings["latency"], 0
            if signal.kind == WIDE_SIGNAL:
                address = RESULTS + field(signal.address, 23, 0)
                self.sends.append(Required("W1", time, address, signal.data, signal.origin))
            if signal.address != SIGNAL:
                continue
            for channel, line in enumerate(self.settings["inputs"]):
                if field(signal.data, 8 + channel, 8 + channel):
                    word |= (0x100 | field(signal.data, channel, channel)) << (line - 1)
            self.sends.append(Required("X1", time, INPUT, word, signal.origin))
