"""Requests, conditions and retries, for one shot of the processor: rules W8 to W15."""

from typing import Any

from machine import FaultError, Waits, bits
from wide import LAST, REQUEST, WideProcessor

VERDICT, SECTION, NUMBERED, DOUBT = 0xD500_0000, 0xD600_0000, 0x8000_0000, 63


class DecidingProcessor(WideProcessor):
    """Follows a program's path."""

    last_function = 21

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.variables: dict[int, int] = {}
        self.out: set[int] = set()
        self.latest = self.latest_origin = 0
        self.attempts: list[Any] = []
        self.is_rejected = False

    def execute(self, op: int, word: int) -> Waits:
        function, operand = bits(word, 39, 32), bits(word, 31, 0)
        if self.is_plain(self.settings, word) or function < 14:
            yield from super().execute(op, word)
        elif function == 14:
            self.ask(operand)
        elif function == 15:
            if operand in self.out:
                self.out.remove(operand)
                self.awaited.add(operand)
        elif function in (16, 17):
            address, node = self.circuit["conditions"][operand]
            self.register = self.value(node)
            if function == 16:
                time = self.latest + self.settings["store"]
                self.now = max(self.now, time)
                self.broadcast(time, address, self.register, self.latest_origin)
        elif function == 18:
            self.tell_decoder(SECTION + operand, self.rounds)
        elif function == 19:
            self.record += [0] * operand
        elif function == 20:
            self.attempts.append((self.parities, {*self.asked}, {*self.out}, self.is_rejected))
            self.is_rejected = False
        else:
            self.end_attempt(*self.circuit["attempts"][operand])

    def value(self, node: int) -> int:
        while node > 1:
            variable, *following = self.circuit["logic"][node - 2]
            node = following[self.variables.get(variable, 0)]
        return node

    def set_variable(self, variable: int, value: int) -> None:
        self.variables[variable] = value
        self.tell_decoder(VERDICT + variable, value)

    def ask(self, number: int) -> None:
        observables, _, node = self.circuit["requests"][number]
        if self.value(node):
            self.out.add(number)
            self.asked.update(observables)
            self.tell_decoder(REQUEST, NUMBERED + number)

    def reject(self) -> None:
        self.is_rejected = True
        if not self.attempts:
            self.is_discarded = True
            raise FaultError

    def end_attempt(self, address: int, variable: int | None) -> None:
        if not self.attempts:
            raise FaultError
        was_rejected = self.is_rejected
        parities, asked, out, self.is_rejected = self.attempts.pop()
        self.now = max(self.now, 0) + max(self.settings["store"], 1)
        self.register = 0
        if was_rejected and variable is None:
            self.reject()
        elif was_rejected:
            self.parities, self.asked, self.latest = parities, asked, self.now
            self.out &= out
            self.register = 1
            self.set_variable(variable, 1)
        self.broadcast(self.now, address, self.register, self.origin)

    def events(self, table: dict[str, Any]) -> int:
        events = super().events(table)
        for node, flips in table.get("by_condition", []):
            if self.value(node):
                events ^= int.from_bytes(flips, "little")
        for node, detectors in table.get("only_where", []):
            if not self.value(node):
                events &= ~int.from_bytes(detectors, "little")
        return events

    def close_round(self, table: dict[str, Any]) -> None:
        fired = self.events(table) & int.from_bytes(table.get("postselected", b""), "little")
        super().close_round(table)
        if fired:
            self.reject()

    def answer_indices(self, request: int) -> list[int]:
        if request == LAST:
            indices = super().answer_indices(request)
        else:
            indices = sorted({k // 32 for k in self.circuit["requests"][request][0]})
        return [*indices, DOUBT] if self.circuit.get("has_gaps") else indices

    def send_answer(self, request: int, words: dict[int, int], time: int, origin: int) -> None:
        if words.pop(DOUBT, 0) & 1:
            self.reject()
        self.latest, self.latest_origin = max(self.latest, time), origin
        if request == LAST:
            return super().send_answer(request, words, time, origin)
        observables, variables, _ = self.circuit["requests"][request]
        for k, variable in zip(observables, variables, strict=True):
            self.verdicts[k] = (self.parities >> k ^ words[k // 32] >> k % 32) & 1
            self.broadcast(time, k, self.verdicts[k], origin)
            self.set_variable(variable, self.verdicts[k])
