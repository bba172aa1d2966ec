"""Resolves the gates that a file can call: the standard ones, and those that it defines."""

import difflib
from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from openqasm3 import ast

from emulator.circuit.qasm.expressions import NO_DT, Declared, Scope, Variable
from emulator.circuit.qasm.limits import MAX_NESTING, QasmError, StepCounter
from emulator.circuit.qasm.program import BARRIER, CircuitLine
from emulator.circuit.qasm.standard_gates import STANDARD_GATES, StandardGate

_BARRIER = StandardGate(0, 0, lambda: iter([BARRIER]))


class _Call(NamedTuple):
    """Holds one statement of a definition. `qubits` are places among the definition's own."""

    gate: "Gate"
    angles: list[ast.Expression]
    qubits: list[int]


class DefinedGate(NamedTuple):
    """Holds a gate that a file defines. It calls only earlier gates, so it cannot call itself."""

    angles: int
    qubits: int
    parameters: list[str]
    body: list[_Call]
    calls: int  # with every definition written out
    depth: int


Gate: TypeAlias = StandardGate | DefinedGate


class Gates:
    """Finds a gate by its name, and writes it out. A file may define a standard gate anew."""

    def __init__(self, scope: Scope, budget: StepCounter) -> None:
        self._scope, self._budget = scope, budget
        self._globals = scope.names
        self._known = ChainMap[str, Gate]({}, {**STANDARD_GATES})

    def called_by(self, call: ast.QuantumGate) -> Gate:
        name = call.name.name
        check_unmodified(call)
        if call.duration is not None:
            raise QasmError("gates take the rack's times; remove this duration, or add a delay")
        if name not in self._known:
            if name == "delay_":  # as version 2's delay is renamed
                raise QasmError(NO_DT)
            close = difflib.get_close_matches(name[:40].lower(), [*self._known], 1, 0.8)
            remedy = f"did you mean {close[0]}?" if close else "define it with `gate` first"
            raise QasmError(f"the gate {name:.40} has no definition; {remedy}")
        gate = self._known[name]
        if (len(call.arguments), len(call.qubits)) != (gate.angles, gate.qubits):
            raise QasmError(
                f"{name:.40} takes angles and qubits in the numbers {gate.angles} and "
                f"{gate.qubits}, got {len(call.arguments)} and {len(call.qubits)}; correct it"
            )
        return gate

    def define(self, definition: ast.QuantumGateDefinition) -> None:
        name = definition.name.name
        parameters = [parameter.name for parameter in definition.arguments]
        qubits = {qubit.name: place for place, qubit in enumerate(definition.qubits)}
        if name in self._known.maps[0]:
            raise QasmError(f"the gate {name:.40} is defined twice; rename one")
        if len({*parameters, *qubits}) < len(parameters) + len(definition.qubits):
            raise QasmError("two of this gate's arguments have one name; rename one")
        body = list[_Call]()
        for statement in definition.body:
            try:
                body += self._calls(statement, qubits)
            except QasmError as error:
                error.line = statement.span.start_line if statement.span else 0
                raise
        inner = [call.gate for call in body if isinstance(call.gate, DefinedGate)]
        depth = 1 + max((gate.depth for gate in inner), default=0)
        if depth > MAX_NESTING:
            raise QasmError(f"gate definitions may nest {MAX_NESTING} deep; flatten them")
        calls = len(body) + sum(gate.calls for gate in inner)
        self._known[name] = DefinedGate(
            len(parameters), len(qubits), parameters, body, calls, depth
        )

    def _calls(self, statement: ast.Statement, qubits: dict[str, int]) -> Iterator[_Call]:
        if isinstance(statement, ast.QuantumBarrier):
            yield _Call(_BARRIER, [], [])
        elif isinstance(statement, ast.QuantumPhase):
            check_unmodified(statement)
        elif isinstance(statement, ast.QuantumGate):
            names = [q.name if isinstance(q, ast.Identifier) else "" for q in statement.qubits]
            if not all(name in qubits for name in names):
                raise QasmError("a gate's body may use only that gate's qubits; correct this")
            places = [qubits[name] for name in names]
            check_distinct(places)
            yield _Call(self.called_by(statement), statement.arguments, places)
        else:
            raise QasmError("a gate's body may have only gates and barriers; move this out of it")

    def play(self, gate: Gate, angles: list[float], qubits: Sequence[int]) -> Iterator[CircuitLine]:
        self._budget.spend(1 + len(qubits))
        if isinstance(gate, StandardGate):
            instructions = [*gate.play(*angles, *qubits)]
            self._budget.spend(len(instructions))
            yield from instructions
            return
        self._budget.check(gate.calls)
        arguments: dict[str, Declared] = dict(
            zip(gate.parameters, map(Variable, angles), strict=True)
        )
        names = self._globals.new_child(arguments)
        for call in gate.body:
            outer, self._scope.names = self._scope.names, names
            inner = [self._scope.angle(angle) for angle in call.angles]
            self._scope.names = outer
            yield from self.play(call.gate, inner, [qubits[place] for place in call.qubits])


def check_unmodified(call: ast.QuantumGate | ast.QuantumPhase) -> None:
    if call.modifiers:
        raise QasmError(
            f"qecloop does not read the modifier {call.modifiers[0].modifier.name} @; transpile "
            "the circuit to standard gates"
        )


def check_distinct(qubits: Sequence[int]) -> None:
    if len({*qubits}) < len(qubits):
        raise QasmError("this gate has one qubit twice; give it different qubits")
