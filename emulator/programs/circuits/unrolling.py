"""Unrolls a circuit into sections, at its requests, waits, branches and retries."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.tree import Block, Circuit, Formula, Statement
from emulator.common.logic import FALSE, TRUE, TooIntricateError
from emulator.common.looped import FastForward
from emulator.programs.circuits.choices import Choices
from emulator.programs.circuits.cutting import LayerCutter
from emulator.programs.circuits.late_annotations import move_late_annotations
from emulator.programs.circuits.sections import Attempt, Branch, Order, Section
from emulator.programs.circuits.staggered import join_staggered_readouts
from emulator.programs.circuits.verdicts import Verdicts

MAX_SECTIONS = 100_000  # of a program with blocks that are skipped or tried again
MAX_CONDITIONS_IN_A_WAIT = 4  # of its blocks, as the wait is written out for each case of them
TOO_INTRICATE = "the conditions so far are too intricate to compile; use fewer verdicts in each"


class Unrolling(NamedTuple):
    """The options of a run that shape its sections."""

    sweep_bits: str = ""
    postselect: str = "tagged"
    has_gaps: bool = False  # a doubtful verdict then acts as a postselected detector
    waits_once: bool = False  # each wait takes one pass, and then the sequencers stall


class Sections:
    """The whole circuit. `all` has its sections, and `layers` each distinct layer."""

    def __init__(self, circuit: Circuit, options: Unrolling) -> None:
        self._refuse, self._options = circuit.refuse, options
        self._choices = Choices(circuit, options.sweep_bits, options.postselect)
        self.verdicts = Verdicts(circuit.observables)
        self.logic, self.all = self.verdicts.logic, [Section()]
        self._cutter = LayerCutter(circuit, self.all[0])
        self.layers = self._cutter.layers
        self.waits: list[tuple[int, ...]] = []  # the observables of each
        self.retries = 0
        self.branching_line: int | None = None  # of the first block that is skipped or tried again
        self._around = Section()  # has the guard, attempts and detours of the blocks around
        self._included = set[int]()
        self._sent = set[Formula]()  # the conditions that the sequencers have, on every path here
        self._cleared = set[int]()  # the verdicts whose words a retry may clear, and not ask again
        self._next_wait = self._next_retry = self._postselected = 0
        self._line, self._is_waiting = 1, False
        try:
            self._walk(circuit.root)
            self._cutter.end_section()
            # What the circuit's end waits for, beside its own request.
            self.last_collects = self.verdicts.collect(self.verdicts.still_out(TRUE), TRUE)
        except TooIntricateError:
            self._refuse(self._line, TOO_INTRICATE)
        for section in self.all:
            move_late_annotations(section, self._cutter)
        join_staggered_readouts(self.all, self._cutter)
        furthest = (layer.furthest[0] for each in self.all for layer in each.layers.counts())
        self.look_back = -min(furthest, default=0)
        self.postselects = bool(self._postselected)
        self.has_blocks = self.branching_line is not None

    @property
    def _guard(self) -> int:
        return self._around.guard

    def _walk(self, block: Block) -> None:
        for entry in block.body:
            self._line = entry.line
            if isinstance(entry, Statement):
                self._statement(entry)
            elif entry.formula:
                skipped = partial(self._skip, entry)
                self._branch(entry.formula, entry.line, skipped, partial(self._walk, entry))
            elif entry.until:
                self._wait(entry, 0)
            elif entry.retry_word is not None:
                self._retry(entry, entry.retry_word)
            else:
                self._repeat(entry)

    def _statement(self, statement: Statement) -> None:
        if statement.name == "TICK":
            self._cutter.tick()
            if not all(self.verdicts.is_asked(k, self._guard) for k in statement.asks):
                self._ask(statement.asks, statement.line)
            return
        if formula := statement.formula:
            self._test(formula, statement.line, statement.name != "DETECTOR")
        if (k := statement.observable) is not None:
            if self.verdicts.may_be_asked(k, self._guard):
                text = f"the verdict on L{k} is final by now; use another observable"
                self._refuse(statement.line, text)
            self._included.add(k)
        chosen = self._choices.chosen(statement, self._guard == TRUE and not self._is_waiting)
        self._postselected += chosen.is_postselected
        self._cutter.add(chosen)

    def _repeat(self, block: Block) -> None:
        """Without a TICK, all passes would be one layer, and could not stay a loop."""
        cutter = self._cutter

        def play() -> None:
            if not block.has_tick:
                cutter.tick()
            self._walk(block)

        def skip(gains: list[int], periods: int) -> int:
            cutter.results += periods * gains[0]
            return periods

        FastForward(
            lambda: (cutter.state, self._choices.shift),
            lambda: [cutter.section.layers],
            lambda: [cutter.results],
            skip,
        ).repeat(block.count, play)
        if not block.has_tick:
            cutter.tick()

    def _begin_section(self) -> Section:
        self._cutter.end_section()
        around = self._around
        self._cutter.section = Section(around.guard, around.attempts, around.detours)
        self.all.append(self._cutter.section)
        if self.branching_line and len(self.all) > MAX_SECTIONS:
            text = f"unrolled, a program may have {MAX_SECTIONS:,} sections between its decisions"
            self._refuse(self._line, f"{text}; use fewer passes or attempts")
        return self.all[-1]

    def _begin_decision(self) -> Section:
        """Begins a section of one idle step, before which the sequencers can stall."""
        section = self._begin_section()
        section.layers.append(self._cutter.layer((), ()))
        return section

    def _ask(self, observables: Sequence[int], line: int) -> Section:
        if self._is_waiting:
            self._refuse(line, "a wait cannot ask for another verdict; ask before or after it")
        for k in (each for each in observables if each not in self._included):
            text = f"L{k} is no observable so far; put its OBSERVABLE_INCLUDE({k}) first"
            self._refuse(line, text)
        section = self._begin_section()
        section.asks = self.verdicts.ask(observables, self._guard)
        return section

    def _collect(self, observables: Sequence[int], line: int) -> Section:
        section = self._ask(observables, line)
        section.collects = self.verdicts.collect(observables, self._guard)
        return section

    def _test(self, formula: Formula, line: int, is_for_sequencers: bool) -> int:
        """Has the condition's value ready, and returns where it is 1."""
        if not all(self.verdicts.is_known(k, self._guard) for k in formula.verdicts):
            self._collect(formula.verdicts, line)
        section = self.all[-1]
        needs_sending = len(formula.terms) > 1 or formula.word in self._cleared
        if is_for_sequencers and needs_sending and formula not in self._sent:
            self._sent.add(formula)
            section.sends.append(formula)
        if formula not in section.conditions:
            section.conditions[formula] = self.verdicts.value(formula)
        return section.conditions[formula]

    @contextlib.contextmanager
    def _within(self, guard: int, is_detour: bool, *attempt: Attempt) -> Iterator[None]:
        outer, sent = self._around, {*self._sent}
        self._around = Section(guard, (*outer.attempts, *attempt), outer.detours + is_detour)
        yield
        self._cutter.end_section()
        self._around, self._sent = outer, sent

    def _branch(self, formula: Formula, line: int, *cases: Callable[[], None]) -> None:
        """`cases` add what is played where the condition is 0, and where it is 1."""
        self.branching_line = self.branching_line or line
        node, cutter = self._test(formula, line, True), self._cutter
        cutter.end_section()
        results, floor, floors, wait = cutter.results, cutter.floor, [], self._next_wait
        guards = self.logic.without(self._guard, node), self.logic.both(self._guard, node)
        for value, (guard, add) in enumerate(zip(guards, cases, strict=True)):
            cutter.results, cutter.floor, self._next_wait = results, floor, wait
            with self._within(guard, not value):
                first = self._begin_decision()
                first.conditions[formula] = node
                self._begin_section()
                add()
            first.branch = Branch(formula, value, len(self.all))
            floors.append(cutter.floor)
        cutter.floor = max(floors)
        self._begin_section()

    def _skip(self, block: Block) -> None:
        decision = self.all[-2]
        decision.zeros, decision.silent = block.results, block.detectors

    def _wait(self, block: Block, depth: int) -> None:
        """`depth` counts the conditions of its blocks that have been decided before it."""
        line, cutter = block.line, self._cutter
        if self._is_waiting:
            self._refuse(line, "a wait cannot hold another; put that before or after it")
        if not block.results:
            self._refuse(
                line, "a wait's rounds keep its time, so its body must measure; add a round"
            )
        branches = [each for each in block.blocks() if each.formula]
        entries: list[Block | Statement] = [*branches, *block.statements()]
        for each in entries:
            for k in each.formula.verdicts if each.formula else ():
                if not self.verdicts.is_known(k, self._guard):
                    if k not in block.until:
                        text = "a wait cannot ask for another verdict; wait for that one before it"
                        self._refuse(each.line, text)
                    text = f"the verdict on L{k} is not in yet; move this after the wait"
                    self._refuse(each.line, text)
        if branches and (formula := branches[0].formula):
            if depth == MAX_CONDITIONS_IN_A_WAIT:
                text = f"the blocks of a wait may have {depth} conditions; put some on the gates"
                self._refuse(branches[0].line, text)
            cases = (partial(self._wait, _decided(block, formula, v), depth + 1) for v in (0, 1))
            return self._branch(formula, line, *cases)
        once = self._options.waits_once
        section = self._ask(block.until, line) if once else self._collect(block.until, line)
        section.wait, self._next_wait, start = self._next_wait, self._next_wait + 1, cutter.results
        self.waits[section.wait : self._next_wait] = [block.until]
        cutter.floor = max(cutter.floor, start - block.results) if section.varies else cutter.floor
        self._is_waiting = True
        self._walk(block)
        self._is_waiting = False
        self._begin_section()
        cutter.floor = start if section.varies else cutter.floor

    def _retry(self, block: Block, word: int) -> None:
        if self._is_waiting:
            self._refuse(block.line, "a wait cannot hold a retry; put the wait in the retry")
        self.branching_line = self.branching_line or block.line
        logic, verdicts, cutter = self.logic, self.verdicts, self._cutter
        cutter.end_section()
        acting = (each for each in block.statements() if kind_of(each.name) != Kind.ANNOTATION)
        qubits = frozenset(qubit for each in acting for group in each.qubits for qubit in group)
        retry, wait, before = self._next_retry, self._next_wait, verdicts.now
        unsure = (k for k in before.asked if not verdicts.is_asked(k, self._guard))
        self._cleared.update(k for k in unsure if verdicts.may_be_asked(k, self._guard))
        self.retries = max(self.retries, retry + 1)
        if block.count > 1:
            cutter.floor = max(cutter.floor, cutter.results - block.results)
        guard, order, orders = self._guard, FALSE, []
        for number in range(block.count):
            earlier, verdicts.now, start = verdicts.now, before.copy(), cutter.results
            self._next_retry, self._next_wait = retry + 1, wait
            variable = verdicts.new_variable() if number + 1 < block.count else None
            next_order = FALSE if variable is None else logic.variable(variable)
            next_guard = None if variable is None else logic.both(guard, next_order)
            with self._within(guard, number > 0, Attempt(retry, number, qubits, next_guard)):
                orders.append(self._attempt(block, word, variable))
            if number:
                verdicts.add_attempt(earlier, order, guard)
                cutter.floor = max(cutter.floor, start)
            guard, order = next_guard or FALSE, next_order
        for each in orders:
            each.end = len(self.all)
        self._begin_section()

    def _attempt(self, block: Block, word: int, variable: int | None) -> Order:
        verdicts, first, tested = self.verdicts, len(self.all), self._postselected
        first_ask = len(verdicts.asks)
        self._begin_section().begins_attempt = True
        self._walk(block)
        asked = {k for each in verdicts.asks[first_ask:] for k in each.observables}
        if self._postselected == tested and not (asked and self._options.has_gaps):
            self._refuse(
                block.line,
                "this retry has nothing to test; give it a DETECTOR[postselect], or a verdict and "
                "decoder.min_gap_db",
            )
        if not block.results:
            self._refuse(block.line, "an attempt must measure something; move its readout into it")
        if self._options.has_gaps and (out := verdicts.still_out(self._guard, first_ask)):
            self._begin_section().collects = verdicts.collect(out, self._guard)
        sent = (formula for each in self.all[first:] for formula in each.sends)
        stale = asked | {each.word for each in sent if asked.intersection(each.verdicts)}
        order = self._begin_decision().order = Order(word, variable, sorted(stale))
        return order


def _decided(block: Block, formula: Formula, value: int, is_skipped: bool = False) -> Block:
    """Returns the block as it is played where a condition of its blocks has that value."""
    body: list[Statement | Block] = []
    for entry in block.body:
        if isinstance(entry, Block):
            inner = _decided(
                entry, formula, value, is_skipped or (entry.formula == formula and not value)
            )
            is_decided = entry.formula and (is_skipped or entry.formula == formula)
            body += inner.body if is_decided else [inner]
        elif not is_skipped:
            body.append(entry)
        elif operation := entry.operation.unplayed():
            body.append(Statement(operation, entry.line))
    return replace(block, body=body)
