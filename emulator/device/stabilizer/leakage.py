"""Lowers leakage to the kernel's operations, with the meaning that deltakit-stim gives it.

A leaked qubit stays in the simulation, with a mark. It gets a random Pauli as it leaks, and so does
each partner of a marked qubit in a gate. deltakit-stim has that for five gates, and here it holds
for every gate on several qubits, so that a gate's spelling changes nothing.
"""

from collections.abc import Iterable, Sequence
from itertools import permutations

from emulator.circuit.gates import LEAKAGE_HERALD, passes_leakage_on, resets
from emulator.circuit.operation import Operation
from emulator.device.stabilizer import kernel
from emulator.device.stabilizer.entries import (
    Code,
    as_integer,
    channel,
    depolarize_where,
    entry,
    where,
)

_RANDOM_PAULI = 0.75  # the chance that it is not the identity


class LeakageRows:
    """Writes the code for leakage.

    The marks are the rows from `first` on, and each qubit has a row of scratch.
    """

    def __init__(self, numbers: dict[int, int], first: int, scratch: int) -> None:
        self._numbers, self._first, self._scratch = numbers, first, scratch

    def relax_in_stall(self, rate: float, qubits: Iterable[int]) -> Code:
        marks = (self._first + self._numbers[qubit] for qubit in qubits)
        return entry(kernel.RELAX, [as_integer(rate), *marks])

    def after(self, operation: Operation, results: list[int]) -> Code:
        """Yields what leakage adds to an operation, whose results have those rows."""
        name, chances = operation.name, operation.arguments
        if name == "MPAD":
            return
        qubits = [self._numbers[target.qubit] for group in operation.groups for target in group]
        marks = [self._first + qubit for qubit in qubits]
        if name == "LEAKAGE":
            for start in range(0, len(qubits), len(self._numbers)):  # a qubit may be named twice
                yield from self._leak(qubits[start : start + len(self._numbers)], chances[0])
        elif name == "RELAX":
            yield from where(zip(marks, marks, strict=True), chances[0])
        elif name == LEAKAGE_HERALD:
            yield from _on_pairs(kernel.XOR, results, marks)
            yield from where(zip(marks, results, strict=True), sum(chances))
        elif name == "RL" or resets(name):
            yield from entry(kernel.CLEAR, marks)
        elif passes_leakage_on(name):
            yield from self._harm_partners(operation)
            if chances:
                yield from self._pass_marks(qubits, chances[:2], is_moved=False)
                yield from self._pass_marks(qubits, chances[2:], is_moved=True)

    def _leak(self, qubits: list[int], chance: float) -> Code:
        struck = range(self._scratch, self._scratch + len(qubits))
        sites = [[2 * qubit, 2 * qubit + 1, row] for qubit, row in zip(qubits, struck, strict=True)]
        yield from entry(kernel.CLEAR, struck)
        yield from channel([chance / 4] * 4, [0b100, 0b101, 0b110, 0b111], sites)
        yield from _on_pairs(kernel.EXCLUDE, struck, (self._first + qubit for qubit in qubits))

    def _harm_partners(self, gate: Operation) -> Code:
        sites = []
        for group in gate.groups:
            qubits = dict.fromkeys(self._numbers[target.qubit] for target in group)
            sites += [
                (self._first + qubit, 2 * partner) for qubit, partner in permutations(qubits, 2)
            ]
        return depolarize_where(sites, _RANDOM_PAULI)

    def _pass_marks(self, qubits: list[int], chances: Sequence[float], is_moved: bool) -> Code:
        """Copies or moves marks within each pair of `qubits`, to a partner that has none.

        `chances` are those from a pair's first qubit and from its second. Both directions are drawn
        before any mark changes, so that the order of a pair's qubits does not matter.
        """
        if not any(chances):
            return
        marks = [self._first + qubit for qubit in qubits]
        partners = [marks[place ^ 1] for place in range(len(marks))]
        passed = range(self._scratch, self._scratch + len(marks))
        yield from entry(kernel.CLEAR, passed)
        for side, chance in enumerate(chances):
            yield from where(zip(marks[side::2], passed[side::2], strict=True), chance)
        yield from _on_pairs(kernel.EXCLUDE, passed, partners)
        if is_moved:
            yield from _on_pairs(kernel.XOR, marks, passed)


def _on_pairs(op: int, firsts: Iterable[int], seconds: Iterable[int]) -> Code:
    return entry(op, (row for pair in zip(firsts, seconds, strict=True) for row in pair))
