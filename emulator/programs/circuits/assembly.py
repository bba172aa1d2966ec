"""Assembles the processor's program for a circuit, with its tables."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from emulator.circuit.tree import Formula, Statement
from emulator.common.looped import FastForward, Looped
from emulator.common.loops import Item, passes_from
from emulator.instruments.settings import BitCondition, CircuitTables, RequestTable, RoundTable
from emulator.programs.assembler import Assembler
from emulator.programs.circuits.expected import Expected
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.sections import Definition, Order, Section
from emulator.programs.circuits.timeline import ProcessorAction, SectionCourse
from emulator.programs.circuits.unrolling import Sections
from emulator.programs.circuits.verdicts import Ask
from protocol.isa.instructions import ALL_VERDICTS, Compare, Function, Instruction, Op

_Changes: TypeAlias = tuple[tuple[int, bytes], ...]  # what each node adds to a round's parities


class ProcessorProgram:
    """Assembles the processor's program and tables. `wait_rounds` limits a wait's length."""

    def __init__(
        self,
        sections: Sections,
        courses: list[SectionCourse],
        expected: list[list[Expected]],
        observables: int,
        wait_rounds: int,
        has_gaps: bool,
    ) -> None:
        self._sections, self._expected, self._code = sections, expected, Assembler()
        self._wait_rounds = wait_rounds
        asks = sections.verdicts.asks
        self.tables = CircuitTables(
            rounds=[],
            look_back=sections.look_back,
            observables=observables,
            longest_waits=[],
            requests=[RequestTable(ask.observables, ask.variables, ask.guard) for ask in asks],
            has_gaps=has_gaps,
            bits=[*sections.final_bits.values()],
        )
        self._bit_numbers = {name: number for number, name in enumerate(sections.final_bits)}
        self._bit_conditions: dict[BitCondition, int] = {}
        self._table_numbers: dict[Hashable, int] = {}
        self._action_numbers: dict[tuple[Instruction, ...], int] = {}
        self._actions: list[tuple[Instruction, ...]] = []
        self._jumps = defaultdict[int, list[int]](list)  # by the section that they lead to
        self.entries: list[int] = []  # the address of each task's thread
        for place, (section, course) in enumerate(zip(sections.all, courses, strict=True)):
            self._code.land(*self._jumps.pop(place, ()))
            if section.imports is not None:
                self._code.jump()  # to 0, which ends the thread before
                self.entries.append(self._code.here)
            self._section(place, section, course)
        if not sections.graph:
            self._code.emit(Op.CUSTOM, Function.ASK_LAST, value=ALL_VERDICTS)
            self._collect(sections.last_collects)
            self._call(Function.AWAIT_VERDICT)
        self.sequence = self._code.finish()
        self.tables.bit_conditions = [*self._bit_conditions]
        if self.tables.has_decisions:
            self.tables.logic = sections.logic.decisions

    def _call(self, function: Function, operand: int = 0) -> None:
        self._code.append(Instruction.wide(function, operand))

    def _condition(self, function: Function, section: Section, formula: Formula) -> None:
        self._call(function, len(self.tables.conditions))
        word = 0 if formula.bits else formula.word  # a test sends nothing to its word
        self.tables.conditions.append((word, section.conditions[formula]))

    def _send(self, section: Section, sent: Formula | int) -> Instruction:
        if isinstance(sent, int):
            return Instruction.wide(Function.SEND_RESULT, sent)
        bits = tuple(self._bit_numbers[name] for name in sent.bits)
        condition = BitCondition(section.conditions[sent], bits, bool(sent.verdicts))
        number = self._bit_conditions.setdefault(condition, len(self._bit_conditions))
        return Instruction.wide(Function.SEND_BITS, number)

    def _store(self, section: Section, number: int, offset: int) -> Iterator[Instruction]:
        store = section.stores[number]
        yield Instruction.wide(Function.STORE_BIT, len(self.tables.stores))
        self.tables.stores.append((offset, store.variable, self._bit_numbers[store.name]))
        yield from self._define(number)

    def _define(self, store: int | None) -> Iterator[Instruction]:
        """Yields the section's definitions that follow one of its stores, or else its end."""
        for variable, node, _ in self._definitions.get(store, ()):
            yield Instruction.wide(Function.DEFINE, len(self.tables.definitions))
            self.tables.definitions.append((variable, node))

    def _check(self, section: Section) -> None:
        for check in section.checks:
            self._call(Function.CHECK, len(self.tables.checks))
            self.tables.checks.append((check.node, check.outcome))

    def _collect(self, asks: list[Ask]) -> None:
        for ask in asks:
            self._call(Function.COLLECT, ask.number)

    def _section(self, place: int, section: Section, course: SectionCourse) -> None:
        code, tables = self._code, self.tables
        self._definitions = defaultdict[int | None, list[Definition]](list)  # by their store
        for definition in section.definitions:
            self._definitions[definition.store].append(definition)
        if branch := section.branch:
            self._condition(Function.TEST_CONDITION, section, branch.formula)
            if branch.formula.bits and not branch.value:  # every shot comes to this case's test
                code.append(self._send(section, branch.formula))
            self._jumps[branch.end].append(code.jump_if(Compare.NOT_EQUAL, branch.value))
        if zeros := min(section.zeros, tables.look_back):
            self._call(Function.SKIP_RESULTS, zeros)
        if section.begins_attempt:
            self._call(Function.BEGIN_ATTEMPT)
        for ask in section.asks:
            self._call(Function.ASK, ask.number)
        self._collect(section.collects)
        if section.collects and section.wait is None:
            self._call(Function.AWAIT_VERDICT)
        for formula in section.sends:
            self._condition(Function.SEND_CONDITION, section, formula)
        if section.idle is not None:
            self._idle(place, section, course)
        elif section.wait is None:
            self._pass(place, section, self._rolled(place, section, course, 0))
        else:
            self._wait(place, section, course)
        if section.order:
            self._end_attempt(section.order)
            return
        for instruction in self._define(None):
            code.append(instruction)

    def _end_attempt(self, order: Order) -> None:
        """Ends an attempt.

        Only the last makes its definitions, as a board never clears a variable.
        """
        code = self._code
        self._call(Function.ORDER_ATTEMPT, len(self.tables.attempts))
        self.tables.attempts.append((order.word, order.variable))
        if not self._definitions:
            self._jumps[order.end].append(code.jump_if(Compare.NOT_EQUAL, 1))
            return
        again = code.jump_if(Compare.EQUAL, 1)
        for instruction in self._define(None):
            code.append(instruction)
        self._jumps[order.end].append(code.jump())
        code.land(again)

    def _wait(self, place: int, section: Section, course: SectionCourse) -> None:
        """Assembles a wait. Its first pass is peeled off if its detectors expect other parities."""
        code, wait = self._code, len(self.tables.longest_waits)
        first, later = (self._rolled(place, section, course, row) for row in (0, -1))
        leaves = []
        if first != later:
            code.emit(Op.CUSTOM, Function.ORDER_PASS, address=wait)
            self._pass(place, section, first)
            leaves.append(code.jump_if(Compare.NOT_EQUAL, 1))
        start = code.emit(Op.CUSTOM, Function.ORDER_PASS, address=wait)
        self._pass(place, section, later)
        code.jump_back_if(Compare.EQUAL, 1, start)
        code.land(*leaves)
        longest = self._wait_rounds // section.rounds * course.period
        self.tables.longest_waits.append(min(longest, 1 << 60))

    def _idle(self, place: int, section: Section, course: SectionCourse) -> None:
        """Assembles an idle block. After each pass, the barrier's word says if another follows."""
        code = self._code
        first, later = (self._rolled(place, section, course, row) for row in (0, -1))
        leaves = []
        if first != later:
            self._pass(place, section, first)
            code.load_input()
            leaves.append(code.jump_if(Compare.NOT_EQUAL, 1))
        start = code.here
        self._pass(place, section, later)
        code.load_input()
        code.jump_back_if(Compare.EQUAL, 1, start)
        code.land(*leaves)

    def _pass(self, place: int, section: Section, items: tuple[Item, ...]) -> None:
        def emit_action(number: int) -> None:
            for instruction in self._actions[number]:
                self._code.append(instruction)

        # The decoder knows that a shot begins in section 0. Tasks' jobs read every layer.
        if place and (section.rounds or (section.task is not None and section.layers)):
            self._call(Function.ENTER_SECTION, place)
        self._code.loops(items, emit_action)
        self._check(section)

    def _rolled(
        self, place: int, section: Section, course: SectionCourse, row: int
    ) -> tuple[Item, ...]:
        """Returns a pass's steps as loops. `row` picks a wait's first pass, or a later one."""
        numbers, start, (always, by_condition) = Looped[int](), 0, self._expected[place][row]

        def add(action: ProcessorAction) -> None:
            nonlocal start
            table = None
            if layer := action.closes:
                span = slice(start, start + len(layer.detectors))
                changes = ((node, _packed(flips[span])) for node, flips in by_condition.items())
                added = tuple(change for change in changes if change[1])
                formulas = dict.fromkeys(statement.formula for statement in layer.conditionals)
                conditions = tuple((test, section.conditions[test]) for test in formulas if test)
                table = self._table(layer, _packed(always[span]), added, conditions)
                start = span.stop
            numbers.append(self._action(section, action, table))

        def skip(gains: list[int], most: int) -> int:
            """Skips for as long as the expected parities repeat too."""
            nonlocal start
            if width := gains[0]:
                rows = (parities[start - width :] for parities in (always, *by_condition.values()))
                most = min(passes_from(row[: (most + 1) * width], 0, width) for row in rows) - 1
            start += most * width
            return most

        FastForward(tuple, lambda: [numbers], lambda: [start], skip).follow(course.actions, add)
        return numbers.rolled(int)

    def _table(
        self,
        layer: Layer,
        expected: bytes,
        changes: _Changes,
        conditions: tuple[tuple[Formula, int], ...],
    ) -> int:
        def marked(test: Callable[[Statement], bool]) -> bytes:
            return _packed(
                np.array([test(detector.statement) for detector in layer.detectors], bool)
            )

        if (key := (layer, expected, changes, conditions)) not in self._table_numbers:
            tested = ((node, marked(lambda s, f=f: s.formula == f)) for f, node in conditions)  # type: ignore[misc]
            table = RoundTable(
                results=layer.results,
                detectors=[[*detector.offsets] for detector in layer.detectors],
                observables=[(s.observable or 0, [*offsets]) for s, offsets in layer.includes],
                expected=expected,
                by_verdict=(),
                by_condition=[*changes],
                only_where=[entry for entry in tested if entry[1]],
                postselected=marked(lambda statement: statement.is_postselected),
            )
            # A file with no loops has a layer for each round, and yet few distinct tables.
            rounds = self.tables.rounds
            number = self._table_numbers.setdefault(msgspec.msgpack.encode(table), len(rounds))
            if number == len(rounds):
                rounds.append(table)
            self._table_numbers[key] = number
        return self._table_numbers[key]

    def _action(self, section: Section, action: ProcessorAction, table: int | None) -> int:
        code = (
            *(Instruction.wide(Function.TAKE_RESULTS, word) for word in action.words),
            *(step for store in action.stores for step in self._store(section, *store)),
            *(self._send(section, sent) for sent in action.sends),
            *([] if table is None else [Instruction.wide(Function.CLOSE_ROUND, table)]),
        )
        if code not in self._action_numbers:
            self._action_numbers[code] = len(self._actions)
            self._actions.append(code)
        return self._action_numbers[code]


def _packed(bits: NDArray[np.bool_]) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes().rstrip(b"\0")
