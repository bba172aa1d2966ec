"""Translates a file's statements, one after another, into a tree of instructions and blocks."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from openqasm3 import ast

from emulator.circuit.qasm import values
from emulator.circuit.qasm.conditions import ONE, ZERO, Condition, joined, negated
from emulator.circuit.qasm.declarations import Declarations
from emulator.circuit.qasm.expressions import Scope, Variable
from emulator.circuit.qasm.gate_definitions import Gates, check_distinct, check_unmodified
from emulator.circuit.qasm.limits import (
    MAX_NESTING,
    MAX_WHILE_PASSES,
    QasmError,
    StepCounter,
)
from emulator.circuit.qasm.program import (
    BARRIER,
    CircuitLine,
    Entry,
    IfElse,
    Repetition,
    store,
    written_by,
)
from emulator.circuit.qasm.syntax import ParsedFile
from emulator.circuit.tags import MAX_DELAY_NS

_INCLUDES = ("qelib1.inc", "stdgates.inc")
_OUTSIDE_THE_SUBSET = {
    ast.IODeclaration: "a run has no inputs or outputs; bind the parameters before exporting",
    ast.SubroutineDefinition: "qecloop does not read subroutines; write out each call",
    ast.AliasStatement: "qecloop does not read aliases; name the register itself",
}


@dataclass
class _Exits:
    """Tracks one loop's `break` and `continue` statements, which set named bits of their own."""

    number: int  # of the loops around it
    conditions: int | None  # that lie around a `for` loop's pass
    count: int = 0
    may_break: bool = False
    may_continue: bool = False
    certain: type | None = None  # the statement that ends this pass in every shot

    @property
    def broken(self) -> str:
        return f"broke{self.number}"

    @property
    def continued(self) -> str:
        return f"continued{self.number}"

    @property
    def loop_goes_on(self) -> Condition:
        return negated(Condition(self.broken)) if self.may_break else ONE

    @property
    def pass_goes_on(self) -> Condition:
        not_continued = negated(Condition(self.continued)) if self.may_continue else ONE
        return joined("&", [self.loop_goes_on, not_continued])


