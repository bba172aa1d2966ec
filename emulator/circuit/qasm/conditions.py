"""Represents Boolean functions of named bits, from which comparisons of registers are built."""

from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from emulator.circuit.qasm.limits import QasmError
from emulator.circuit.tags import MAX_CONDITION_TOKENS


class Condition(NamedTuple):
    """Holds a boolean expression. `symbol` is a bit's name, 0 or 1, or one of ! & ^

    with operands.
    """

    symbol: str
    operands: tuple["Condition", ...] = ()
    tokens: int = 1  # at most, in its text

    def __str__(self) -> str:
        if not self.operands:
            return self.symbol
        texts = [f"({part})" if part.operands[1:] else str(part) for part in self.operands]
        return f"!{texts[0]}" if self.symbol == "!" else self.symbol.join(texts)

    def names(self) -> Iterator[str]:
        if not self.operands and self not in (ZERO, ONE):
            yield self.symbol
        for operand in self.operands:
            yield from operand.names()

    def folded(self, written: Container[str]) -> "Condition":
        """Returns the condition with 0 in place of each bit that is not among `written`."""
        if not self.operands:
            return self if self == ONE or self.symbol in written else ZERO
        operands = [operand.folded(written) for operand in self.operands]
        return negated(operands[0]) if self.symbol == "!" else joined(self.symbol, operands)


ZERO, ONE = Condition("0"), Condition("1")


def negated(condition: Condition) -> Condition:
    if condition in (ZERO, ONE):
        return ONE if condition == ZERO else ZERO
    if condition.symbol == "!":
        return condition.operands[0]
    return Condition("!", (condition,), condition.tokens + (3 if condition.operands else 1))


def joined(symbol: str, conditions: Iterable[Condition]) -> Condition:
    """Joins them by &, ^ or |, and folds the constants among them."""
    operands, constants = list[Condition](), list[Condition]()
    for condition in conditions:
        if condition in (ZERO, ONE):
            constants.append(condition)
        else:
            operands += condition.operands if condition.symbol == symbol else [condition]
    if symbol == "&" and ZERO in constants:
        return ZERO
    if symbol == "|" and ONE in constants:
        return ONE
    tokens = sum(part.tokens + (3 if part.operands[1:] else 1) for part in operands)
    if tokens > MAX_CONDITION_TOKENS:
        raise QasmError(
            f"written out bit by bit, a condition may have {MAX_CONDITION_TOKENS:,} bits and "
            "signs; compare shorter registers"
        )
    if len(operands) > 1:
        whole = Condition(symbol, tuple(operands), tokens)
    else:
        whole = operands[0] if operands else ONE if symbol == "&" else ZERO
    return negated(whole) if symbol == "^" and constants.count(ONE) % 2 else whole


def equal(left: Sequence[Condition], right: Sequence[Condition]) -> Condition:
    return joined("&", (negated(joined("^", pair)) for pair in zip(left, right, strict=True)))


def less(left: Sequence[Condition], right: Sequence[Condition]) -> Condition:
    """Compares two unsigned numbers of one width, each with its lowest bit first."""
    if len(left) == 1:
        return joined("&", [negated(left[0]), right[0]])
    half = len(left) // 2
    by_low_bits = joined("&", [equal(left[half:], right[half:]), less(left[:half], right[:half])])
    return joined("|", [less(left[half:], right[half:]), by_low_bits])
