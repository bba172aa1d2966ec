"""Unrolls a circuit into sections, at its requests, waits, branches and loops."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.tree import Block, Circuit, Formula, Statement
from emulator.common.logic import FALSE, TRUE, TooIntricateError
from emulator.common.looped import FastForward
from emulator.instruments.settings import Outcome
from emulator.programs.circuits.choices import Choices
from emulator.programs.circuits.cutting import PAST_A_PASS, LayerCutter
from emulator.programs.circuits.late_annotations import move_late_annotations
from emulator.programs.circuits.named_bits import Exit, NamedBits, check_bit_uses
from emulator.programs.circuits.sections import Attempt, Branch, Order, Section, ShotCheck
from emulator.programs.circuits.staggered import join_staggered_readouts
from emulator.programs.circuits.tasks.graph import Task, TaskGraph
from emulator.programs.circuits.verdicts import Ask, Verdicts

MAX_SECTIONS = 100_000  # of a program with blocks that are skipped or tried again
MAX_CONDITIONS_IN_A_WAIT = 4  # of its blocks, as the wait is written out for each case of them
TOO_INTRICATE = "the conditions so far are too intricate to compile; use fewer verdicts in each"
_TOO_MANY_SECTIONS = (
    f"unrolled, a program may have {MAX_SECTIONS:,} sections between its decisions; use fewer "
    "passes or attempts"
)


class Unrolling(NamedTuple):
    """Holds the options of a run that shape its sections."""

    sweep_bits: str = ""
    postselect: str = "tagged"
    has_gaps: bool = False  # a doubtful verdict then acts as a postselected detector
    waits_once: bool = False  # each wait takes one pass, and then the sequencers stall


class Sections:
    """Holds the whole circuit. `all` has its sections, and `layers` each distinct layer.

    `final_bits` has, by name, the variable that holds each named bit at the end of a shot.
    A program of tasks has a `graph`, and `spans` has the places of each task's sections.
    """

    def __init__(self, circuit: Circuit, options: Unrolling) -> None:
        self._refuse, self._options = circuit.refuse, options
        check_bit_uses(circuit)
        if _fewest_sections(circuit.root) > MAX_SECTIONS:
            self._refuse(max(circuit.root.blocks(), key=_fewest_sections).line, _TOO_MANY_SECTIONS)
        self._choices = Choices(circuit, options.sweep_bits, options.postselect)
        self.verdicts = Verdicts(circuit.observables)
        self.logic, self.all = self.verdicts.logic, [Section()]
        self._cutter = LayerCutter(circuit, self.all[0])
        self.layers = self._cutter.layers
        self._bits = NamedBits(self.verdicts)
        self._first_result = 0  # of the last section
        self.waits: list[tuple[int, ...]] = []  # the observables of each
        self.retries = 0
        self.branching_line: int | None = None  # of the first block that is skipped or tried again
        self._around = Section()  # has the guard, attempts and detours of the blocks around
        self._included = set[int]()
        self._sent = set[Formula]()  # the conditions that the sequencers have, on every path here
        self._cleared = set[int]()  # the verdicts whose words a retry may clear, and not ask again
        self._next_wait = self._next_retry = self._postselected = 0
        self._line, self._is_waiting = 1, False
        self.graph = TaskGraph(circuit) if circuit.has_tasks else None
        self.spans: list[range] = []
        self.idles = 0
        self._task: int | None = None
        self._reaches: list[int] = []  # by task, how far later tasks may look back into it
        self.last_collects: list[Ask] = []  # what the circuit's end waits for, beside its request
        self.final_bits: dict[str, int] = {}
        try:
            if self.graph:
                self._walk_tasks(self.graph, circuit)
            else:
                self._walk(circuit.root)
                self._cutter.end_section()
                self.last_collects = self.verdicts.collect(self.verdicts.still_out(TRUE), TRUE)
                self._keep_final_bits(circuit)
        except TooIntricateError:
            self._refuse(self._line, TOO_INTRICATE)
        for section in self.all:
            move_late_annotations(section, self._cutter)
        join_staggered_readouts(self.all, self._cutter)
        furthest = (layer.furthest[0] for section in self.all for layer in section.layers.counts())
        imports = (imported for section in self.all for imported in section.imports or ())
        self.look_back = max(
            [
                -min(furthest, default=0),
                *(max(imported.slot, imported.look_back) for imported in imports),
            ]
        )
        self.postselects = bool(self._postselected)
        outcomes = {check.outcome for section in self.all for check in section.checks}
        self.may_discard = self.postselects or bool(outcomes - {Outcome.FAIL})
        self.has_blocks = self.branching_line is not None

    @property
    def _guard(self) -> int:
        return self._around.guard

    def _keep_final_bits(self, circuit: Circuit) -> None:
        for name in circuit.bits:
            self.final_bits[name] = self._bits.final_variable(name, self.all[-1])

    def _walk_tasks(self, graph: TaskGraph, circuit: Circuit) -> None:
        """Unrolls the tasks, and then adds a request for the observables that each has left."""
        collected = set[int]()
        for task in graph.tasks:
            with self._in_task(task):
                self._walk(task.block)
            collected |= {k for k, where in self.verdicts.now.known.items() if where == TRUE}
        graph.add_request(Block(1, self._line))
        with self._in_task(graph.tasks[last := len(graph.tasks) - 1]):
            self._keep_final_bits(circuit)
        left = defaultdict[tuple[int, ...], list[int]](list)  # by the last task that adds to them
        for observable in sorted(self._included - collected):
            left[tuple(graph.includers[observable][-1:])].append(observable)
        for observables in left.values():
            graph.add_request(Block(1, self._line), {last})
            with self._in_task(graph.tasks[-1]):
                self._collect(observables, self._line)

    @contextlib.contextmanager
    def _in_task(self, task: Task) -> Iterator[None]:
        """Unrolls a task in the block. A task has its own record, and starts with no verdict."""
        cutter, first, self._task = self._cutter, len(self.all), len(self.spans)
        for _, source, look_back, line in task.imports:
            if look_back > self._reaches[source]:
                self._refuse(line, PAST_A_PASS)
        self._begin_section().imports = task.imports
        cutter.results, cutter.floor = task.imported, 0
        self.verdicts.now.known, self._sent = {}, set()
        self._begin_section()
        yield
        cutter.end_section()
        last = next((section for section in self.all[:first:-1] if section.layers), None)
        is_last_certain = last and last.guard == TRUE and last.wait is None and not last.attempts
        if task.patches and not is_last_certain:  # the device must see which step ends the task
            self._begin_decision()
        self._begin_section().ends_task = True
        self._reaches.append(cutter.results - cutter.floor)
        self.spans.append(range(first, len(self.all)))

    def _idle(self, block: Block) -> None:
        cutter, start = self._cutter, self._cutter.results
        self._begin_section().idle, self.idles = self.idles, self.idles + 1
        cutter.floor, self._is_waiting = max(start - block.results, 0), True
        self._walk(block)
        self._is_waiting = False
        self._begin_section()
        cutter.floor = start

    def _walk(self, block: Block) -> None:
        for entry, following in zip_longest(block.body, block.body[1:]):
            self._line = entry.line
            if isinstance(entry, Statement):
                self._statement(entry)
            elif entry.is_else:
                continue  # it was a case of the branch before it
            elif entry.formula and isinstance(following, Block) and following.is_else:
                self._if_else(entry, entry.formula, following)
            elif entry.formula:
                skipped = partial(self._skip, entry)
                self._branch(entry.formula, entry.line, skipped, partial(self._walk, entry))
            elif entry.is_idle:
                self._idle(entry)
            elif entry.until:
                self._wait(entry, 0)
            elif entry.retry_word is not None:
                self._retry(entry, entry.retry_word)
            elif entry.goes_on:
                self._while(entry, entry.goes_on)
            else:
                self._repeat(entry)

    def _statement(self, statement: Statement) -> None:
        if statement.name == "TICK":
            self._cutter.tick()
            if not all(self.verdicts.is_asked(k, self._guard) for k in statement.asks):
                self._ask(statement.asks, statement.line)
            if statement.discards:
                self._check(statement.discards, statement.line, Outcome.DISCARD)
            return
        written = TRUE
        if formula := statement.formula:
            formula, written = self._test(formula, statement.line, statement.name != "DETECTOR")
            statement = self._bits.with_formula(statement, formula) if formula.bits else statement
        if (k := statement.observable) is not None:
            if self.verdicts.may_be_asked(k, self._guard):
                text = f"the verdict on L{k} is final by now; use another observable"
                self._refuse(statement.line, text)
            self._included.add(k)
        chosen = self._choices.chosen(statement, self._guard == TRUE and not self._is_waiting)
        self._postselected += chosen.is_postselected
        self._cutter.add(chosen)
        if statement.into:
            place = self._cutter.results + self._cutter.open_results - 1 - self._first_result
            self._bits.write(self.all[-1], statement.into, place, written)

    def _check(self, formula: Formula, line: int, outcome: Outcome) -> None:
        _, node = self._test(formula, line, False)
        if (check := ShotCheck(node, outcome)) not in self.all[-1].checks[-1:]:
            self.all[-1].checks.append(check)

    def _repeat(self, block: Block) -> None:
        """Unrolls a plain loop. A body with no TICK gets one, or all passes would be one layer."""
        cutter = self._cutter

        def play() -> None:
            if not block.has_tick:
                cutter.tick()
            self._walk(block)

        def skip(gains: list[int], periods: int) -> int:
            cutter.results += periods * gains[0]
            return periods

        FastForward(
            lambda: (cutter.state, self._choices.shift, len(cutter.section.stores)),
            lambda: [cutter.section.layers],
            lambda: [cutter.results],
            skip,
        ).repeat(block.count, play)
        if not block.has_tick:
            cutter.tick()

    def _begin_section(self) -> Section:
        self._cutter.end_section()
        around = self._around
        self._cutter.section = Section(
            around.guard, around.attempts, around.detours, task=self._task
        )
        self.all.append(self._cutter.section)
        self._first_result = self._cutter.results
        self._bits.begin_section()
        if (self.branching_line or self.spans) and len(self.all) > MAX_SECTIONS:
            self._refuse(self._line, _TOO_MANY_SECTIONS)
        return self.all[-1]

    def _begin_decision(self) -> Section:
        """Begins a section of one idle step, before which the sequencers can stall."""
        section = self._begin_section()
        section.layers.append(self._cutter.layer((), ()))
        return section

    def _ask(self, observables: Sequence[int], line: int) -> Section:
        if self._is_waiting:
            self._refuse(line, "a wait cannot ask for another verdict; ask before or after it")
        for k in (observable for observable in observables if observable not in self._included):
            text = f"L{k} is no observable so far; put its OBSERVABLE_INCLUDE({k}) first"
            self._refuse(line, text)
        section = self._begin_section()
        section.asks = self.verdicts.ask(observables, self._guard)
        return section

    def _collect(self, observables: Sequence[int], line: int) -> Section:
        section = self._ask(observables, line)
        section.collects = self.verdicts.collect(observables, self._guard)
        return section

    def _test(self, formula: Formula, line: int, is_for_sequencers: bool) -> tuple[Formula, int]:
        """Has a condition's value ready. Returns it as its section has it, and where it is 1."""
        if not all(self.verdicts.is_known(k, self._guard) for k in formula.verdicts):
            self._collect(formula.verdicts, line)
        section = self.all[-1]
        if formula.bits:  # the timeline sends it, once for each use
            formula = self._bits.read(section, formula)
            return formula, section.conditions[formula]
        needs_sending = len(formula.terms) > 1 or formula.word in self._cleared
        if is_for_sequencers and needs_sending and formula not in self._sent:
            self._sent.add(formula)
            section.sends.append(formula)
        if formula not in section.conditions:
            section.conditions[formula] = self.verdicts.value(formula, {})
        return formula, section.conditions[formula]

    @contextlib.contextmanager
    def _within(self, guard: int, is_detour: bool, *attempt: Attempt) -> Iterator[None]:
        outer, sent = self._around, {*self._sent}
        self._around = Section(guard, (*outer.attempts, *attempt), outer.detours + is_detour)
        yield
        self._cutter.end_section()
        self._around, self._sent = outer, sent

    def _branch_test(self, formula: Formula, line: int) -> tuple[Formula, int]:
        """Ends the section before a branch. Returns the branch's condition, and where it is 1."""
        self.branching_line = self.branching_line or line
        formula, node = self._test(formula, line, True)
        self._cutter.end_section()
        if formula.bits:
            node = self._bits.small(node, f"the condition of line {line}", self.all[-1])
        return formula, node

    def _begin_case(self, formula: Formula, node: int) -> Section:
        """Returns the section in which the sequencers branch, and begins the one after it."""
        first = self._begin_decision()
        first.conditions[formula] = node
        self._begin_section()
        return first

    def _branch(self, formula: Formula, line: int, *cases: Callable[[], None]) -> None:
        """Unrolls a branch.

        `cases` add what is played where the condition is 0, and where it is 1.
        """
        (formula, node), cutter = self._branch_test(formula, line), self._cutter
        results, floor, wait = cutter.results, cutter.floor, self._next_wait
        reaches = []  # how far a look-back may go after each case that has a wait or a retry
        guards = self.logic.without(self._guard, node), self.logic.both(self._guard, node)
        bits, exits = self._bits.values, []
        for value, (guard, add) in enumerate(zip(guards, cases, strict=True)):
            cutter.results, cutter.floor, self._next_wait = results, floor, wait
            self._bits.values = {**bits}
            with self._within(guard, not value):
                first = self._begin_case(formula, node)
                add()
            first.branch = Branch(formula, value, len(self.all))
            if cutter.floor != floor:
                reaches.append(cutter.results - cutter.floor)
            exits.append(Exit(node, self._bits.values, self.all[-1]))
        cutter.floor = max([floor, *(cutter.results - reach for reach in reaches)])
        self._bits.join(exits)
        self._begin_section()

    def _skip(self, block: Block) -> None:
        decision = self.all[-2]
        decision.zeros, decision.silent = block.results, block.detectors

    def _if_else(self, block: Block, condition: Formula, otherwise: Block) -> None:
        """Unrolls an if and its else. Each case has zeros in place of the other's results."""

        def play_otherwise() -> None:
            self._skip(block)
            self._walk(otherwise)

        def play_block() -> None:
            self._walk(block)
            if otherwise.results or otherwise.detectors:
                self._begin_decision()
                self._begin_section()
                self._skip(otherwise)

        self._branch(condition, block.line, play_otherwise, play_block)

    def _while(self, block: Block, condition: Formula) -> None:
        """Unrolls a while loop. Each pass is a conditional block that holds all later passes."""
        outer, sent, wait, retry = self._around, {*self._sent}, self._next_wait, self._next_retry
        exits, entries = list[Exit](), list[tuple[Section, Formula]]()
        for left in range(block.count, -1, -1):
            formula, node = self._branch_test(condition, block.line)
            with self._within(self.logic.without(self._guard, node), True):
                leaving = self._begin_case(formula, node)
            leaving.branch = Branch(formula, 0, len(self.all))
            leaving.zeros = block.results // block.count * left
            leaving.silent = block.detectors // block.count * left
            exits.append(Exit(node, {**self._bits.values}, self.all[-1]))
            guard = self.logic.both(self._guard, node)
            self._around = Section(guard, outer.attempts, outer.detours + (not left))
            entries.append((self._begin_case(formula, node), formula))
            if left:
                self._next_wait, self._next_retry = wait, retry
                self._walk(block)
        self.all[-1].checks.append(ShotCheck(TRUE, Outcome.FAIL))
        for entry, formula in entries:
            entry.branch = Branch(formula, 1, len(self.all))
        self._around, self._sent = outer, sent
        self._bits.join(exits)
        self._begin_section()

    def _wait(self, block: Block, depth: int) -> None:
        """Unrolls a wait. `depth` counts the conditions of its blocks that are already decided."""
        line, cutter = block.line, self._cutter
        if self._is_waiting:
            self._refuse(line, "a wait cannot hold another; put that before or after it")
        if not block.results:
            self._refuse(
                line, "a wait's rounds keep its time, so its body must measure; add a round"
            )
        for inner in block.blocks():
            if inner.goes_on:
                self._refuse(inner.line, "a wait cannot hold a while loop; put the wait in it")
        branches = [inner for inner in block.blocks() if inner.formula]
        entries: list[Block | Statement] = [*branches, *block.statements()]
        for entry in entries:
            for k in entry.formula.verdicts if entry.formula else ():
                if not self.verdicts.is_known(k, self._guard):
                    if k not in block.until:
                        text = "a wait cannot ask for another verdict; wait for that one before it"
                        self._refuse(entry.line, text)
                    text = f"the verdict on L{k} is not in yet; move this after the wait"
                    self._refuse(entry.line, text)
        self._check_bits_of_wait(block)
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

    def _check_bits_of_wait(self, wait: Block) -> None:
        """Refuses uses of named bits that a wait's one error model cannot describe."""
        rewritten = {statement.into for statement in wait.statements() if statement.into}
        written = set[str]()

        def check(entry: Statement | Block) -> None:
            formula = entry.formula or (None if isinstance(entry, Block) else entry.discards)
            for name in sorted(rewritten.intersection(formula.bits if formula else ())):
                if isinstance(entry, Block) or entry.name not in ("I", "X", "Y", "Z", "TICK"):
                    text = f"this wait writes {name}, so that bit may decide only its Pauli gates"
                    self._refuse(entry.line, f"{text}; move this after the wait")
                if name not in written:
                    text = f"this reads {name} from an earlier pass of the wait"
                    self._refuse(entry.line, f"{text}; measure it first in the wait's body")
            if isinstance(entry, Block):
                for inner in entry.body:
                    check(inner)
            elif entry.into:
                written.add(entry.into)

        check(wait)

    def _retry(self, block: Block, word: int) -> None:
        if self._is_waiting:
            self._refuse(block.line, "a wait cannot hold a retry; put the wait in the retry")
        self.branching_line = self.branching_line or block.line
        logic, verdicts, cutter = self.logic, self.verdicts, self._cutter
        cutter.end_section()
        acting = (
            statement
            for statement in block.statements()
            if kind_of(statement.name) != Kind.ANNOTATION
        )
        qubits = frozenset(
            qubit for statement in acting for group in statement.qubits for qubit in group
        )
        retry, wait, before = self._next_retry, self._next_wait, verdicts.now
        unsure = (k for k in before.asked if not verdicts.is_asked(k, self._guard))
        self._cleared.update(k for k in unsure if verdicts.may_be_asked(k, self._guard))
        self.retries = max(self.retries, retry + 1)
        if block.count > 1:
            cutter.floor = max(cutter.floor, cutter.results - block.results)
        guard, order, orders, exits = self._guard, FALSE, [], []
        for number in range(block.count):
            earlier, verdicts.now, start = verdicts.now, before.copy(), cutter.results
            self._next_retry, self._next_wait = retry + 1, wait
            variable = verdicts.new_variable() if number + 1 < block.count else None
            next_order = FALSE if variable is None else logic.variable(variable)
            next_guard = None if variable is None else logic.both(guard, next_order)
            with self._within(guard, number > 0, Attempt(retry, number, qubits, next_guard)):
                orders.append(self._attempt(block, word, variable))
            exits.append(Exit(next_order, {**self._bits.values}, self.all[-1]))
            if number:
                verdicts.add_attempt(earlier, order, guard)
                cutter.floor = max(cutter.floor, start)
            guard, order = next_guard or FALSE, next_order
        for placed_order in orders:
            placed_order.end = len(self.all)
        self._bits.join(exits)
        self._begin_section()

    def _attempt(self, block: Block, word: int, variable: int | None) -> Order:
        verdicts, first, tested = self.verdicts, len(self.all), self._postselected
        first_ask = len(verdicts.asks)
        self._begin_section().begins_attempt = True
        self._walk(block)
        if block.retries_if:
            self._check(block.retries_if, block.line, Outcome.REJECT)
        asked = {k for ask in verdicts.asks[first_ask:] for k in ask.observables}
        has_test = block.retries_if or self._postselected > tested
        if not (has_test or (asked and self._options.has_gaps)):
            self._refuse(
                block.line,
                "this retry has nothing to test; give it a condition as in REPEAT[retry=a], a "
                "DETECTOR[postselect], or a verdict and decoder.min_gap_db",
            )
        if not block.results:
            self._refuse(block.line, "an attempt must measure something; move its readout into it")
        if self._options.has_gaps and (out := verdicts.still_out(self._guard, first_ask)):
            self._begin_section().collects = verdicts.collect(out, self._guard)
        sent = (formula for section in self.all[first:] for formula in section.sends)
        stale = asked | {formula.word for formula in sent if asked.intersection(formula.verdicts)}
        order = self._begin_decision().order = Order(word, variable, sorted(stale))
        return order


def _fewest_sections(block: Block) -> int:
    """Returns a lower bound on the sections of its conditional blocks and while loops."""
    inner = sum(_fewest_sections(entry) for entry in block.body if isinstance(entry, Block))
    per_pass = 4 if block.formula or block.goes_on else 0
    return 0 if block.until else block.count * (inner + per_pass)


def _decided(block: Block, formula: Formula, value: int, is_skipped: bool = False) -> Block:
    """Returns the block as it is played where a condition of its blocks has that value."""
    body: list[Statement | Block] = []
    for entry in block.body:
        if isinstance(entry, Block):
            inner = _decided(
                entry, formula, value, is_skipped or (entry.formula == formula and not value)
            )
            is_decided = entry.formula and (is_skipped or entry.formula == formula)
            body += inner.body if is_decided else [replace(inner, is_else=False)]
        elif not is_skipped:
            body.append(entry)
        elif operation := entry.operation.unplayed():
            body.append(Statement(operation, entry.line))
    return replace(block, body=body)
