"""Works out what each fault of a slice flips, with no knowledge of what comes before or after it.

Stim's own analysis needs every later detector, and observables that are not random. A window knows
neither. So the slice is followed backwards here, with a bit for each of its *outputs*: its
detectors, and then the variables of the boundary at its end.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from operator import xor
from typing import NamedTuple, TypeAlias

import stim

from emulator.circuit.gates import CORRELATED, Kind, basis_of, gives_results, kind_of, resets
from emulator.circuit.operation import Group, Operation
from emulator.decoding.pieces import either
from emulator.decoding.plan import ModelLine
from emulator.decoding.tasks.plan import Slice

Outputs: TypeAlias = tuple[int, ...]
_ONE_QUBIT = ("X", "Y", "Z")
_TWO_QUBITS = tuple(first + second for first in "IXYZ" for second in "IXYZ")[1:]


class SliceFaults(NamedTuple):
    """Holds a slice's faults, each made of *components*: its X part, Z part and herald.

    Attributes:
        inputs: The outputs that each variable of the boundary before the slice flips.
        components: The outputs that each component flips.
        chances: The probability of each component. It is 0 for an error that the model lacks.
        faults: The probability of each fault, by its components.
    """

    detectors: int
    inputs: list[Outputs]
    components: list[Outputs]
    chances: list[float]
    faults: dict[tuple[int, ...], float]


def slice_faults(slice_: Slice, case: int) -> SliceFaults:
    """Returns the faults of a slice, where its conditions have the bits of `case`."""
    played = [
        line
        for line in slice_.lines
        if not line.condition or (case >> line.condition[0] & 1) == line.condition[1]
    ]
    return _BackwardPass(slice_, played).faults()


def ones_of(mask: int) -> Outputs:
    """Returns the places of a number's bits of 1."""
    places = []
    while mask:
        places.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return tuple(places)


@cache
def _images(name: str) -> list[tuple[str, str]]:
    """Returns what a gate turns an X and a Z on each of its qubits into."""
    tableau = stim.Tableau.from_named_gate(name)
    return [
        (str(tableau.x_output(qubit))[1:], str(tableau.z_output(qubit))[1:])
        for qubit in range(len(tableau))
    ]


def _outcomes(operation: Operation) -> Iterable[tuple[str, float]]:
    """Returns a channel's Paulis as independent faults. That is exact for depolarizing noise."""
    name, chances = operation.name, operation.arguments
    if name == "DEPOLARIZE1":
        return ((p, (1 - max(1 - 4 * chances[0] / 3, 0) ** 0.5) / 2) for p in _ONE_QUBIT)
    if name == "DEPOLARIZE2":
        return ((p, (1 - max(1 - 16 * chances[0] / 15, 0) ** 0.125) / 2) for p in _TWO_QUBITS)
    if name == "HERALDED_ERASE":
        return ((pauli, chances[0] / 4) for pauli in "IXYZ")
    paulis: dict[str, Sequence[str]] = {
        "PAULI_CHANNEL_1": _ONE_QUBIT,
        "PAULI_CHANNEL_2": _TWO_QUBITS,
        "HERALDED_PAULI_CHANNEL_1": "IXYZ",
        **{f"{pauli}_ERROR": pauli for pauli in _ONE_QUBIT},
    }
    return zip(paulis.get(name, ()), chances, strict=False)


