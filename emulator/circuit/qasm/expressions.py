"""Evaluates OpenQASM's expressions, among the names that a file has declared."""

import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from openqasm3 import ast

from emulator.circuit.qasm import values
from emulator.circuit.qasm.limits import MAX_LOOP_PASSES, QasmError, StepCounter
from emulator.circuit.qasm.values import Bits, Duration, Value
from emulator.circuit.registers import MAX_BITS

_CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "euler": math.e, "ℇ": math.e}
_CONSTANTS["\N{GREEK SMALL LETTER TAU}"] = math.tau
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt")},
    **{name: getattr(math, name) for name in ("asin", "acos", "atan")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan")},
    "ln": math.log,
}
_INT_BITS = 32  # of an int or a uint that states no width
_NS_PER_UNIT = {"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9}
NO_DT = "this delay is in dt, the sample time of another device; give it in ns or us, in OpenQASM 3"


@dataclass(frozen=True)
class QubitOperand:
    """Names a register of qubits, or a single one."""

    numbers: Sequence[int]
    is_register: bool


@dataclass(eq=False)
class Variable:
    """Holds a constant, a loop's variable, or a variable. `value` is None where it is not known."""

    value: Value | None
    type: ast.ClassicalType | None = None  # of one that may be assigned
    was_read: bool = False


Declared: TypeAlias = QubitOperand | Bits | Variable


class Scope:
    """Holds the names that are in scope, and evaluates expressions over them."""

    def __init__(self, budget: StepCounter, is_version_2: bool) -> None:
        self._budget, self._is_version_2 = budget, is_version_2
        constants: dict[str, Declared] = {name: Variable(x) for name, x in _CONSTANTS.items()}
        self.names = ChainMap[str, Declared]({}, constants)

    def declare(self, name: str, declared: Declared) -> None:
        if name in self.names.maps[0]:
            raise QasmError(f"{name:.40} is declared twice; rename one")
        self.names[name] = declared

    def find(self, name: str) -> Declared:
        if name not in self.names:
            raise QasmError(f"{name:.40} is not declared; declare it before this line")
        return self.names[name]

    def integer(self, node: ast.Expression) -> int:
        return values.integer(self.value(node))

    def angle(self, node: ast.Expression) -> float:
        if not math.isfinite(angle := float(values.number(self.value(node, is_angle=True)))):
            raise OverflowError
        return angle

    def value(self, node: Any, is_angle: bool = False) -> Value:
        """Evaluates an expression. In an angle of version 2, every number is a float."""
        self._budget.spend(1)
        match node:
            case ast.IntegerLiteral() | ast.FloatLiteral():
                return float(node.value) if is_angle and self._is_version_2 else node.value
            case ast.BooleanLiteral():
                return values.bits_of(int(node.value))
            case ast.BitstringLiteral():
                return Bits(values.bits_of(node.value).resized(self.width(node.width)))
            case ast.DurationLiteral():
                if node.unit.name not in _NS_PER_UNIT:
                    raise QasmError(NO_DT)
                return Duration(node.value * _NS_PER_UNIT[node.unit.name])
            case ast.Identifier():
                value = self._named(node.name)
                # Qiskit writes `_loop_i_0/2`, and means a real division.
                is_qiskits = is_angle and node.name.startswith("_loop_i_")
                return float(values.number(value)) if is_qiskits else value
            case ast.UnaryExpression():
                return values.unary(node.op.name, self.value(node.expression, is_angle))
            case ast.BinaryExpression():
                left, right = self.value(node.lhs, is_angle), self.value(node.rhs, is_angle)
                self._budget.spend(sum(len(x.bits) for x in (left, right) if isinstance(x, Bits)))
                return values.binary(node.op.name, left, right)
            case ast.IndexExpression():
                bits = values.bits_of(self.value(node.collection)).bits
                return Bits(tuple(bits[place] for place in self.places(node.index, len(bits))))
            case ast.Cast():
                return self.cast(self.value(node.argument), node.type)
            case ast.FunctionCall(arguments=[argument]) if node.name.name in _FUNCTIONS:
                operand = values.number(self.value(argument, is_angle))
                return float(_FUNCTIONS[node.name.name](operand))
        raise QasmError("qecloop does not evaluate this kind of expression; write its value")

    def _named(self, name: str) -> Value:
        found = self.find(name)
        if isinstance(found, QubitOperand):
            raise QasmError(f"{name:.40} is a qubit, which has no value; measure it into a bit")
        if isinstance(found, Variable):
            if found.value is None:
                raise QasmError(
                    f"{name:.40} has no value that qecloop can follow here, as the rack stores "
                    "only measured bits; make it a const, or assign it just before this line"
                )
            found.was_read, value = True, found.value
        else:
            value = found
        self._budget.spend(len(value.bits) if isinstance(value, Bits) else 0)
        return value

    def width(self, bits: int) -> int:
        if not 1 <= bits <= MAX_BITS:
            raise QasmError(f"a width must be from 1 to {MAX_BITS:,} bits; correct it")
        self._budget.spend(bits)
        return bits

    def cast(self, value: Value, kind: ast.ClassicalType) -> Value:
        match kind:
            case ast.BoolType():
                return Bits((values.truth(value),))
            case ast.FloatType():
                return float(values.number(value))
            case ast.AngleType(size=None):
                return values.number(value) % math.tau
            case ast.DurationType() if isinstance(value, Duration):
                return value
            case ast.BitType() | ast.UintType() if kind.size is not None:
                return Bits(values.bits_of(value).resized(self.width(self.integer(kind.size))))
            case ast.BitType():
                return Bits(values.bits_of(value).resized(1))
            case ast.IntType() | ast.UintType():
                whole = value if isinstance(value, Bits) else int(values.number(value))
                width = len(whole.bits) if isinstance(whole, Bits) else whole.bit_length()
                if kind.size is not None and width >= self.integer(kind.size):
                    raise QasmError("the highest bit would be this int's sign; use uint")
                if not isinstance(whole, Bits):
                    return whole
                # A later shift must not lose the bits that the integer has room for.
                size = _INT_BITS if kind.size is None else self.integer(kind.size)
                return Bits(whole.resized(self.width(max(size, width))))
        raise QasmError("qecloop does not convert to this type; use bit, bool, int, uint or float")

    def sequence(self, node: Any, size: int | None = None) -> Sequence[int]:
        """Returns a set or a range, whose end is included. An open one spans `size` places."""
        if isinstance(node, ast.DiscreteSet):
            return [self.integer(member) for member in node.values]
        if not isinstance(node, ast.RangeDefinition):
            raise QasmError("this needs a constant range or set, as in [0:3] or {1, 5}; write one")
        step = 1 if node.step is None else self.integer(node.step)
        if not step or ((node.start is None or node.end is None) and (size is None or step < 0)):
            raise QasmError("this range needs both ends, and a step other than 0; correct it")
        start = 0 if node.start is None else self.integer(node.start)
        end = -1 if node.end is None else self.integer(node.end)
        if size is not None:
            start, end = _place(start, size), _place(end, size)
        if (end - start) // step >= MAX_LOOP_PASSES:
            raise QasmError(f"a range may have {MAX_LOOP_PASSES:,} values; shorten it")
        return range(start, end + (1 if step > 0 else -1), step)

    def places(self, index: Any, size: int) -> list[int]:
        """Returns the places that an index picks from a register."""
        if isinstance(index, list):
            if len(index) != 1:
                raise QasmError("a register takes one index; remove the others")
            index = index[0]
        if not isinstance(index, ast.DiscreteSet | ast.RangeDefinition):
            return [_place(self.integer(index), size)]
        if not (picked := self.sequence(index, size)):
            raise QasmError("this slice is empty; correct its ends")
        self._budget.spend(len(picked))
        return [_place(place, size) for place in picked]


def _place(index: int, size: int) -> int:
    if not -size <= index < size:
        raise QasmError(f"the register has {size:,} places, from 0, and none is {index:g}; fix it")
    return index % size
