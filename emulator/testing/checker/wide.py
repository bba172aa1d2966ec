"""What the processor's wide functions must do in one shot, a bit at a time: rules W2 to W7."""

from abc import ABC, abstractmethod
from typing import Any

from emulator.testing.checker.history import (
    EVENTS,
    INPUT,
    REQUEST,
    RESULTS,
    ROUND,
    VERDICT,
    SeenMessage,
)
from emulator.testing.checker.machine import Held, Machine
from emulator.testing.checker.model import Required, field

_TAKE, _SEND, _CLOSE, _REQUEST, _AWAIT, _ORDER = range(8, 14)
_ALL, _DECODED_WORDS, _ORDER_WORD = 0xFFFF, 960, 1023


class WideFunctionsModel(ABC):
    """Acts on its processor's clock, queues and messages."""

    def __init__(self, processor: Machine) -> None:
        self._processor, self._tables = processor, processor.settings["circuit"]
        self._record: list[int] = []  # the results of closed rounds
        self._open = self._rounds = 0  # the open round's results as one number, and its own
        self._parities = self._decoded = self._decided = 0  # each with a bit for each observable
        self._asked: int | None = None
        self._answer: list[SeenMessage] = []

    def execute(self, function: int, operand: int) -> None:
        self._processor.rules.add(f"W{function - 6}")
        signed = operand - (operand >> 31 << 32)
        if function == _TAKE:
            self._take_results(field(operand, 15, 0))
        elif function == _SEND:
            self._broadcast("W3", INPUT, self._result(signed))
        elif function == _CLOSE:
            self._close_round(self._tables["rounds"][signed])
        elif function == _REQUEST:
            self._request(field(operand, 31, 16))
        elif function == _ORDER:
            self._order(self._tables["longest_waits"][field(operand, 15, 0)])
        elif self._is_waiting():
            self._processor.now = max(self._processor.now, self._answer_time())
            self._send_verdict(self._processor.now)

    def _is_waiting(self) -> bool:
        return self._asked is not None

    def _require(self, addresses: list[int]) -> None:
        if not all(self._processor.queues[address] for address in addresses):
            raise Held("input")

    def _take(self, addresses: list[int]) -> list[SeenMessage]:
        self._require(addresses)
        return [self._processor.queues[address].popleft() for address in addresses]

    def _take_results(self, index: int) -> None:
        processor, (word,) = self._processor, self._take([RESULTS + index])
        self._open |= word.data << (32 * index)
        processor.now, processor.origin = max(processor.now, word.time), word.origin
        processor.restart_count()

    def _result(self, offset: int) -> int:
        if offset >= 0:
            return field(self._open, offset, offset)
        self._processor.is_unspecified |= -offset > self._tables["look_back"]
        return self._record[offset] if -offset <= len(self._record) else 0

    def _parity(self, offsets: list[int]) -> int:
        return sum(map(self._result, offsets)) % 2

    def _broadcast(self, rule: str, address: int, data: int) -> None:
        processor = self._processor
        time = max(processor.now, 0) + processor.settings["forward"]
        processor.sends.append(Required(rule, time, address, data, processor.origin))

    def _tell_decoder(self, rule: str, address: int, data: int) -> None:
        processor = self._processor
        time = max(processor.now, 0) + processor.settings["store"]
        processor.sends.append(Required(rule, time, address, data, processor.origin))

    def _events(self, table: dict[str, Any]) -> int:
        events = sum(self._parity(each) << n for n, each in enumerate(table["detectors"]))
        events ^= int.from_bytes(table["expected"], "little")
        for observable, flips in table["by_verdict"]:
            events ^= int.from_bytes(flips, "little") * field(self._decoded, observable, observable)
        return events

    def _close_round(self, table: dict[str, Any]) -> None:
        events = self._events(table)
        for observable, offsets in table["observables"]:
            self._parities ^= self._parity(offsets) << observable
        for start in range(0, len(table["detectors"]), 32):
            self._tell_decoder("W4", EVENTS + start // 32, field(events, start + 31, start))
        self._tell_decoder("W4", ROUND + len(table["detectors"]), self._rounds)
        self._record += [field(self._open, n, n) for n in range(table["results"])]
        self._open, self._rounds = 0, self._rounds + 1

    def _request(self, observable: int) -> None:
        for address, queue in self._processor.queues.items():
            if REQUEST <= address < REQUEST + 64:
                queue.clear()
        self._asked, self._answer = observable, []
        self._tell_decoder("W5", REQUEST, 0xFFFF_FFFF if observable == _ALL else observable)

    def _indices(self) -> list[int]:
        """Of the words of the answer that is awaited."""
        every = range(max(1, -(-self._tables["observables"] // 32)))
        return [*every] if self._asked == _ALL else [(self._asked or 0) // 32]

    @abstractmethod
    def _answer_time(self) -> int:
        """Takes the words of the answers that are awaited, and returns when the last arrives."""

    def _order(self, longest: int) -> None:
        left = self._answer_time() - max(self._processor.now, 0) if self._is_waiting() else 0
        if left > longest:
            raise self._processor.fault("W7")
        if left <= 0 and self._is_waiting():
            self._send_verdict(self._answer_time())
        self._processor.set_register(int(left > 0))
        self._broadcast("W7", _ORDER_WORD, int(left > 0))

    def _send_verdict(self, time: int) -> None:
        processor, asked = self._processor, self._asked or 0
        flips = sum(each.data << (32 * (each.address - REQUEST)) for each in self._answer)
        fresh = (1 << self._tables["observables"]) - 1 if asked == _ALL else 1 << asked
        self._decoded |= (self._parities ^ flips) & fresh & ~self._decided
        self._decided |= fresh
        words = {asked: field(self._decoded, asked, asked)}
        if asked == _ALL:
            indices = range(len(self._answer))
            words = {_DECODED_WORDS + n: field(self._decoded, 32 * n + 31, 32 * n) for n in indices}
        time, origin = time + processor.settings["forward"], self._answer[-1].origin
        processor.sends += [Required("W6", time, *each, origin) for each in words.items()]
        if asked != _ALL:
            self._tell_decoder("W6", VERDICT + asked, words[asked])
        self._asked, self._answer = None, []
