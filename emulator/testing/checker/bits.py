"""Models the processor's functions on named bits in one shot: rules W16 to W19."""

from emulator.testing.checker.decisions import DecisionsModel
from emulator.testing.checker.history import INPUT, RESULTS, VERDICT
from emulator.testing.checker.machine import Machine
from emulator.testing.checker.model import Required

_SEND_RESULT = 9
_STORE, _SEND_BITS, _DEFINE, _CHECK = range(22, 26)
_REJECT, _DISCARD = 0, 1

_Stamp = tuple[int, int]  # a time and an origin


def _latest(*stamps: _Stamp) -> _Stamp:
    return max(time for time, _ in stamps), max(origin for _, origin in stamps)


class BitsModel(DecisionsModel):
    """Adds stores, conditions on named bits, definitions and checks to the decisions."""

    def __init__(self, processor: Machine) -> None:
        super().__init__(processor)
        self._results_stamp: _Stamp = 0, 0
        self._input_stamp: _Stamp = 0, 0
        self._bit_stamps: dict[int, _Stamp] = {}

    def execute(self, function: int, operand: int) -> None:
        processor = self._processor
        if function == _SEND_RESULT:
            self._input_stamp = _latest(self._input_stamp, (processor.now, processor.origin))
        if function < _STORE:
            return super().execute(function, operand)
        processor.rules.add(f"W{function - 6}")
        if function == _STORE:
            offset, variable, bit = self._tables["stores"][operand]
            self._bit_stamps[bit] = self._results_stamp
            self._set("W16", variable, self._result(offset))
        elif function == _SEND_BITS:
            self._send_bits(*self._tables["bit_conditions"][operand])
        elif function == _DEFINE:
            variable, node = self._tables["definitions"][operand]
            self._set("W18", variable, int(self._holds(node)))
        else:
            self._check(*self._tables["checks"][operand])

    def _take_results(self, index: int) -> None:
        self._require([RESULTS + index])
        word = self._processor.queues[RESULTS + index][0]
        self._results_stamp = _latest(self._results_stamp, (word.time, word.origin))
        super()._take_results(index)

    def _set(self, rule: str, variable: int, value: int) -> None:
        self._ones = self._ones | {variable} if value else self._ones - {variable}
        self._tell_decoder(rule, VERDICT + variable, value)

    def _send_bits(self, node: int, bits: list[int], has_verdicts: bool) -> None:
        processor, stamps = self._processor, [self._bit_stamps.get(bit, (0, 0)) for bit in bits]
        if has_verdicts:
            stamps.append((self._latest + processor.settings["store"], self._latest_origin))
        time, origin = self._input_stamp = _latest(self._input_stamp, *stamps)
        processor.now = max(processor.now, time)
        leaves = time + processor.settings["forward"]
        processor.sends.append(Required("W17", leaves, INPUT, int(self._holds(node)), origin))

    def _check(self, node: int, outcome: int) -> None:
        if not self._holds(node):
            return
        if outcome == _REJECT:
            return self._reject()
        self._processor.is_discarded = outcome == _DISCARD
        raise self._processor.fault("W19")
