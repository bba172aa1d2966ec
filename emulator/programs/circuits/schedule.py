"""Schedules a layer's operations, each as soon as its qubits and the results it needs are ready.

A layer has a further level wherever an operation needs a result of the same layer. It has one after
each TICK between two readouts too, so that the first readout's results leave at once. Each level
follows the last, and how long the sequencers stall between them shows only as they run.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from emulator.circuit.gates import CORRELATED, Kind, kind_of, takes_time
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Formula, Statement
from emulator.config.schema import CircuitTiming
from emulator.programs.circuits.layers import is_readout
from protocol.wire.clock import QUAD, TICKS_PER_NS, ticks

_ERROR_FLAG = -1  # stands for a qubit, to keep a correlated error before its ELSE


class Moment(NamedTuple):
    """Names a time within a layer."""

    level: int
    quads: int  # from the level's start


class BranchBit(NamedTuple):
    """Names the bit that decides whether a gate is played."""

    formula: Formula | None  # or None for a result, as in `CX rec[-1] 0`
    result: int = 0  # as an offset from the layer's first


class Placed(NamedTuple):
    """Holds one group of a statement, at the start of the step that performs it."""

    statement: int  # its place in the layer
    group: int
    start: Moment
    quads: int
    result: int | None  # its place in the round


def delay_quads(ns: float) -> int:
    """Returns the nearest length that a sequencer can play."""
    return max(round(ns * TICKS_PER_NS / QUAD), 1)


class LayerSchedule:
    """Holds one layer's schedule. `has_else` says if the circuit has any ELSE_CORRELATED_ERROR."""

    def __init__(
        self, statements: Sequence[Statement], timing: CircuitTiming, has_else: bool
    ) -> None:
        self._timing = timing
        self.placed: list[Placed] = []
        self.conditions: dict[Moment, BranchBit] = {}  # a step can branch on one only
        self.result_levels: list[int] = []
        self._bit_levels: dict[str, int] = {}  # of each named bit's latest write
        self._first_levels: dict[Formula, int] = {}  # at which each formula's bits are in
        self._tick = Moment(0, 0)  # the latest TICK, before which nothing more may start
        self._latest = defaultdict[int, Moment](lambda: self._tick)  # by qubit: its last start
        self._ready = defaultdict[int, Moment](lambda: self._tick)
        self._end = self._tick  # of all that is placed
        readouts = [index for index, statement in enumerate(statements) if is_readout(statement)]
        earlier_readouts = 0  # before the latest TICK
        for index, statement in enumerate(statements):
            if statement.name == "TICK":
                if earlier_readouts < (count := bisect(readouts, index)) < len(readouts):
                    self._end, earlier_readouts = Moment(self._end.level + 1, 0), count
                self._tick = self._end
                self._latest.clear()
                self._ready.clear()
            elif kind_of(statement.name) != Kind.ANNOTATION or statement.has_pauli_targets:
                for group, qubits in enumerate(statement.qubits):
                    flag = (_ERROR_FLAG,) if has_else and statement.name in CORRELATED else ()
                    self._place(index, statement, group, qubits + flag)
        ends = defaultdict[int, int](int, {0: 1})
        for placed in self.placed:
            ends[placed.start.level] = max(
                ends[placed.start.level], placed.start.quads + max(placed.quads, 1)
            )
        self.level_quads = [ends[level] for level in range(max(ends) + 1)]

    def elapsed(self, moment: Moment) -> int:
        """Returns the quads from the layer's start to a moment, with no stall."""
        return sum(self.level_quads[: moment.level]) + moment.quads

    def _place(self, index: int, statement: Statement, group: int, qubits: tuple[int, ...]) -> None:
        quads = self._length(statement.operation, len(set(qubits)))
        # What takes no time joins the step before it, and so needs no pulse of its own.
        start = max(
            ((self._ready if quads else self._latest)[q] for q in qubits), default=self._tick
        )
        if statement.into in self._bit_levels:  # the writes of a bit keep their order
            start = max(start, Moment(self._bit_levels[statement.into], 0))
        if not quads and (formula := statement.formula):
            # It joins a step with its own condition, and otherwise must not hold that step up.
            if self.conditions.get(start) != BranchBit(formula):
                start = max([start, *(self._ready[q] for q in qubits)])
            start = self._conditional_start(statement, start)
        elif quads and statement.condition:
            start = self._conditional_start(statement, start)
        for qubit in qubits:
            self._latest[qubit] = start
            self._ready[qubit] = max(self._ready[qubit], Moment(start.level, start.quads + quads))
        self._end = max(self._end, Moment(start.level, start.quads + max(quads, 1)))
        result = len(self.result_levels) if statement.results else None
        if statement.results:
            self.result_levels.append(start.level)
        if statement.into:
            self._bit_levels[statement.into] = start.level
        self.placed.append(Placed(index, group, start, quads, result))

    def _conditional_start(self, statement: Statement, start: Moment) -> Moment:
        if formula := statement.formula:
            condition = BranchBit(formula)
            level = max((self._bit_levels.get(name, -1) + 1 for name in formula.bits), default=0)
            start = max(start, Moment(self._first_levels.setdefault(formula, level), 0))
        else:
            condition = BranchBit(None, len(self.result_levels) - statement.look_back)
            if condition.result >= 0:
                start = max(start, Moment(self.result_levels[condition.result] + 1, 0))
        while self.conditions.setdefault(start, condition) != condition:
            start = Moment(start.level, start.quads + 1)
        return start

    def _length(self, operation: Operation, qubits: int) -> int:
        name = operation.name
        if operation.delay_ns:
            return delay_quads(operation.delay_ns)
        if not takes_time(name):
            return 0
        timing = self._timing
        gate_ns = timing.gate_ns if qubits == 1 else timing.cnot_ns
        lengths = {Kind.MEASUREMENT: timing.readout_ns, Kind.RESET: timing.reset_ns}
        return ticks(lengths.get(kind_of(name), gate_ns)) // QUAD
