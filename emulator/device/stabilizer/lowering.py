"""Turns Stim's operations into the kernel's operations on rows of bits."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cache

import numpy as np
import stim

from emulator.circuit.gates import CORRELATED, Kind, basis_of, kind_of, resets
from emulator.circuit.operation import Group, Operation
from emulator.common.bursts import ErrorBurst
from emulator.device.stabilizer import kernel
from emulator.device.stabilizer.active import Merge, Renaming, Rotation, VectorStep
from emulator.device.stabilizer.entries import (
    Code,
    as_integer,
    channel,
    depolarize_where,
    entry,
    where,
)
from emulator.device.stabilizer.leakage import LeakageRows
from emulator.device.stabilizer.settings import Action, Lifetimes
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import WORD_BITS

_FLIPS = {"I": 0b00, "X": 0b01, "Y": 0b11, "Z": 0b10}  # of a qubit's X row and Z row
_ONE_QUBIT = [_FLIPS[pauli] for pauli in "XYZ"]
_TWO_QUBITS = [_FLIPS[first] | _FLIPS[second] << 2 for first in "IXYZ" for second in "IXYZ"][1:]
_HERALDED = [0b100 | _FLIPS[pauli] for pauli in "IXYZ"]  # the third row is the herald's
# Each channel's outcomes. One argument is shared out equally, and several are one for each.
_OUTCOMES = {
    "X_ERROR": [_FLIPS["X"]],
    "Y_ERROR": [_FLIPS["Y"]],
    "Z_ERROR": [_FLIPS["Z"]],
    "DEPOLARIZE1": _ONE_QUBIT,
    "PAULI_CHANNEL_1": _ONE_QUBIT,
    "DEPOLARIZE2": _TWO_QUBITS,
    "PAULI_CHANNEL_2": _TWO_QUBITS,
    "HERALDED_ERASE": _HERALDED,
    "HERALDED_PAULI_CHANNEL_1": _HERALDED,
}


@cache
def _row_additions(name: str) -> list[tuple[int, int]]:
    """Returns a gate's action on frames, as ordered additions among its X and Z rows."""
    tableau = stim.Tableau.from_named_gate(name)
    outputs = (out(q) for q in range(len(tableau)) for out in (tableau.x_output, tableau.z_output))
    matrix = np.array([np.column_stack(pauli.to_numpy()).ravel() for pauli in outputs]).T
    # Reduce it to the identity. Each addition is its own inverse, so the gate is them in reverse.
    additions = []
    for column in range(len(matrix)):
        if not matrix[column, column]:
            additions.append((column, column + int(matrix[column:, column].argmax())))
            matrix[column] ^= matrix[additions[-1][1]]
        for row in np.flatnonzero(matrix[:, column]).tolist():
            if row != column:
                additions.append((row, column))
                matrix[row] ^= matrix[column]
    return additions[::-1]


