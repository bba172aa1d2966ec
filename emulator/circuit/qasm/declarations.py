"""Declares a file's qubits, bits and variables, and resolves the operands that name them."""

import re
from collections.abc import Sequence
from typing import Any

from openqasm3 import ast

from emulator.circuit.qasm import values
from emulator.circuit.qasm.conditions import Condition
from emulator.circuit.qasm.expressions import QubitOperand, Scope, Variable
from emulator.circuit.qasm.limits import MAX_QUBITS, QasmError, StepCounter
from emulator.circuit.qasm.values import Bits
from emulator.circuit.registers import MAX_BITS, bit_name

_MIXED = "a file may declare its qubits or use physical ones such as $0, but not both; choose one"


class Declarations:
    """Holds a file's declarations.

    Qubits are numbered in order; `registers` has each register's size.
    """

    def __init__(self, scope: Scope, budget: StepCounter) -> None:
        self._scope, self._budget = scope, budget
        self._qubits, self._bits, self._has_physical_qubits = 0, 0, False
        self.registers: dict[str, int] = {}
        self._single_bits = ""  # the register that holds the bits which are declared singly
        self.assignments = 0  # so far
        self._known: dict[Variable, int] = {}  # the latest assignment of each that has a value

    def declare_qubits(self, node: ast.QubitDeclaration) -> None:
        size = 1 if node.size is None else self._scope.integer(node.size)
        if self._has_physical_qubits:
            raise QasmError(_MIXED)
        if not 0 <= size <= MAX_QUBITS - self._qubits:
            raise QasmError(f"a file may have from 1 to {MAX_QUBITS:,} qubits; correct this size")
        numbers = range(self._qubits, self._qubits + size)
        self._scope.declare(node.qubit.name, QubitOperand(numbers, node.size is not None))
        self._qubits += size

    def declare_bits(self, name: str, kind: ast.BitType) -> None:
        size = 1 if kind.size is None else self._scope.integer(kind.size)
        if not 1 <= size <= MAX_BITS - self._bits:
            raise QasmError(f"a file may have from 1 to {MAX_BITS:,} bits; correct this size")
        if kind.size is None:
            register = self._single_bits = self._single_bits or self._new_register("bit")
        else:
            register = self._new_register(name)
        places = range(self.registers[register], self.registers[register] + size)
        self._scope.declare(name, Bits(tuple(Condition(bit_name(register, n)) for n in places)))
        self.registers[register] += size
        self._bits += size

    def _new_register(self, name: str) -> str:
        """Registers a name for some bits, in the lower case that named bits need."""
        register = re.sub(r"^[^a-z]+|[^a-z0-9_]", "", name.lower())[:20] or "c"
        while register in self.registers:
            register += f"_{len(self.registers)}"
        self.registers[register] = 0
        return register

    def assign(self, variable: Variable, node: Any) -> None:
        assert variable.type is not None
        variable.value = self._scope.cast(self._scope.value(node), variable.type)
        self._known[variable] = self.assignments
        self.assignments += 1

    def forget(self, first: int = 0) -> None:
        """Forgets the values of the variables that were set from the `first` assignment on."""
        self._budget.spend(len(self._known))
        for variable in [known for known, number in self._known.items() if number >= first]:
            variable.value = None
            del self._known[variable]

    def forget_copies_of(self, bits: Sequence[str]) -> None:
        """Forgets the variables that were given these bits, since the bits have changed."""
        changed = {*bits}
        for variable in [*self._known]:
            held = variable.value.bits if isinstance(variable.value, Bits) else ()
            self._budget.spend(sum(bit.tokens for bit in held) + 1)
            if any(not changed.isdisjoint(bit.names()) for bit in held):
                variable.value = None
                del self._known[variable]

    def qubits(self, operand: Any) -> QubitOperand:
        name, indices = _parts(operand)
        if name.startswith("$"):
            if self._qubits:
                raise QasmError(_MIXED)
            if (number := int(name[1:10])) >= MAX_QUBITS or name[10:]:
                raise QasmError(f"a physical qubit must be below ${MAX_QUBITS}; renumber it")
            self._has_physical_qubits = True
            return QubitOperand([number], False)
        if not isinstance(found := self._scope.find(name), QubitOperand):
            raise QasmError(f"{name:.40} is no qubit; name a qubit or a register of them")
        for index in indices:
            if not found.is_register:
                raise QasmError(f"{name:.40} is one qubit here; remove the index")
            numbers = [found.numbers[n] for n in self._scope.places(index, len(found.numbers))]
            is_one = isinstance(index, list) and not isinstance(index[0], ast.RangeDefinition)
            found = QubitOperand(numbers, not is_one)
        self._budget.spend(len(found.numbers))
        return found

    def bits(self, operand: Any) -> list[str]:
        name, indices = _parts(operand)
        if not isinstance(found := self._scope.find(name), Bits):
            raise QasmError(f"{name:.40} is no bit; measure into a bit or a register of them")
        bits: Sequence[Condition] = found.bits
        for index in indices:
            bits = [bits[place] for place in self._scope.places(index, len(bits))]
        return [bit.symbol for bit in bits]

    def check_starts_at_zero(self, node: Any) -> None:
        if values.number(self._scope.value(node)):
            raise QasmError("bits start at 0, and only a measurement sets them; remove this value")


def _parts(operand: Any) -> tuple[str, list[Any]]:
    if isinstance(operand, ast.IndexedIdentifier):
        return operand.name.name, operand.indices
    return operand.name, []
