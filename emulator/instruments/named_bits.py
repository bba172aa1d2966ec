"""Implements the processor's named bits, and its checks on them (rules W16 to W19)."""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from emulator.instruments.decisions import Decisions, Group
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.outbox import Outbox
from emulator.instruments.processor_registers import Registers
from emulator.instruments.settings import CircuitTables, Outcome
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots

PASSED_LIMIT = (
    "a while loop passed its limit, as its condition was still 1 after the last pass; allow it "
    "more passes"
)


class _Stamp(NamedTuple):
    """Says when the processor has a value, and when the readout behind it ended."""

    time: Column = 0
    origin: Column = 0


def _latest(stamps: Iterable[_Stamp]) -> _Stamp:
    return _Stamp(*(reduce(later, columns) for columns in zip(*stamps, strict=True)))


class BitFunctions:
    """Runs the functions on named bits for one batch. `store` is the processor's step, in ticks.

    A bit's times do not follow the program's `now`, so no bit waits for the decoder.
    """

    def __init__(
        self,
        processor: Interpreter[Registers],
        outbox: Outbox,
        decisions: Decisions,
        tables: CircuitTables,
        store: int,
    ) -> None:
        self._processor, self._batch, self._outbox = processor, processor.batch, outbox
        self._decisions, self._tables, self._store = decisions, tables, store
        self._is_used = tables.has_bits
        self._results = _Stamp()  # of the latest word of results
        self._input = _Stamp()  # of the latest input word for the sequencers
        self._bits = defaultdict[int, _Stamp](_Stamp)

    def _moved(self, shots: Shots, old: _Stamp, new: _Stamp) -> _Stamp:
        where = self._batch.where
        return _Stamp(where(shots, new.time, old.time), where(shots, new.origin, old.origin))

    def inherit(self, shots: Shots, earlier: "BitFunctions") -> None:
        """Takes over the stamps of a task that this one has waited for."""
        if self._is_used:
            self.note_results(shots, *earlier._results)
            self.note_input(shots, *earlier._input)
            for bit, stamp in earlier._bits.items():
                latest = _latest([self._bits[bit], stamp])
                self._bits[bit] = self._moved(shots, self._bits[bit], latest)

    def note_results(self, shots: Shots, arrival: Column, origin: Column) -> None:
        if self._is_used:
            latest = _latest([self._results, _Stamp(arrival, origin)])
            self._results = self._moved(shots, self._results, latest)

    def note_input(self, shots: Shots, time: Column, origin: Column) -> None:
        if self._is_used:
            latest = _latest([self._input, _Stamp(time, origin)])
            self._input = self._moved(shots, self._input, latest)

    def store(self, group: Group, number: int, result: Column) -> bool:
        _, variable, bit = self._tables.stores[number]
        self._bits[bit] = self._moved(group.shots, self._bits[bit], self._results)
        self._decisions.set_variable(group, variable, result)
        return True

    def send(self, group: Group, number: int) -> bool:
        condition, wide = self._tables.bit_conditions[number], group.unit.wide
        stamps = [self._input, *(self._bits[bit] for bit in condition.bits)]
        if condition.has_verdicts:
            self._processor.latencies.stage("store", group.shots, wide.verdict_time, self._store)
            stamps.append(_Stamp(wide.verdict_time + self._store, wide.verdict_origin))
        stamp = _latest(stamps)
        group.now = later(group.now, stamp.time)
        self._input = self._moved(group.shots, self._input, stamp)
        value = self._value(group, condition.node)
        self._outbox.send_on(group.shots, stamp.time, value, stamp.origin)
        return True

    def define(self, group: Group, number: int) -> bool:
        variable, node = self._tables.definitions[number]
        self._decisions.set_variable(group, variable, self._value(group, node))
        return True

    def check(self, group: Group, number: int) -> bool:
        node, outcome = self._tables.checks[number]
        shots = self._decisions.where(group, node)
        if outcome == Outcome.REJECT:
            return self._decisions.reject(group, shots)
        if outcome == Outcome.DISCARD:
            return self._decisions.discard(group, shots)
        if shots:
            self._processor.fail(group.fork(shots), PASSED_LIMIT)
        return bool(group.shots)

    def _value(self, group: Group, node: int) -> Column:
        return self._batch.where(self._decisions.where(group, node), 1, 0)
