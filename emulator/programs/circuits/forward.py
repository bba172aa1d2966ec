"""Proves the parities of one section from its amplitudes, where rotations defeat `backward.py`.

It plays the section once, with no noise, and with each bit of the Pauli frame as a sum of unknown
coins. It then goes through every case of the coins that the vector of amplitudes depends on.
"""

import math
from collections import defaultdict
from functools import cache, reduce
from operator import xor
from typing import NamedTuple

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Circuit
from emulator.common.loops import Item, unroll
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.rounding import Rounding
from emulator.programs.circuits.unrolling import Sections


class Proofs(NamedTuple):
    """Parities that hold whatever came before a section. Those that are left out are unknown.

    None stands for a parity that is random, which only a program's opening section can show.
    """

    detectors: dict[int, int | None]  # by their numbers within the section
    observables: dict[int, int | None]  # what the section's results add to each


class ForwardProofs:
    """Computes each distinct section's proofs when they are first asked for."""

    def __init__(
        self, circuit: Circuit, sections: Sections, rounding: Rounding, most_width: int
    ) -> None:
        self._rounding = rounding
        self._circuit, self._sections, self._most_width = circuit, sections, most_width
        self._opening = next(place for place, section in enumerate(sections.all) if section.layers)
        self._known: dict[tuple[tuple[Item, ...], bool, bool], Proofs] = {}
        self._key = cache(self._key_of)

    def known(self, place: int) -> Proofs | None:
        """Returns a section's proofs if they have been worked out already."""
        is_known = self._known and (*self._key(place), self._rounding.is_on) in self._known
        return self.of(place) if is_known else None

    def of(self, place: int) -> Proofs:
        if self._sections.all[place].conditionals or not self._circuit.rotations:
            return Proofs({}, {})
        self._rounding.drift = math.inf  # amplitudes do not say which rotations a parity meets
        if (key := (*self._key(place), self._rounding.is_on)) not in self._known:
            self._known[key] = self._prove(*key)
        return self._known[key]

    def _key_of(self, place: int) -> tuple[tuple[Item, ...], bool]:
        section = self._sections.all[place]
        return section.rolled, place == self._opening and not section.varies

    def _prove(self, layers: tuple[Item, ...], is_opening: bool, is_rounded: bool) -> Proofs:
        # Imported here, so that the host of any other circuit does not wait for numba.
        from emulator.device.stabilizer.states import TooWideError
        from emulator.device.stabilizer.symbolic import SymbolicShot

        shot = SymbolicShot(self._circuit.qubits, self._most_width, is_opening)
        record = [shot.coin() for _ in range(self._sections.look_back)]
        detectors, observables = list[int](), defaultdict[int, int](int)
        for layer in (self._sections.layers[number] for number in unroll(layers).tolist()):
            start = len(record)
            for statement in without_noise(layer.statements):
                if statement.look_back:
                    shot.flip_if(statement.operation, record[-statement.look_back])
                elif kind_of(statement.name) != Kind.ANNOTATION:
                    try:
                        record += shot.perform(_played(statement.operation, is_rounded))
                    except TooWideError:
                        return Proofs({}, {})
            for statement, offsets in layer.detectors + layer.includes:
                parity = reduce(xor, (record[start + offset] for offset in offsets), 0)
                if statement.observable is None:
                    detectors.append(parity)
                else:
                    observables[statement.observable] ^= parity
        values = shot.values({*detectors, *observables.values()})
        if not is_opening:
            values = {parity: value for parity, value in values.items() if value is not None}
        return Proofs(
            {number: values[parity] for number, parity in enumerate(detectors) if parity in values},
            {k: values[parity] for k, parity in observables.items() if parity in values},
        )


def _played(operation: Operation, is_rounded: bool) -> Operation:
    """Returns an operation as it acts where nothing leaks."""
    is_exact = operation.is_non_clifford and not (is_rounded and operation.is_rounded)
    return operation if is_exact else operation.stand_in()
