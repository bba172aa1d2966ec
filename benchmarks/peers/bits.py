"""Named bits, for one shot of the processor: rules W16 to W19."""

from typing import Any

from decisions import DecidingProcessor
from machine import FaultError, Waits, bits
from receiver import INPUT
from wide import RESULTS


def latest(*stamps: tuple[int, int]) -> tuple[int, int]:
    return max(time for time, _ in stamps), max(origin for _, origin in stamps)


class BitProcessor(DecidingProcessor):
    """Keeps results as variables, and sends conditions on them."""

    last_function = 25

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.results_stamp = self.input_stamp = 0, 0
        self.bit_stamps: dict[int, tuple[int, int]] = {}

    def execute(self, op: int, word: int) -> Waits:
        function, operand = bits(word, 39, 32), bits(word, 31, 0)
        if self.is_plain(self.settings, word) or function < 22:
            yield from super().execute(op, word)
        elif function == 22:
            offset, variable, bit = self.circuit["stores"][operand]
            self.bit_stamps[bit] = self.results_stamp
            self.set_variable(variable, self.result(offset))
        elif function == 23:
            self.send_bits(*self.circuit["bit_conditions"][operand])
        elif function == 24:
            variable, node = self.circuit["definitions"][operand]
            self.set_variable(variable, self.value(node))
        else:
            self.give_up_if(*self.circuit["checks"][operand])

    def take_results(self, index: int) -> Waits:
        while not self.queues[RESULTS + index]:
            yield {"kind": "input"}
        time, _, _, origin = self.queues[RESULTS + index][0]
        self.results_stamp = latest(self.results_stamp, (time, origin))
        yield from super().take_results(index)

    def broadcast(self, time: int, address: int, data: int, origin: int) -> None:
        if address == INPUT:
            self.input_stamp = latest(self.input_stamp, (time, origin))
        super().broadcast(time, address, data, origin)

    def send_bits(self, node: int, read: list[int], has_verdicts: bool) -> None:
        stamps = [self.bit_stamps[bit] for bit in read if bit in self.bit_stamps]
        if has_verdicts:
            stamps.append((self.latest + self.settings["store"], self.latest_origin))
        time, origin = latest(self.input_stamp, *stamps)
        self.now = max(self.now, time)
        self.broadcast(time, INPUT, self.value(node), origin)

    def give_up_if(self, node: int, outcome: int) -> None:
        if self.value(node) and outcome == 0:
            self.reject()
        elif self.value(node):
            self.is_discarded = outcome == 1
            raise FaultError
