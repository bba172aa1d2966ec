"""Defines the values of OpenQASM's expressions, and its operators on them."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from emulator.circuit.qasm.conditions import ONE, ZERO, Condition, equal, joined, less, negated
from emulator.circuit.qasm.limits import QasmError
from emulator.circuit.registers import MAX_BITS


@dataclass(frozen=True)
class Bits:
    """Holds an unsigned number that may depend on measurements, with its lowest bit first."""

    bits: tuple[Condition, ...]

    def resized(self, width: int) -> tuple[Condition, ...]:
        return self.bits[:width] + (ZERO,) * (width - len(self.bits))


@dataclass(frozen=True)
class Duration:
    """Holds a length of time."""

    ns: float


Value: TypeAlias = int | float | Duration | Bits

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "**": math.pow,
}
_ON_INTEGERS = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def bits_of(value: Value) -> Bits:
    if isinstance(value, Bits):
        return value
    if not isinstance(value, int) or value < 0 or value.bit_length() > MAX_BITS:
        raise QasmError("bits go only with other bits, and with integers from 0; correct this")
    return Bits(tuple(ONE if digit == "1" else ZERO for digit in f"{value:b}"[::-1]))


def truth(value: Value) -> Condition:
    if isinstance(value, int | float):
        return ONE if value else ZERO
    return joined("|", bits_of(value).bits)


def number(value: Value) -> int | float:
    if isinstance(value, Duration):
        raise QasmError("this needs a number, and has a duration; drop the unit")
    if not isinstance(value, Bits):
        return value
    if any(bit not in (ZERO, ONE) for bit in value.bits):
        raise QasmError(
            "this needs a constant, and has measured bits; test them in an if or a switch, with "
            "comparisons and logical operators"
        )
    return sum(1 << place for place, bit in enumerate(value.bits) if bit == ONE)


def integer(value: Value) -> int:
    if not isinstance(whole := number(value), int):
        raise QasmError(f"this needs an integer, and has {whole}; correct it")
    return whole


def unary(symbol: str, value: Value) -> Value:
    if symbol == "-":
        return -number(value)
    if symbol == "!":
        return Bits((negated(truth(value)),))
    if not isinstance(value, Bits):
        raise QasmError("~ needs a register, whose width is known; write the constant out")
    return Bits(tuple(map(negated, value.bits)))


def binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol in ("&&", "||"):
        return Bits((joined(symbol[0], [truth(left), truth(right)]),))
    if symbol in _ARITHMETIC:
        return _calculated(symbol, left, right)
    if symbol in ("<<", ">>"):
        return _shifted(symbol, left, integer(right))
    if not isinstance(left, Bits) and not isinstance(right, Bits):
        if symbol in _ON_INTEGERS:
            return int(_ON_INTEGERS[symbol](integer(left), integer(right)))
        return bits_of(int(_COMPARISONS[symbol](number(left), number(right))))
    left, right = bits_of(left), bits_of(right)
    width = max(len(left.bits), len(right.bits))
    first, second = left.resized(width), right.resized(width)
    if symbol in _ON_INTEGERS:
        return Bits(tuple(joined(symbol, pair) for pair in zip(first, second, strict=True)))
    if symbol in (">", "<="):
        first, second = second, first
    found = equal(first, second) if symbol in ("==", "!=") else less(first, second)
    return Bits((negated(found) if symbol in ("!=", "<=", ">=") else found,))


def _shifted(symbol: str, value: Value, places: int) -> Value:
    if not 0 <= places <= MAX_BITS:
        raise QasmError(f"a shift must be from 0 to {MAX_BITS:,} places; correct it")
    if not isinstance(value, Bits):
        return _finite(integer(value) << places if symbol == "<<" else integer(value) >> places)
    moved = (ZERO,) * places + value.bits if symbol == "<<" else value.bits[places:]
    return Bits(Bits(moved).resized(len(value.bits)))


def _calculated(symbol: str, left: Value, right: Value) -> Value:
    if isinstance(right, Duration) and symbol == "*":
        left, right = right, left
    if isinstance(left, Duration) and isinstance(right, Duration) and symbol in "+-":
        return Duration(_ARITHMETIC[symbol](left.ns, right.ns))
    if isinstance(left, Duration) and symbol in ("*", "/"):
        return Duration(_ARITHMETIC[symbol](left.ns, number(right)))
    first, second = number(left), number(right)
    if isinstance(first, int) and isinstance(second, int):
        if symbol in ("/", "%") and first % second and (symbol == "/" or first * second < 0):
            # The language truncates, and Qiskit does not.
            raise QasmError(
                f"{first:g} {symbol} {second:g} divides integers, and tools differ on its value; "
                f"write {first:g}.0 {symbol} {second:g}, or the result"
            )
        if symbol == "/":
            return first // second
        if symbol == "**" and second >= 0:
            _finite(math.pow(first, second))  # before an integer of any size is made
            return int(first**second)
    return _finite(_ARITHMETIC[symbol](first, second))


def _finite(value: int | float) -> int | float:
    if not math.isfinite(value):
        raise OverflowError
    return value