class _BackwardPass:
    """Keeps, for each error that could strike at one moment, the outputs that it would flip."""

    def __init__(self, slice_: Slice, lines: list[ModelLine]) -> None:
        self._slice, self._lines, layout = slice_, lines, slice_.layout
        flips = [1 << (slice_.detectors + variable) for variable in range(layout.width)]
        self._x, self._z = flips[: 2 * layout.qubits : 2], flips[1 : 2 * layout.qubits : 2]
        self._sums = flips[layout.of_sum(0) : layout.of_sum(layout.sums)]
        operations = (line.operation.stand_in() for line in lines)
        self._count = sum(
            len(operation.groups) for operation in operations if gives_results(operation.name)
        )
        self._results = defaultdict[int, int](int)  # by their places from the slice's first
        for back in range(1, layout.results + 1):
            self._results[self._count - back] = flips[layout.of_result(back)]
        self._detectors = slice_.detectors
        self._components: dict[int, int] = {}
        self._faults: dict[tuple[int, ...], float] = {}

    def faults(self) -> SliceFaults:
        """Returns the faults, with an error on any qubit at the start and on any result.

        With those components, a window can explain all events that its model does not expect.
        """
        for line in reversed(self._lines):
            self._before(line)
        for mask in (*self._x, *self._z):
            self._add(0, mask)
        looked_back = range(1, self._slice.layout.results + 1)
        inputs = [mask for pair in zip(self._x, self._z, strict=True) for mask in pair]
        inputs += self._sums + [self._results[-back] for back in looked_back]
        chances = [0.0] * len(self._components)
        for components, chance in self._faults.items():
            for component in components:
                chances[component] = either(chances[component], chance)
        return SliceFaults(
            self._slice.detectors,
            [*map(ones_of, inputs)],
            [*map(ones_of, self._components)],
            chances,
            self._faults,
        )

    def _add(self, chance: float, *masks: int) -> None:
        numbers = (self._components.setdefault(m, len(self._components)) for m in masks if m)
        if (key := tuple(sorted(numbers))) and chance:
            self._faults[key] = either(self._faults.get(key, 0), chance)

    def _parts(self, group: Group, paulis: Iterable[str]) -> tuple[int, int]:
        """Returns what the X part and the Z part of a product flip."""
        x_part = z_part = 0
        for target, pauli in zip(group, paulis, strict=True):
            x_part ^= self._x[target.qubit] if pauli in "XY" else 0
            z_part ^= self._z[target.qubit] if pauli in "YZ" else 0
        return x_part, z_part

    def _flipped(self, group: Group, paulis: Iterable[str]) -> int:
        x_part, z_part = self._parts(group, paulis)
        return x_part ^ z_part

    def _add_to_anticommuting(self, group: Group, basis: str, mask: int) -> None:
        for qubit, pauli, _ in group:
            self._x[qubit] ^= mask if (pauli or basis) != "X" else 0
            self._z[qubit] ^= mask if (pauli or basis) != "Z" else 0

    def _before(self, line: ModelLine) -> None:
        operation = line.operation.stand_in()
        name, kind = operation.name, kind_of(operation.name)
        if kind == Kind.ANNOTATION:
            self._before_annotation(operation, line.observable)
        elif line.observable is not None:
            self._sums[line.observable] = 0
        elif kind == Kind.PAULI and line.look_back:
            flipped = (self._flipped(group, name) for group in operation.groups)
            self._results[self._count - line.look_back] ^= reduce(xor, flipped, 0)
        elif kind == Kind.UNITARY:
            for group in reversed(operation.groups):
                self._before_gate(name, group)
        elif name in CORRELATED:
            product = sum(operation.groups, ())
            self._add(operation.arguments[0], *self._parts(product, (t.pauli for t in product)))
        elif kind == Kind.NOISE:
            outcomes = [*_outcomes(operation)]
            for group, herald in self._with_results(operation):
                for paulis, chance in outcomes:
                    self._add(chance, herald, *self._parts(group, paulis))
        elif kind != Kind.PAULI:
            self._before_collapse(operation)

    def _with_results(self, operation: Operation) -> Iterator[tuple[Group, int]]:
        """Yields each group from the last, with what a flip of its result flips."""
        for group in reversed(operation.groups):
            if gives_results(operation.name):
                self._count -= 1
                self._add(0, self._results[self._count])
                yield group, self._results[self._count]
            else:
                yield group, 0

    def _before_annotation(self, operation: Operation, sum_number: int | None) -> None:
        if operation.name == "DETECTOR":
            self._detectors -= 1
        mask = 1 << self._detectors if sum_number is None else self._sums[sum_number]
        for back in operation.look_backs:
            self._results[self._count - back] ^= mask
        for group in operation.groups:
            self._add_to_anticommuting(group, "", mask)

    def _before_gate(self, name: str, group: Group) -> None:
        if name.startswith("SPP"):
            self._add_to_anticommuting(group, "", self._flipped(group, (t.pauli for t in group)))
            return
        before = [(self._flipped(group, x), self._flipped(group, z)) for x, z in _images(name)]
        for target, masks in zip(group, before, strict=True):
            self._x[target.qubit], self._z[target.qubit] = masks

    def _before_collapse(self, operation: Operation) -> None:
        """Steps back over a measurement, a reset, both, or padding."""
        for group, result in self._with_results(operation):
            if resets(operation.name):
                self._x[group[0].qubit] = self._z[group[0].qubit] = 0
            if kind_of(operation.name) == Kind.MEASUREMENT:
                self._add_to_anticommuting(group, basis_of(operation.name), result)
            self._add(sum(operation.arguments), result)