class Translator:
    """Translates statements into `entries`. `registers` has the size of each register of bits."""

    def __init__(self, file: ParsedFile) -> None:
        self._budget = StepCounter()
        self._while_passes: int | None = None  # until a pragma sets it
        self._scope = Scope(self._budget, file.is_version_2)
        self._gates = Gates(self._scope, self._budget)
        self._declared = Declarations(self._scope, self._budget)
        self._loops = [_Exits(0, None)]
        self._depth = self._conditions = 0  # of blocks, and of those that some shots skip
        self.entries = self._statements(file.statements)
        self.registers = self._declared.registers

    def _statements(self, statements: Iterable[Any]) -> list[Entry]:
        """Translates statements.

        What follows a possible exit is played only if it was not taken.
        """
        exits, entries, conditions = self._loops[-1], list[Entry](), self._conditions
        run, known = entries, self._declared.assignments
        for statement in statements:
            line, earlier_exits = statement.span.start_line, exits.count
            try:
                run += self._statement(statement, line)
            except QasmError as error:
                error.line = error.line or line
                raise
            except (ArithmeticError, ValueError):
                raise QasmError("this has no finite value; correct it", line) from None
            if exits.certain or isinstance(statement, ast.BreakStatement | ast.ContinueStatement):
                break
            if exits.count > earlier_exits:
                run, self._conditions = [], conditions + 1
                entries.append(IfElse(exits.pass_goes_on, run, [], line))
        if self._conditions > conditions:
            self._declared.forget(known)
        self._conditions = conditions
        return entries

    def _block(self, statements: Sequence[Any], **names: Variable) -> list[Entry]:
        if self._depth == MAX_NESTING:
            raise QasmError(f"blocks may nest {MAX_NESTING} deep; flatten them")
        outer = self._scope.names
        self._scope.names, self._depth = outer.new_child({**names}), self._depth + 1
        entries = self._statements(statements)
        self._scope.names, self._depth = outer, self._depth - 1
        return entries

    @contextlib.contextmanager
    def _under(self, condition: Condition) -> Iterator[None]:
        known, conditions = self._declared.assignments, self._conditions
        if condition != ONE:
            self._conditions += 1
        yield
        if condition != ONE:
            self._declared.forget(known)
        self._conditions = conditions

    def _statement(self, node: Any, line: int) -> Sequence[Entry]:
        self._budget.spend(1)
        match node:
            case ast.BranchingStatement():
                condition = values.truth(self._scope.value(node.condition))
                return self._branch(condition, node.if_block, node.else_block, line)
            case ast.SwitchStatement():
                return self._switch(node, line)
            case ast.ForInLoop():
                return self._for(node, line)
            case ast.WhileLoop():
                return self._while(node, line)
            case ast.BreakStatement() | ast.ContinueStatement():
                return self._leave(node, line)
            case ast.CompoundStatement():
                return self._block(node.statements)
        return [instruction._replace(line=line) for instruction in self._plain(node)]

    def _plain(self, node: Any) -> Iterator[CircuitLine]:
        declared = self._declared
        match node:
            case ast.QuantumGate():
                yield from self._gate(node)
            case ast.QuantumMeasurementStatement(measure=ast.QuantumMeasurement() as measurement):
                yield from self._measure(measurement, node.target)
            case ast.QuantumReset():
                yield from (CircuitLine("R", str(q)) for q in declared.qubits(node.qubits).numbers)
            case ast.QuantumBarrier():
                for operand in node.qubits:
                    declared.qubits(operand)
                yield BARRIER
            case ast.DelayInstruction():
                yield from self._delay(node)
            case ast.QuantumPhase():
                check_unmodified(node)
            case ast.Include():
                if node.filename not in _INCLUDES:
                    raise QasmError(
                        f"only {' and '.join(_INCLUDES)} can be included; paste this file's text in"
                    )
            case ast.Pragma():
                self._read_pragma(node.command)
            case ast.QuantumGateDefinition():
                self._gates.define(node)
            case ast.QubitDeclaration():
                declared.declare_qubits(node)
            case ast.ConstantDeclaration():
                value = self._scope.cast(self._scope.value(node.init_expression), node.type)
                if isinstance(value, values.Bits):
                    values.number(value)
                self._scope.declare(node.identifier.name, Variable(value))
            case ast.ClassicalDeclaration():
                yield from self._declare(node)
            case ast.ClassicalAssignment():
                self._assign(node)
            case _:
                kind = re.sub(r"(?<=.)(?=[A-Z])", " ", type(node).__name__).lower()
                unknown = f"qecloop does not read this {kind}; remove it"
                raise QasmError(_OUTSIDE_THE_SUBSET.get(type(node), unknown))

    def _read_pragma(self, command: str) -> None:
        found = re.fullmatch(r"\s*qecloop\.while_passes\s+(\d{1,9})\s*", command, re.ASCII)
        if not found or not 1 <= int(found[1]) <= MAX_WHILE_PASSES:
            raise QasmError(
                f"the only pragma is `pragma qecloop.while_passes N`, with N from 1 to "
                f"{MAX_WHILE_PASSES:,}; correct or remove this one"
            )
        self._while_passes = int(found[1])

    def _gate(self, node: ast.QuantumGate) -> Iterator[CircuitLine]:
        gate = self._gates.called_by(node)
        angles = [self._scope.angle(argument) for argument in node.arguments]
        operands = [self._declared.qubits(operand) for operand in node.qubits]
        sizes = {len(operand.numbers) for operand in operands if operand.is_register}
        if len(sizes) > 1:
            raise QasmError("the registers of one gate must have one size; correct them")
        for place in range(max(sizes, default=1)):
            qubits = [operand.numbers[place if operand.is_register else 0] for operand in operands]
            check_distinct(qubits)
            yield from self._gates.play(gate, angles, qubits)

    def _measure(self, node: ast.QuantumMeasurement, target: Any) -> Iterator[CircuitLine]:
        qubits = self._declared.qubits(node.qubit).numbers
        bits = [""] * len(qubits) if target is None else self._declared.bits(target)
        if len(bits) != len(qubits):
            raise QasmError(
                f"a measurement needs a bit for each qubit, got {len(bits):,} for "
                f"{len(qubits):,}; correct it"
            )
        self._declared.forget_copies_of(bits)
        yield from (CircuitLine("M", str(q), into=bit) for q, bit in zip(qubits, bits, strict=True))

    def _delay(self, node: ast.DelayInstruction) -> Iterator[CircuitLine]:
        length = self._scope.value(node.duration)
        if not isinstance(length, values.Duration) or not 0 <= length.ns <= MAX_DELAY_NS:
            raise QasmError(f"a delay must be from 0ns to {MAX_DELAY_NS // 10**6}ms; correct it")
        if not node.qubits:
            raise QasmError("this delay has no qubit; name those that wait")
        qubits = [q for operand in node.qubits for q in self._declared.qubits(operand).numbers]
        if len(qubits) > 1:  # they start together
            yield BARRIER
        if length.ns:
            tag = f"delay={np.format_float_positional(length.ns, 6, trim='-')}ns"
            yield from (CircuitLine("I", str(qubit), tag) for qubit in dict.fromkeys(qubits))

    def _declare(self, node: ast.ClassicalDeclaration) -> Iterator[CircuitLine]:
        name, start = node.identifier.name, node.init_expression
        if not isinstance(node.type, ast.BitType):
            variable = Variable(None, node.type)
            if start is not None:
                self._declared.assign(variable, start)
            self._scope.declare(name, variable)
            return
        if self._depth:
            raise QasmError("a block cannot have bits of its own; declare these at the top")
        self._declared.declare_bits(name, node.type)
        if isinstance(start, ast.QuantumMeasurement):
            yield from self._measure(start, node.identifier)
        elif start is not None:
            self._declared.check_starts_at_zero(start)

    def _assign(self, node: ast.ClassicalAssignment) -> None:
        is_whole = isinstance(node.lvalue, ast.Identifier) and node.op.name == "="
        variable = self._scope.find(str(node.lvalue.name)) if is_whole else None
        if not isinstance(variable, Variable) or variable.type is None:
            raise QasmError(
                "only a measurement sets a bit, and only = sets a variable; write the expression "
                "in the condition that needs it"
            )
        self._declared.assign(variable, node.rvalue)

    def _branch(
        self, condition: Condition, body: Sequence[Any], otherwise: Sequence[Any], line: int
    ) -> list[Entry]:
        if condition in (ZERO, ONE):
            return self._block(body if condition == ONE else otherwise)
        return [IfElse(condition, self._case(body), self._case(otherwise), line)]

    def _case(self, statements: Sequence[Any]) -> list[Entry]:
        with self._under(ZERO):
            return self._block(statements)

    def _switch(self, node: ast.SwitchStatement, line: int) -> list[Entry]:
        target, seen = self._scope.value(node.target), set[int]()
        cases = list[tuple[Condition, list[Any]]]()
        for labels, block in node.cases:
            tests = []
            for label in map(self._scope.integer, labels):
                if label in seen:
                    raise QasmError(f"this switch has the case {label:g} twice; remove one")
                seen.add(label)
                tests.append(values.truth(values.binary("==", target, label)))
            cases.append((joined("|", tests), block.statements))
        if node.default:
            others = negated(joined("|", (condition for condition, _ in cases)))
            cases.append((others, node.default.statements))
        for condition, statements in cases:
            if condition == ONE:
                return self._block(statements)
        branches = [IfElse(c, self._case(body), [], line) for c, body in cases if c != ZERO]
        tested = {name for branch in branches for name in branch.condition.names()}
        entries = list[Entry]()
        for branch in reversed(branches):
            if tested.isdisjoint(written_by(branch.body)):
                entries.insert(0, branch)
            else:  # the later cases must not see the bits that this one has changed
                entries = [branch._replace(otherwise=entries)]
        if sum(not tested.isdisjoint(written_by(b.body)) for b in branches) > MAX_NESTING:
            raise QasmError(f"{MAX_NESTING} cases may change a switch's own bits; use other bits")
        return entries

    def _pass(self, node: ast.ForInLoop | ast.WhileLoop, **names: Variable) -> list[Entry]:
        exits, line = self._loops[-1], node.span.start_line if node.span else 0
        body = self._block(node.block, **names)
        return [store(exits.continued, 0, line), *body] if exits.may_continue else body

    def _for(self, node: ast.ForInLoop, line: int) -> list[Entry]:
        if not isinstance(node.type, ast.IntType | ast.UintType):
            raise QasmError("a loop's variable must be an int or a uint; correct its type")
        numbers, entries = self._scope.sequence(node.set_declaration), list[Entry]()
        self._declared.forget()
        self._loops.append(exits := _Exits(len(self._loops), self._conditions))
        for done, number in enumerate(numbers, 1):
            variable, spent, goes_on = Variable(number), self._budget.spent, exits.loop_goes_on
            self._budget.spend(1)
            with self._under(goes_on):
                exits.conditions, exits.certain = self._conditions, None
                body = self._pass(node, **{node.identifier.name: variable})
            if exits.certain is ast.BreakStatement:
                entries.append(IfElse(goes_on, body, [], line))
                break
            if done == 1 < len(numbers) and not variable.was_read:  # so all passes are alike
                guarded = IfElse(exits.loop_goes_on, body, [], line)
                entries.append(Repetition(len(numbers), None, [guarded], line))
                break
            entries.append(IfElse(goes_on, body, [], line))
            if done == 2:  # a loop that is far too long is refused before it is written out
                self._budget.check((self._budget.spent - spent) * (len(numbers) - 1) // 2)
        self._loops.pop()
        return [store(exits.broken, 0, line), *entries] if exits.may_break else entries

    def _while(self, node: ast.WhileLoop, line: int) -> list[Entry]:
        self._declared.forget()
        condition = values.truth(self._scope.value(node.while_condition))
        self._loops.append(exits := _Exits(len(self._loops), None))
        with self._under(ZERO):
            body = self._pass(node)
        self._loops.pop()
        loop = Repetition(
            self._while_passes, joined("&", [condition, exits.loop_goes_on]), body, line
        )
        return [store(exits.broken, 0, line), loop] if exits.may_break else [loop]

    def _leave(self, node: ast.Statement, line: int) -> list[Entry]:
        exits = self._loops[-1]
        if exits.conditions == self._conditions:
            exits.certain = type(node)
            return []
        exits.count += 1
        if isinstance(node, ast.BreakStatement):
            exits.may_break = True
            return [store(exits.broken, 1, line)]
        exits.may_continue = True
        return [store(exits.continued, 1, line)]
