"""Models the processor's wide functions in one shot, bit by bit: rules W2 to W7."""

from abc import ABC, abstractmethod
from typing import Any

from emulator.testing.checker.history import (
    EVENTS,
    INPUT,
    REQUEST,
    RESULTS,
    ROUND,
    SeenMessage,
)
from emulator.testing.checker.machine import Held, Machine
from emulator.testing.checker.model import Required, field

_TAKE, _SEND, _CLOSE, _REQUEST, _AWAIT, _ORDER = range(8, 14)
_DECODED_WORDS, _ORDER_WORD = 960, 1023


class WideFunctionsModel(ABC):
    """Models the wide functions, which act on a processor's clock, queues and messages."""

    def __init__(self, processor: Machine) -> None:
        self._processor, self._tables = processor, processor.settings["circuit"]
        self._record: list[int] = []  # the results of closed rounds
        self._open = self._rounds = 0  # the open round's results as one number, and its own
        self._parities = self._decoded = self._decided = 0  # each with a bit for each observable
        self._latest = self._latest_origin = 0  # of the verdicts that have been sent
        self._has_asked_last = False
        self._answer: list[SeenMessage] = []  # to the last request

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
            self._ask_last()
        elif function == _ORDER:
            self._order(self._tables["longest_waits"][field(operand, 15, 0)])
        elif self._is_waiting():
            self._processor.now = max(self._processor.now, self._answer_time())
            self._send_verdict(self._processor.now)

    def _is_waiting(self) -> bool:
        return self._has_asked_last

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
        events = sum(self._parity(detector) << n for n, detector in enumerate(table["detectors"]))
        return events ^ int.from_bytes(table["expected"], "little")

    def _close_round(self, table: dict[str, Any]) -> None:
        events = self._events(table)
        for observable, offsets in table["observables"]:
            self._parities ^= self._parity(offsets) << observable
        for start in range(0, len(table["detectors"]), 32):
            self._tell_decoder("W4", EVENTS + start // 32, field(events, start + 31, start))
        self._tell_decoder("W4", ROUND + len(table["detectors"]), self._rounds)
        self._record += [field(self._open, n, n) for n in range(table["results"])]
        self._open, self._rounds = 0, self._rounds + 1

    def _discard_answers(self) -> None:
        for address, queue in self._processor.queues.items():
            if REQUEST <= address < REQUEST + 64:
                queue.clear()

    def _ask_last(self) -> None:
        self._discard_answers()
        self._has_asked_last, self._answer = True, []
        self._tell_decoder("W5", REQUEST, 0xFFFF_FFFF)

    def _last_indices(self) -> list[int]:
        """Returns the index of each word of the answer to the last request."""
        return [*range(max(1, -(-self._tables["observables"] // 32)))]

    @abstractmethod
    def _answer_time(self) -> int:
        """Takes the words of the answers that are awaited, and returns when the last arrives."""

    def _order(self, longest: int) -> None:
        left = self._answer_time() - max(self._processor.now, 0) if self._is_waiting() else 0
        if left > longest:
            raise self._processor.fault("W7")
        if left <= 0 and self._is_waiting():
            self._send_verdict(max((word.time for word in self._answer), default=0))
        self._processor.set_register(int(left > 0))
        self._broadcast("W7", _ORDER_WORD, int(left > 0))

    def _send_verdict(self, time: int) -> None:
        """Sends the verdicts of the last request, which are ready to leave at `time`."""
        processor = self._processor
        flips = sum(word.data << (32 * (word.address - REQUEST)) for word in self._answer)
        every = (1 << self._tables["observables"]) - 1
        self._decoded &= self._decided
        self._decoded |= (self._parities ^ flips) & every & ~self._decided
        self._decided |= every
        time += processor.settings["forward"]
        for index in range(len(self._answer)):
            word = field(self._decoded, 32 * index + 31, 32 * index)
            address = _DECODED_WORDS + index
            processor.sends.append(Required("W6", time, address, word, self._latest_origin))
        self._has_asked_last, self._answer = False, []
