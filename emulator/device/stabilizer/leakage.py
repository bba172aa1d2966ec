"""Leakage as the kernel's operations, with the meaning that deltakit-stim gives it.

A leaked qubit stays in the simulation, with a mark. It gets a random Pauli as it leaks, and so does
each partner of a marked qubit in a gate.
"""

from collections.abc import Iterable

from emulator.circuit.gates import LEAKAGE_HERALD, PASS_LEAKAGE_ON, resets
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
    """The marks are the rows from `first` on. There is a row of scratch for each qubit."""

    def __init__(self, numbers: dict[int, int], first: int, scratch: int) -> None:
        self._numbers, self._first, self._scratch = numbers, first, scratch

    def relax_in_stall(self, rate: float, qubits: Iterable[int]) -> Code:
        marks = (self._first + self._numbers[each] for each in qubits)
        return entry(kernel.RELAX, [as_integer(rate), *marks])

    def after(self, operation: Operation, results: list[int]) -> Code:
        """Yields what leakage adds to an operation, whose results have those rows."""
        name, chances = operation.name, operation.arguments
        if name == "MPAD":
            return
        qubits = [self._numbers[each.qubit] for group in operation.groups for each in group]
        marks = [self._first + each for each in qubits]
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
        elif name in PASS_LEAKAGE_ON:
            chances = chances or (0, 0, 0, 0)
            yield from self._pass_on(qubits[::2], qubits[1::2], chances[0], chances[2])
            yield from self._pass_on(qubits[1::2], qubits[::2], chances[1], chances[3])

    def _leak(self, qubits: list[int], chance: float) -> Code:
        struck = range(self._scratch, self._scratch + len(qubits))
        sites = [[2 * each, 2 * each + 1, row] for each, row in zip(qubits, struck, strict=True)]
        yield from entry(kernel.CLEAR, struck)
        yield from channel([chance / 4] * 4, [0b100, 0b101, 0b110, 0b111], sites)
        yield from _on_pairs(kernel.EXCLUDE, struck, (self._first + each for each in qubits))

    def _pass_on(self, sources: list[int], partners: list[int], spread: float, move: float) -> Code:
        own, theirs = ([self._first + each for each in side] for side in (sources, partners))
        struck = range(self._scratch, self._scratch + len(sources))
        sites = zip(own, (2 * each for each in partners), strict=True)
        yield from depolarize_where(sites, _RANDOM_PAULI)
        for chance, is_moved in ((spread, False), (move, True)):
            if chance:
                yield from entry(kernel.CLEAR, struck)
                yield from where(zip(own, struck, strict=True), chance)
                yield from _on_pairs(kernel.EXCLUDE, struck, theirs)
                yield from _on_pairs(kernel.XOR, own, struck) if is_moved else ()


def _on_pairs(op: int, firsts: Iterable[int], seconds: Iterable[int]) -> Code:
    return entry(op, (row for pair in zip(firsts, seconds, strict=True) for row in pair))
