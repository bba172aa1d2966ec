"""Keeps track of each named bit's value, as a node of the program's logic.

Each write is a new variable. A value that outgrows MAX_VALUE_NODES is handed to the processor,
which keeps it in a further variable. So no program makes the nodes of its bits large.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from emulator.circuit.tree import BIT_FORMULAS, Block, Circuit, Formula, Statement
from emulator.common.logic import FALSE, TRUE
from emulator.programs.circuits.sections import Definition, Section, Store
from emulator.programs.circuits.verdicts import Verdicts

MAX_VALUE_NODES = 64
# Once the whole logic is this large, values are handed over far sooner, so that it grows slowly.
_CROWDED_NODES, _NODES_IF_CROWDED = 10_000, 4
MAX_BIT_USES = 100_000  # the writes and the tests of named bits in a program, unrolled


class Exit(NamedTuple):
    """Describes one way out of a block or a loop."""

    passed_over: int  # where a shot that has come this far takes a later way
    values: dict[str, int]  # of the bits, on this way
    section: Section  # the last on this way


class NamedBits:
    """Tracks named bits. `values` has each written bit's node, on the current path."""

    def __init__(self, verdicts: Verdicts) -> None:
        self._verdicts, self._logic = verdicts, verdicts.logic
        self.values: dict[str, int] = {}
        self._words: dict[Hashable, int] = {}
        self.with_formula = cache(_with_formula)  # so that equal layers stay one object
        self.begin_section()

    def begin_section(self) -> None:
        self._latest_stores: dict[str, int] = {}  # by name, as places among the section's stores
        self._readings: dict[Formula, dict[tuple[int, ...], Formula]] = {}

    def write(self, section: Section, name: str, place: int, written: int) -> None:
        """Has the section's result at `place` go into a bit, where the node `written` is 1."""
        store, variable = len(section.stores), self._verdicts.new_variable(name)
        section.stores.append(Store(variable, name, place, written))
        self._latest_stores[name] = store
        logic = self._logic
        value = logic.choose(written, logic.variable(variable), self.values.get(name, FALSE))
        self.values[name] = self.small(value, name, section, store)

    def read(self, section: Section, formula: Formula) -> Formula:
        """Returns the formula with a number that changes whenever the section rewrites its bits.

        The section then has that formula's node in its `conditions`.
        """
        latest, readings = self._latest_stores, self._readings.setdefault(formula, {})
        stores = tuple(latest[name] for name in formula.bits if name in latest)
        if stores not in readings:
            word = self._words.setdefault((formula, len(readings)), BIT_FORMULAS + len(self._words))
            reading = readings[stores] = replace(formula, word=word)
            section.conditions[reading] = self._verdicts.value(formula, self.values)
            section.reads[reading] = stores
        return readings[stores]

    def _is_large(self, node: int) -> bool:
        is_crowded = len(self._logic) > _CROWDED_NODES
        return self._logic.is_larger(node, _NODES_IF_CROWDED if is_crowded else MAX_VALUE_NODES)

    def small(self, node: int, name: str, section: Section, store: int | None = None) -> int:
        """Returns the node if it is small, and else a variable that the section sets to it."""
        if not self._is_large(node):
            return node
        variable = self._verdicts.new_variable(name)
        section.definitions.append(Definition(variable, node, store))
        return self._logic.variable(variable)

    def join(self, exits: Sequence[Exit]) -> None:
        """Sets `values` to what holds after a block that a shot leaves by one of `exits`."""
        names = dict.fromkeys(name for way in exits for name in way.values)
        self.values = {name: self._joined(name, exits) for name in names}

    def _joined(self, name: str, exits: Sequence[Exit]) -> int:
        values = [way.values.get(name, FALSE) for way in exits]
        joined, reached = values[0], TRUE
        if len(set(values)) == 1:
            return joined
        for earlier, value in zip(exits, values[1:], strict=False):
            reached = self._logic.both(reached, earlier.passed_over)
            joined = self._logic.choose(reached, value, joined)
            if self._is_large(joined):
                variable = self._verdicts.new_variable(name)
                for way, value_on_way in zip(exits, values, strict=True):
                    way.section.definitions.append(Definition(variable, value_on_way))
                return self._logic.variable(variable)
        return joined

    def final_variable(self, name: str, last: Section) -> int:
        """Returns a variable that has the bit's value at the end of a shot."""
        value = self.values.get(name, FALSE)
        variable, low, high = self._logic[value]
        if (low, high) != (FALSE, TRUE):
            variable = self._verdicts.new_variable(name)
            last.definitions.append(Definition(variable, value))
        return variable


def check_bit_uses(circuit: Circuit) -> None:
    """Refuses a program that would use its named bits too often, before it is unrolled."""
    if circuit.bits and _uses(circuit.root) > MAX_BIT_USES:
        circuit.refuse(
            max(circuit.root.body, key=_uses).line,
            f"unrolled, a program may write or test its named bits {MAX_BIT_USES:,} times; use "
            "fewer passes, or CX rec[-k] for feedback in a long loop",
        )


def _uses(entry: Statement | Block) -> int:
    if isinstance(entry, Statement):
        return bool(entry.into) + bool(entry.formula and entry.formula.bits)
    tests = (entry.formula, entry.goes_on, entry.retries_if)
    return entry.count * (any(test and test.bits for test in tests) + sum(map(_uses, entry.body)))


def _with_formula(statement: Statement, formula: Formula) -> Statement:
    return replace(statement, condition=formula)
