"""Tracks when each qubit is free in each shot. Qubits last played together share a clock."""

from typing import NamedTuple

from emulator.driven.chip import QubitSet
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots


class QubitClock(NamedTuple):
    """Holds the tick from which some qubits are free, and the shots that have played on them."""

    free_tick: Column
    used: Shots


Clocks = dict[QubitSet, QubitClock]

_UNUSED = QubitClock(0, 0)
_TICK_BYTES = 8


class QubitClocks:
    """Holds the clocks of one batch. `qubits` are those that any of its shots has played on."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._clocks: Clocks = {}
        self.qubits: QubitSet = 0

    def of(self, qubits: QubitSet) -> Clocks:
        """Returns those qubits, divided by their clocks."""
        if clock := self._clocks.get(qubits):
            return {qubits: clock}
        found = {}
        for members, clock in self._clocks.items() if qubits & self.qubits else ():
            if shared := members & qubits:
                found[shared] = clock
                qubits ^= shared
        if qubits:
            found[qubits] = _UNUSED
        return found

    def hold(self, qubits: QubitSet, clocks: Clocks, shots: Shots, until: Column) -> None:
        """Makes the qubits busy in those shots. `clocks` are theirs, as `of` returns them."""
        if qubits & self.qubits and qubits not in self._clocks:
            rests = ((members & ~qubits, clock) for members, clock in self._clocks.items())
            self._clocks = {members: clock for members, clock in rests if members}
        self.qubits |= qubits
        if shots == self._batch.all and qubits:
            self._clocks[qubits] = QubitClock(until, shots)
            return
        for members, (free, used) in clocks.items():
            self._clocks[members] = QubitClock(self._batch.where(shots, until, free), used | shots)

    def most_bytes(self, count: int) -> int:
        """Returns the memory of so many clocks, if each has another time for each shot."""
        return count * (_TICK_BYTES * self._batch.count + self._batch.count // 8)

    def bytes_after(self, qubits: QubitSet) -> int:
        """Returns an upper bound on the memory of all clocks, after a play on those qubits."""
        kept = [clock for members, clock in self._clocks.items() if members & ~qubits]
        times = (clock.free_tick for clock in kept)
        arrays = {id(time.deltas): time.deltas for time in times if not isinstance(time, int)}
        sets = {id(clock.used): clock.used for clock in kept}
        held = sum(array.nbytes for array in arrays.values())
        held += sum(shots.bit_length() // 8 for shots in sets.values())
        return held + self.most_bytes(len(self.of(qubits)))


def all_free(clocks: Clocks) -> Column:
    """Returns the tick from which all of the clocks' qubits are free."""
    free: Column = 0
    for clock in clocks.values():
        free = later(clock.free_tick, free)
    return free
