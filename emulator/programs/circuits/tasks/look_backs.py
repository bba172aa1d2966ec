"""Resolves the look-backs that reach from one task into the results of another.

In the file, a look-back counts the results of all tasks, with one pass of each wait or idle block
and one attempt of each retry. A task's thread keeps a record of its own, which begins with just the
results that the task *imports*. So each such look-back is rewritten to count within that record.
"""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, NoReturn

import msgspec

from emulator.circuit.gates import Kind, basis_of, kind_of
from emulator.circuit.tree import Block, EarlierResult, Statement


class Import(NamedTuple):
    """Names a result of an earlier task, with which a task's own record begins."""

    slot: int  # its look-back from the start of the task that imports it
    source: int  # the task that gave it
    look_back: int  # from the end of that task
    line: int  # that reads it


class _Reading(NamedTuple):
    """Describes a look-back that reaches before its task."""

    depth: int  # how far before the task's first result
    line: int
    is_in_loop: bool  # whose later passes read other results by the same look-back
    opening: Block | None  # the wait, idle block or retry that it lies in, if the task begins so


class ResultIndex:
    """Knows which task gave each result so far."""

    def __init__(self, refuse: Callable[[int, str], NoReturn]) -> None:
        self._refuse, self._blocks, self._starts = refuse, list[Block](), [0]

    def add(self, block: Block) -> tuple[Block, tuple[Import, ...]]:
        """Takes the next task. Returns it with its look-backs rewritten, and its imports."""
        readings = [*_readings(block, 0, False, None)]
        for reading in readings:
            if reading.depth > self._starts[-1]:
                text = "this looks back before the first measurement; check its rec[-k]"
                self._refuse(reading.line, text)
        slots = self._slots(readings)
        lines = {reading.depth: reading.line for reading in reversed(readings)}
        imports = sorted(Import(slots[depth], *self._find(depth), lines[depth]) for depth in slots)
        self._blocks.append(block)
        self._starts.append(self._starts[-1] + block.results)
        is_unchanged = all(depth == slot for depth, slot in slots.items())
        return block if is_unchanged else _rewritten(block, 0, slots), tuple(imports)

    def _find(self, depth: int) -> tuple[int, int]:
        """Returns the task that gave a result, and the result's look-back from that task's end."""
        result = self._starts[-1] - depth
        source = bisect_right(self._starts, result) - 1
        return source, self._starts[source + 1] - result

    def _slots(self, readings: list[_Reading]) -> dict[int, int]:
        """Returns the slot of each imported result, by its depth."""
        depths = sorted({reading.depth for reading in readings})
        opening = next((reading.opening for reading in readings if reading.opening), None)
        if opening and depths[-1] > opening.results:
            return self._slots_of_same_checks(opening, readings)
        if opening or any(reading.is_in_loop for reading in readings):
            return {depth: depth for depth in depths}
        return {depth: slot for slot, depth in enumerate(depths, 1)}

    def _slots_of_same_checks(self, opening: Block, readings: list[_Reading]) -> dict[int, int]:
        """Puts each result where a later pass finds the previous pass's result of that check."""
        slot_of: dict[Hashable, int] = {}
        for slot, operator in enumerate(_measured_backwards(opening), 1):
            slot_of.setdefault(operator, slot)
        slots: dict[int, int] = {}
        for depth, line, _, _ in readings:
            if depth not in slots:
                source, look_back = self._find(depth)
                measured = islice(_measured_backwards(self._blocks[source]), look_back - 1, None)
                if not (slot := slot_of.pop(next(measured), 0)):
                    self._refuse(
                        line,
                        "this block repeats, and this reads an earlier result for which the block "
                        "measures no counterpart; end the task before it with a plain round",
                    )
                slots[depth] = slot
        return slots


def _look_backs(statement: Statement) -> tuple[int, ...]:
    return (statement.look_back,) if statement.look_back else statement.operation.look_backs


def _readings(
    block: Block, results: int, is_in_loop: bool, opening: Block | None
) -> Iterator[_Reading]:
    """Yields the look-backs of a block that reach before the task, which has `results` so far."""
    if block.until or block.is_idle or block.retry_word is not None:
        is_in_loop, opening = True, None if results else opening or block
    is_in_loop |= block.fewest_passes > 1
    for _ in range(block.fewest_passes):
        has_any = False
        for entry in block.body:
            if isinstance(entry, Block):
                found = [*_readings(entry, results, is_in_loop, opening)]
            else:
                depths = (back - results for back in _look_backs(entry) if back > results)
                found = [_Reading(depth, entry.line, is_in_loop, opening) for depth in depths]
            yield from found
            has_any, results = has_any or bool(found), results + entry.results
        if not (has_any and block.results):
            return


def _rewritten(block: Block, results: int, slots: dict[int, int]) -> Block:
    body: list[Statement | Block] = []
    for entry in block.body:
        if isinstance(entry, Block):
            body.append(_rewritten(entry, results, slots))
        elif max(old := _look_backs(entry), default=0) <= results:
            body.append(entry)
        else:
            new = tuple(
                back if back <= results else results + slots[back - results] for back in old
            )
            if entry.look_back:
                body.append(replace(entry, condition=EarlierResult(new[0])))
            else:
                operation = msgspec.structs.replace(entry.operation, look_backs=new)
                body.append(replace(entry, operation=operation))
        results += entry.results
    return replace(block, body=body)


def _measured_backwards(block: Block) -> Iterator[Hashable]:
    """Yields what each of a block's results measures, from the last."""
    for _ in range(block.fewest_passes if block.results else 0):
        for entry in reversed(block.body):
            if isinstance(entry, Block):
                yield from _measured_backwards(entry)
            elif entry.results:
                is_readout = kind_of(entry.name) == Kind.MEASUREMENT
                basis = basis_of(entry.name) if is_readout else entry.name
                for group in reversed(entry.operation.groups):
                    yield frozenset((target.qubit, target.pauli or basis) for target in group)
