"""Models the processor's decisions in one shot: rules W8 to W15."""

from typing import Any, NamedTuple

from emulator.testing.checker.history import REQUEST, VERDICT, SeenMessage
from emulator.testing.checker.machine import Machine
from emulator.testing.checker.model import Required, field, is_true
from emulator.testing.checker.wide import WideFunctionsModel

_ASK, _COLLECT, _SEND_CONDITION, _TEST, _ENTER, _SKIP, _BEGIN, _END = range(14, 22)
_SECTION, _NUMBERED, _DOUBT = 0xD600_0000, 0x8000_0000, 63


class _Saved(NamedTuple):
    """Holds the state in which an attempt began."""

    parities: int
    decided: int
    has_failed: bool
    out: frozenset[int]


class DecisionsModel(WideFunctionsModel):
    """Adds requests, conditions, post-selection and retries to the wide functions."""

    def __init__(self, processor: Machine) -> None:
        super().__init__(processor)
        self._ones = set[int]()  # the variables that are 1
        self._out, self._collected = set[int](), set[int]()
        self._answers: dict[int, list[SeenMessage]] = {}  # of the collected requests
        self._attempts: list[_Saved] = []
        self._has_failed = False

    def execute(self, function: int, operand: int) -> None:
        if function < _ASK:
            return super().execute(function, operand)
        processor = self._processor
        processor.rules.add(f"W{function - 6}")
        if function == _ASK:
            observables, _, guard = self._tables["requests"][operand]
            if self._holds(guard):
                self._out.add(operand)
                self._decided |= sum(1 << observable for observable in observables)
                self._tell_decoder("W8", REQUEST, _NUMBERED + operand)
        elif function == _COLLECT and operand in self._out:
            self._out.remove(operand)
            self._collected.add(operand)
        elif function in (_SEND_CONDITION, _TEST):
            word, node = self._tables["conditions"][operand]
            processor.set_register(value := int(self._holds(node)))
            if function == _SEND_CONDITION:
                time = self._latest + processor.settings["store"]
                processor.now = max(processor.now, time)
                time += processor.settings["forward"]
                processor.sends.append(Required("W10", time, word, value, self._latest_origin))
        elif function == _ENTER:
            self._tell_decoder("W12", _SECTION + operand, self._rounds)
        elif function == _SKIP:
            self._record += [0] * operand
        elif function == _BEGIN:
            saved = _Saved(self._parities, self._decided, self._has_failed, frozenset(self._out))
            self._attempts, self._has_failed = [*self._attempts, saved], False
        elif function == _END:
            self._end_attempt(*self._tables["attempts"][operand])

    def _holds(self, node: int) -> bool:
        return is_true(node, self._tables.get("logic", []), self._ones)

    def _reject(self) -> None:
        if not self._attempts:
            self._processor.is_discarded = True
            raise self._processor.fault("W15")
        self._has_failed = True

    def _end_attempt(self, word: int, variable: int | None) -> None:
        processor, has_failed = self._processor, self._has_failed
        if not self._attempts:
            raise processor.fault("W15")
        saved = self._attempts.pop()
        self._has_failed = saved.has_failed
        processor.now = max(processor.now, 0) + max(processor.settings["store"], 1)
        if has_failed and variable is None:
            self._reject()
        elif has_failed and variable is not None:
            self._parities, self._decided, self._latest = *saved[:2], processor.now
            self._out &= saved.out
            self._ones.add(variable)
            self._tell_decoder("W15", VERDICT + variable, 1)
        processor.set_register(order := int(has_failed and variable is not None))
        self._broadcast("W15", word, order)

    def _events(self, table: dict[str, Any]) -> int:
        events = super()._events(table)
        for node, flips in table.get("by_condition", []):
            events ^= int.from_bytes(flips, "little") * self._holds(node)
        for node, detectors in table.get("only_where", []):
            events &= ~(int.from_bytes(detectors, "little") * (not self._holds(node)))
        return events

    def _close_round(self, table: dict[str, Any]) -> None:
        fired = self._events(table) & int.from_bytes(table.get("postselected", b""), "little")
        super()._close_round(table)
        if fired:
            self._reject()

    def _ask_last(self) -> None:
        super()._ask_last()
        self._collected, self._answers = set(), {}

    def _is_waiting(self) -> bool:
        return super()._is_waiting() or bool(self._collected)

    def _first_address(self, number: int) -> int:
        return REQUEST + 64 * (number + 1)

    def _answer_time(self) -> int:
        """Returns when the last awaited word arrives. No word is taken before then."""
        doubt = [_DOUBT] if self._tables.get("has_gaps") else []
        addresses, last = dict[int, list[int]](), list[int]()
        for number in self._collected - self._answers.keys():
            indices = sorted({k // 32 for k in self._tables["requests"][number][0]})
            addresses[number] = [self._first_address(number) + n for n in indices + doubt]
        if self._has_asked_last and not self._answer:
            last = [REQUEST + n for n in self._last_indices() + doubt]
        self._require([*last, *(address for listed in addresses.values() for address in listed)])
        self._answers |= {number: self._take(listed) for number, listed in addresses.items()}
        self._answer += self._take(last)
        return max(word.time for words in (self._answer, *self._answers.values()) for word in words)

    def _weigh(self, answer: list[SeenMessage], time: int) -> None:
        """Takes the word of doubt off an answer, and acts on it."""
        origin = answer[-1].origin
        if self._tables.get("has_gaps") and answer.pop().data & 1:
            self._reject()
        self._latest, self._latest_origin = max(self._latest, time), origin

    def _send_verdict(self, time: int) -> None:
        processor = self._processor
        for number, answer in sorted(self._answers.items()):
            self._weigh(answer, arrival := max(word.time for word in answer))
            flips = sum(word.data << (32 * (word.address % 64)) for word in answer)
            leaves = arrival + processor.settings["forward"]
            for k, variable in zip(*self._tables["requests"][number][:2], strict=True):
                verdict = field(self._parities ^ flips, k, k)
                self._decoded = self._decoded & ~(1 << k) | verdict << k
                self._ones = self._ones | {variable} if verdict else self._ones - {variable}
                processor.sends.append(Required("W9", leaves, k, verdict, self._latest_origin))
                self._tell_decoder("W9", VERDICT + variable, verdict)
        self._collected, self._answers = set(), {}
        if self._has_asked_last:
            self._weigh(self._answer, time)
            super()._send_verdict(time)
