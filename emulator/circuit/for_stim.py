"""Hands operations to Stim, which computes noiseless values and detector error models."""

from collections.abc import Callable, Iterable, Sequence

import stim
from msgspec.structs import replace

from emulator.circuit.operation import Operation, head_text
from emulator.common.loops import Item

# Stim's search for a loop's period takes several passes, and so multiplies with each level.
_DEEPEST_LOOP = 4


class StimWriter:
    """Writes operations for Stim. It renumbers the qubits, as Stim allocates up to the highest."""

    def __init__(self, qubits: Iterable[int]) -> None:
        self._numbers = {qubit: number for number, qubit in enumerate(qubits)}
        self._lines: dict[tuple[Operation, int], str] = {}

    def line(self, operation: Operation, look_back: int = 0) -> str:
        """Returns an operation's line. With `look_back`, rec[-look_back] controls a Pauli gate."""
        if (line := self._lines.get((operation, look_back))) is None:
            line = self._lines[operation, look_back] = self._write(operation, look_back)
        return line

    def _write(self, operation: Operation, look_back: int) -> str:
        numbers = self._numbers
        operation = replace(operation, tag="") if look_back else operation.stand_in()
        text = operation.text(lambda qubit: numbers.setdefault(qubit, len(numbers)))
        return f"C{operation.name} rec[-{look_back}]{text[1:]}" if look_back else text


def exact_text(instruction: stim.CircuitInstruction) -> str:
    """Returns an instruction as text. Stim itself prints only six digits of each probability."""
    if arguments := tuple(instruction.gate_args_copy()):
        head = head_text(instruction.name, instruction.tag, arguments)
        return head + str(instruction).rpartition(")")[2]
    return str(instruction)


def join_circuits(
    items: Sequence[Item], circuit_of: Callable[[int], stim.Circuit], depth: int = 0
) -> stim.Circuit:
    """Returns the numbered pieces of a circuit as one, with its loops as REPEAT blocks."""
    whole = stim.Circuit()
    for item in items:
        if isinstance(item, int):
            whole += circuit_of(item)
            continue
        is_kept = item.count > 1 and depth < _DEEPEST_LOOP
        body = join_circuits(item.body, circuit_of, depth + is_kept)
        if is_kept:
            whole.append(stim.CircuitRepeatBlock(item.count, body))
        for _ in range(0 if is_kept else item.count):
            whole += body
    return whole
