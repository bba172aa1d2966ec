"""When each qubit is free, in each shot. Qubits that were last played together share a clock."""

from typing import NamedTuple

from emulator.driven.chip import QubitSet
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots


class QubitClock(NamedTuple):
    """The tick from which some qubits are free, and the shots that have played on them."""

    free: Column
    used: Shots


Clocks = dict[QubitSet, QubitClock]

_UNUSED = QubitClock(0, 0)


class QubitClocks:
    """The clocks of one batch."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._clocks: Clocks = {}

    def of(self, qubits: QubitSet) -> Clocks:
        """Returns those qubits, divided by their clocks."""
        if clock := self._clocks.get(qubits):
            return {qubits: clock}
        found = {}
        for members, clock in self._clocks.items():
            if shared := members & qubits:
                found[shared] = clock
                qubits ^= shared
        if qubits:
            found[qubits] = _UNUSED
        return found

    def hold(self, qubits: QubitSet, clocks: Clocks, shots: Shots, until: Column) -> None:
        """Makes the qubits busy in those shots. `clocks` are theirs, as `of` returns them."""
        if qubits not in self._clocks:
            rests = ((members & ~qubits, clock) for members, clock in self._clocks.items())
            self._clocks = {members: clock for members, clock in rests if members}
        if shots == self._batch.all and qubits:
            self._clocks[qubits] = QubitClock(until, shots)
            return
        for members, (free, used) in clocks.items():
            self._clocks[members] = QubitClock(self._batch.where(shots, until, free), used | shots)


def all_free(clocks: Clocks) -> Column:
    """Returns the tick from which all of the clocks' qubits are free."""
    free: Column = 0
    for clock in clocks.values():
        free = later(clock.free, free)
    return free
