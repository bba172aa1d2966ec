"""The wide words of circuits, for one shot of a receiver or of the processor: rules W1 to W7."""

import struct
from typing import Any

from machine import FaultError, Waits, bits
from processor import Processor
from receiver import INPUT, Receiver

WIDE_SIGNAL, RESULTS = 0x3300_0000, 0x6600_0000
EVENTS, ROUND, REQUEST = 0xD100_0000, 0xD200_0000, 0xD300_0000
DECODED_WORDS, ORDER_WORD = 960, 1023
LAST = -1  # stands for the number of the last request


class WideReceiver(Receiver):
    """Passes wide signals on as results."""

    def hear(self, time: int, address: int, signal: int, origin: int) -> None:
        if address >> 24 == WIDE_SIGNAL >> 24:
            results = RESULTS + (address & 0xFF_FFFF)
            self.sent.append((time + self.settings["latency"], results, signal, origin))
        super().hear(time, address, signal, origin)


class WideProcessor(Processor):
    """Turns rounds of results into detection events, and the decoder's answers into verdicts."""

    last_function = 13

    @classmethod
    def is_plain(cls, settings: dict[str, Any], word: int) -> bool:
        is_wide = word >> 60 == 13 and 8 <= bits(word, 39, 32) <= cls.last_function
        return not (is_wide and settings.get("circuit"))

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.circuit = settings.get("circuit")
        self.is_discarded = False
        self.record: list[int] = []
        self.open_round = 0
        self.rounds = 0
        self.parities = 0
        self.verdicts: dict[int, int] = {}
        self.asked: set[int] = set()  # the observables of earlier requests
        self.awaited: set[int] = set()
        self.answers: dict[int, list[Any]] = {}

    def receive(self, heard: list[Any], clock: int) -> None:
        super().receive(heard, clock)
        for message in (message for source in heard for message in source):
            if message[1] != INPUT:
                self.queues[message[1]].append(message)

    def execute(self, op: int, word: int) -> Waits:
        function = bits(word, 39, 32)
        (signed,) = struct.unpack_from("<i", struct.pack("<Q", word))
        if self.is_plain(self.settings, word):
            yield from super().execute(op, word)
        elif function == 8:
            yield from self.take_results(bits(word, 15, 0))
        elif function == 9:
            self.broadcast(self.now, INPUT, self.result(signed), self.origin)
        elif function == 10:
            self.close_round(self.circuit["rounds"][signed])
        elif function == 11:
            self.ask_last()
        elif function == 13:
            yield from self.order(self.circuit["longest_waits"][bits(word, 15, 0)])
        elif self.awaited:
            arrival = yield from self.await_answer()
            self.now = max(self.now, arrival)
            self.send_verdicts(self.now)

    def broadcast(self, time: int, address: int, data: int, origin: int) -> None:
        self.sent.append((max(time, 0) + self.settings["forward"], address, data, origin))

    def tell_decoder(self, address: int, data: int) -> None:
        self.sent.append((max(self.now, 0) + self.settings["store"], address, data, self.origin))

    def take_results(self, index: int) -> Waits:
        while not self.queues[RESULTS + index]:
            yield {"kind": "input"}
        time, _, data, origin = self.queues[RESULTS + index].popleft()
        self.open_round |= data << 32 * index
        self.now = max(self.now, time)
        self.origin = origin

    def result(self, offset: int) -> int:
        if offset >= 0:
            return self.open_round >> offset & 1
        return self.record[offset] if len(self.record) + offset >= 0 else 0

    def parity(self, offsets: list[int]) -> int:
        return sum(self.result(offset) for offset in offsets) % 2

    def events(self, table: dict[str, Any]) -> int:
        events = int.from_bytes(table["expected"], "little")
        for place, offsets in enumerate(table["detectors"]):
            events ^= self.parity(offsets) << place
        return events

    def close_round(self, table: dict[str, Any]) -> None:
        events, count = self.events(table), len(table["detectors"])
        for index in range((count + 31) // 32):
            self.tell_decoder(EVENTS + index, events >> 32 * index & 0xFFFF_FFFF)
        self.tell_decoder(ROUND + count, self.rounds)
        self.rounds += 1
        for observable, offsets in table["observables"]:
            self.parities ^= self.parity(offsets) << observable
        self.record += [self.result(place) for place in range(table["results"])]
        self.record = self.record[-self.circuit["look_back"] :]
        self.open_round = 0

    def ask_last(self) -> None:
        for index in range(64):
            self.queues[REQUEST + index].clear()
        self.awaited = {LAST}
        self.answers = {}
        self.tell_decoder(REQUEST, 0xFFFF_FFFF)

    def answer_indices(self, request: int) -> list[int]:
        return list(range(max((self.circuit["observables"] + 31) // 32, 1)))

    def await_answer(self) -> Any:
        for request in self.awaited - self.answers.keys():
            first = REQUEST + 64 * (request + 1)
            queues = [self.queues[first + index] for index in self.answer_indices(request)]
            while not all(queues):
                yield {"kind": "input"}
            self.answers[request] = [queue.popleft() for queue in queues]
        return max(word[0] for answer in self.answers.values() for word in answer)

    def order(self, longest: int) -> Waits:
        self.register = 0
        if self.awaited:
            arrival = yield from self.await_answer()
            left = arrival - max(self.now, 0)
            if left > longest:
                raise FaultError
            if left > 0:
                self.register = 1
            else:
                self.send_verdicts(None)
        self.broadcast(self.now, ORDER_WORD, self.register, self.origin)

    def send_verdicts(self, last_time: int | None) -> None:
        for request in sorted(self.awaited, key=lambda number: (number == LAST, number)):
            answer = self.answers.pop(request)
            time = max(word[0] for word in answer)
            if request == LAST and last_time is not None:
                time = last_time
            words = {address % 64: data for _, address, data, _ in answer}
            self.send_answer(request, words, time, answer[-1][3])
        self.awaited = set()

    def send_answer(self, request: int, words: dict[int, int], time: int, origin: int) -> None:
        for k in set(range(self.circuit["observables"])) - self.asked:
            self.verdicts[k] = (self.parities >> k ^ words[k // 32] >> k % 32) & 1
            self.asked.add(k)
        for index in words:
            word = sum(self.verdicts.get(32 * index + bit, 0) << bit for bit in range(32))
            self.broadcast(time, DECODED_WORDS + index, word, origin)