class RowLayout:
    """Lays out a frame's rows: X and Z for each qubit, a round's results, a flag, and scratch.

    After those come a row for each burst, and if qubits may leak, a row for each of them. Last
    come `observable_words` words of rows, in which each observable's Pauli targets add up.
    """

    def __init__(
        self,
        qubits: Iterable[int],
        result_words: int,
        bursts: int = 0,
        may_leak: bool = False,
        observable_words: int = 0,
    ) -> None:
        self.numbers = {qubit: number for number, qubit in enumerate(qubits)}
        self.first_result = 2 * len(self.numbers)
        self._flag = self.first_result + WORD_BITS * result_words  # a correlated error has struck
        self._scratch = self._flag + 1
        # A burst's row is set in the shots that have that burst.
        self._bursts = self._scratch + len(self.numbers) + 1
        self.rows = self._bursts + bursts
        self._marks = self.rows
        self._leakage = LeakageRows(self.numbers, self.rows, self._scratch) if may_leak else None
        self._observables = self.rows + len(self.numbers) * may_leak
        self.observable_words = observable_words
        self.rows = self._observables + WORD_BITS * observable_words

    def lasting_rows(self) -> dict[Hashable, int]:
        """Returns the rows that hold a shot's state between two rounds, each by its meaning."""
        rows: dict[Hashable, int] = {"flag": self._flag}
        for number in range(self._marks - self._bursts):
            rows["burst", number] = self._bursts + number
        for qubit, number in self.numbers.items():
            rows["X", qubit], rows["Z", qubit] = 2 * number, 2 * number + 1
            if self._leakage:
                rows["leaked", qubit] = self._marks + number
        return rows

    def start(self) -> Code:
        """Draws random Z flips, which leave 0 alone and make other measurements random."""
        return entry(kernel.RANDOM, range(1, self.first_result, 2))

    def read(self, word: int) -> Code:
        yield from entry(kernel.READ, [self.first_result + WORD_BITS * word])
        yield from (kernel.HASH, 0)

    def read_pauli_targets(self) -> Code:
        for word in range(self.observable_words):
            yield from entry(kernel.READ, [self._observables + WORD_BITS * word])
            yield from (kernel.HASH, 0)

    def mark_burst(self, number: int) -> Code:
        return entry(kernel.FLIP, [self._bursts + number])

    def copy_burst_mark(self, source: int, number: int) -> Code:
        """Gives burst `number` to the shots that have burst `source`."""
        yield from entry(kernel.CLEAR, [self._bursts + number])
        yield from entry(kernel.XOR, [self._bursts + number, self._bursts + source])

    def strike(self, number: int, burst: ErrorBurst) -> Code:
        """Depolarizes the burst's qubits in the shots that have it, if it lasts in this round."""
        during = [self._scratch, self._bursts + number, burst.from_round, burst.to_round]
        yield from entry(kernel.CLEAR, [self._scratch])
        yield from entry(kernel.DURING, during)
        sites = ((self._scratch, 2 * self.numbers[qubit]) for qubit in burst.qubits)
        yield from depolarize_where(sites, burst.error)

    def end_round(self, bursts: Sequence[ErrorBurst]) -> Code:
        for number, burst in enumerate(bursts):
            yield from self.strike(number, burst)
        yield from (kernel.NEXT_ROUND, 0) if bursts else ()

    def vector_step(self, step: VectorStep, subset: int, offsets: Sequence[int]) -> Code:
        """Yields the code of a step on the vectors.

        `subset` is the number of its shots, and `offsets` are as `VectorMemory` gives them.
        """
        if isinstance(step, Merge):
            low, high, product = offsets
            numbers = subset, low, step.low.width, high, step.high.width, product
            yield from entry(kernel.MERGE, numbers)
            return
        if isinstance(step, Renaming):
            yield from entry(kernel.COPY, [subset, offsets[0], step.cluster.width, offsets[1]])
            return
        head = subset, offsets[0], step.cluster.width, *step.pauli
        if isinstance(step, Rotation):
            row, *others = self.anticommuting(step.axis)
            if others:
                row = self._scratch
                yield from entry(kernel.CLEAR, [row])
                yield from entry(kernel.XOR, self._sense(row, step.axis, ""))
            yield from entry(kernel.ROTATE, [*head, row, as_integer(step.angle), step.is_new])
            return
        yield from entry(kernel.CLEAR, [self._scratch])
        yield from entry(kernel.PROJECT, [*head, self._scratch, step.pivot, offsets[1]])
        yield from entry(kernel.XOR, self._apply(self._scratch, step.flip, ""))

    def decay(self, lifetimes: Lifetimes, qubits: Sequence[int]) -> Code:
        *rates, relaxing = (1 / (us * 1000 * TICKS_PER_NS) for us in lifetimes)
        if relaxing and self._leakage:
            yield from self._leakage.relax_in_stall(relaxing, qubits)
        if any(rates):
            rows = (2 * self.numbers[qubit] for qubit in qubits)
            yield from entry(kernel.DECAY, [*map(as_integer, rates), *rows])

    def lower(self, action: Action) -> Code:
        operation, kind = action.operation, kind_of(action.operation.name)
        results = [self.first_result + place for place in action.places]
        if kind == Kind.ANNOTATION:
            yield from self._pauli_targets(operation)
        elif kind == Kind.PAULI:
            pauli = operation.stand_in().name[0]
            flipped = (row for group in operation.groups for row in self.flipped(group, pauli))
            yield from entry(kernel.FLIP, flipped)
        elif kind == Kind.UNITARY:
            yield from self._unitary(operation)
        elif operation.name in CORRELATED:
            yield from self._correlated(operation)
        elif kind == Kind.NOISE:
            yield from self._noise(operation, results)
        else:
            yield from self._collapse(operation, results)
        if self._leakage:
            yield from self._leakage.after(operation, results)

    def _both_rows(self, group: Group) -> list[int]:
        return [2 * self.numbers[target.qubit] + half for target in group for half in (0, 1)]

    def flipped(self, group: Group, basis: str) -> list[int]:
        """Returns the rows that the group's Pauli product flips. Plain qubits take `basis`."""
        return [
            2 * self.numbers[target.qubit] + half
            for target in group
            for half in (0, 1)
            if (_FLIPS[target.pauli or basis] >> half) & 1
        ]

    def anticommuting(self, product: Group) -> list[int]:
        """Returns the rows whose sum says whether the frame anticommutes with a product."""
        return [flipped ^ 1 for flipped in self.flipped(product, "")]

    def _sense(self, row: int, group: Group, basis: str) -> list[int]:
        """Returns additions that tell `row` whether the frame anticommutes with the product."""
        return [n for flipped in self.flipped(group, basis) for n in (row, flipped ^ 1)]

    def _apply(self, row: int, group: Group, basis: str) -> list[int]:
        """Returns additions that multiply the frame by the product, where `row` is set."""
        return [n for flipped in self.flipped(group, basis) for n in (flipped, row)]

    def _pauli_targets(self, include: Operation) -> Code:
        """Adds to an observable's row whether the frame anticommutes with each target."""
        if self.observable_words:
            row = self._observables + int(include.arguments[0])
            sensed = (n for group in include.groups for n in self._sense(row, group, ""))
            yield from entry(kernel.XOR, sensed)

    def _unitary(self, operation: Operation) -> Code:
        if operation.angles:  # a rotation leaves the frame as it is
            return
        if operation.name.startswith("SPP"):
            for group in operation.groups:
                yield from entry(kernel.CLEAR, [self._scratch])
                sensed = self._sense(self._scratch, group, "")
                yield from entry(kernel.XOR, sensed + self._apply(self._scratch, group, ""))
            return
        places = [place for pair in _row_additions(operation.name) for place in pair]
        sites = map(self._both_rows, operation.groups)
        yield from entry(kernel.XOR, (rows[place] for rows in sites for place in places))

    def _noise(self, operation: Operation, heralds: list[int]) -> Code:
        if flips := _OUTCOMES.get(operation.name):
            chances = operation.arguments
            shared = [chances[0] / len(flips)] * len(flips) if len(chances) == 1 else chances
            sites = [
                self._both_rows(group) + heralds[n : n + 1]
                for n, group in enumerate(operation.groups)
            ]
            yield from channel(shared, flips, sites)

    def _correlated(self, operation: Operation) -> Code:
        struck = self._scratch
        yield from entry(kernel.CLEAR, [struck, self._flag] if operation.name == "E" else [struck])
        yield from channel(operation.arguments, [1], [[struck]])
        yield from entry(kernel.EXCLUDE, [struck, self._flag])
        yield from entry(kernel.XOR, self._apply(struck, sum(operation.groups, ()), ""))

    def _collapse(self, operation: Operation, results: list[int]) -> Code:
        """Lowers a measurement, a reset, both, or padding. No qubit is in two of its groups."""
        basis = basis_of(operation.name)
        groups = () if operation.name == "MPAD" else operation.groups
        pairs = zip(results, groups, strict=False)
        yield from entry(kernel.XOR, (n for row, g in pairs for n in self._sense(row, g, basis)))
        if operation.name == "MPAD":
            values = zip(results, operation.groups, strict=True)
            yield from entry(kernel.FLIP, (row for row, (value,) in values if value.qubit))
        else:
            yield from entry(kernel.REFERENCE, results)
        if len(operation.arguments) == 2:
            yield from self._misread_unevenly(operation.arguments, results)
        elif operation.arguments:
            yield from channel(operation.arguments, [1], [[row] for row in results])
        if resets(operation.name):
            yield from entry(kernel.CLEAR, (row for g in groups for row in self._both_rows(g)))
        # The product now stabilizes the state, so a frame may hold it or not, at random.
        coins = range(self._scratch, self._scratch + len(groups))
        yield from entry(kernel.RANDOM, coins)
        pairs = zip(coins, groups, strict=True)
        yield from entry(kernel.XOR, (n for row, g in pairs for n in self._apply(row, g, basis)))

    def _misread_unevenly(self, chances: Sequence[float], results: list[int]) -> Code:
        """Misreads a true 0 with the first probability, and a true 1 with the second."""
        copies = range(self._scratch, self._scratch + len(results))
        pairs = [*zip(copies, results, strict=True)]
        yield from entry(kernel.CLEAR, copies)
        yield from entry(kernel.XOR, (row for pair in pairs for row in pair))
        yield from where(pairs, chances[1])
        yield from entry(kernel.FLIP, copies)
        yield from where(pairs, chances[0])
