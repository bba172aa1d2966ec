"""Keeps the operations that some shot has yet to perform, as tables for the kernel."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import stream_key
from emulator.paper.statevector.layout import (
    KIND_SHIFT,
    OPERATION,
    PROJECT,
    RANK_BITS,
    READ,
    TARGET_SHIFT,
)
from emulator.paper.statevector.operations import KernelOperation
from protocol.batches.batch import Batch
from protocol.batches.column import Column, offset
from protocol.batches.shots import Shots
from protocol.isa.instructions import PHASE_STEPS

# A row of delays or -1, a time, the operation, and a phase.
EntryKey: TypeAlias = tuple[int, int, KernelOperation, int]


class Tables(NamedTuple):
    """Holds the `operations` and `members` of `TurnArrays`, and the delays that they name."""

    operations: NDArray[Any]
    members: NDArray[np.uint8]
    delays: list[Column]
    keys: list[EntryKey]  # of each operation


@lru_cache(maxsize=1 << 14)
def _constants(op: KernelOperation, phase: int) -> tuple[Any, ...]:
    signature = stream_key(op, phase)
    clocked = stream_key(signature) | 1 if op.drift else 0
    axis, since = op.axis + phase / PHASE_STEPS, op.since
    return op.ticks, op.gate, op.chance, axis, op.drift, since, signature, clocked


def _typical(shots: Shots, time: Column) -> int:
    if isinstance(time, int) or time.members is not None:
        return offset(time)
    return time.offset + int(time.deltas[shots.bit_length() - 1])


class Schedule:
    """Holds a batch's operations that have been played, and have yet to act on the qubits."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        # Branches that play the same pulse at the same time share one entry.
        self._entries: dict[EntryKey, Shots] = {}
        self._delays: dict[int, list[tuple[Shots, Column]]] = {}  # rows of disjoint parts
        self._rows = 0
        self._line_rows: dict[str, int] = {}

    def __bool__(self) -> bool:
        return bool(self._entries)

    def place(self, line: str, shots: Shots, time: Column) -> tuple[int, int]:
        """Returns a train's time as a row of per-shot delays, or -1, and an offset."""
        if isinstance(time, int):
            return -1, time
        row = self._line_rows.get(line)
        if row is None or any(covered & shots for covered, _ in self._delays[row]):
            row = self._line_rows[line] = self._rows
            self._rows += 1
        self._delays.setdefault(row, []).append((shots, time))
        return row, 0

    def add(
        self, shots: Shots, row: int, time: int, operation: KernelOperation, phase: int
    ) -> None:
        key = row, time + operation.delay, operation, phase
        self._entries[key] = self._entries[key] | shots if key in self._entries else shots

    def readouts(self) -> Counter[int]:
        """Returns an upper bound on each qubit's pending readouts in any one shot."""
        return Counter(op.target for _, _, op, _ in self._entries if op.kind in (PROJECT, READ))

    def tables(self, live: Shots) -> Tables:
        """Returns the pending operations of the `live` shots, roughly in order of time."""
        batch = self._batch
        pending = {key: shots for key, shots in self._entries.items() if shots & live}
        # Near enough to every shot's order for the kernel to finish the sorting cheaply.
        typical, delays, delay_rows = {-1: 0}, list[Column](), {-1: -1}
        for row in dict.fromkeys(key[0] for key in pending if key[0] >= 0):
            parts = self._delays[row]
            owners, delay_rows[row] = parts[0][0], len(delays)
            delays.append(batch.join(parts))
            parts[:] = [(owners, delays[-1])]
            typical[row] = _typical(owners, delays[-1])
        keys = sorted(pending, key=lambda key: typical[key[0]] + key[1])
        members, rows = {live: 0}, []
        for row, time, op, phase in keys:
            shots = pending[row, time, op, phase]
            key = time << RANK_BITS | op.kind << KIND_SHIFT | op.target << TARGET_SHIFT | op.line
            where = delay_rows[row], members.setdefault(shots, len(members))
            rows.append((key, *where, *_constants(op, phase)))
        packed = np.frombuffer(bytearray().join(map(batch.pack, members)), np.uint8)
        return Tables(np.array(rows, OPERATION), packed.reshape(len(members), -1), delays, keys)

    def keep(self, needed: Iterable[EntryKey], live: Shots) -> None:
        """Forgets all but these entries, and of each all but the shots that are `live`."""
        self._entries = {key: self._entries[key] & live for key in needed}
        used = {key[0] for key in self._entries}
        self._delays = {row: delays for row, delays in self._delays.items() if row in used}
        self._line_rows = {}
