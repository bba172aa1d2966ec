"""Writes a shot's history in Stim's format, with any choice of faults and parities."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import stim

from emulator.circuit.gates import gives_results
from emulator.circuit.operation import Operation
from emulator.explaining.history import (
    Detector,
    Feedback,
    Include,
    Misread,
    Remark,
    ShotHistory,
    TrueFault,
)


class ShotParity(NamedTuple):
    """Names a parity by some results, and by the Pauli targets of some observables."""

    results: frozenset[int] = frozenset()
    targets_of: frozenset[int] = frozenset()

    def __xor__(self, other: "ShotParity") -> "ShotParity":
        return ShotParity(self.results ^ other.results, self.targets_of ^ other.targets_of)


@dataclass
class StimWriting:
    """Holds the choices with which a history is written.

    Attributes:
        observables: What each observable of the circuit is to be.
        renumber: Gives each qubit's number in the circuit.
        errors: Gives the lines for a fault's Pauli errors.
        misreading: Gives the tag and the probability for a misread result, as in "[a](1)".
        detectors: Other results for some detectors, by their numbers.
        flipped: For some detectors, why a further `MPAD(1)` result flips them.
        is_for_people: Whether it has comments and coordinates.
    """

    observables: Mapping[int, ShotParity]
    renumber: Callable[[int], int] = int
    errors: Callable[[TrueFault], Iterable[str]] = lambda _: ()
    misreading: Callable[[TrueFault], str] = lambda _: ""
    detectors: Mapping[int, Iterable[int]] = field(default_factory=dict)
    flipped: Mapping[int, str] = field(default_factory=dict)
    is_for_people: bool = False

    def circuit(self, history: ShotHistory) -> stim.Circuit:
        return stim.Circuit("\n".join(self.lines(history)))

    def lines(self, history: ShotHistory) -> Iterator[str]:
        self._count = 0  # the shot's results so far
        self._pads = list[int]()  # that count at each further MPAD
        plain = cache(self._plain)
        for entry in history.entries:
            if isinstance(entry, Operation):
                text, results = plain(entry)
                self._count += results
                yield text
            elif isinstance(entry, Detector):
                yield from self._detector(entry)
            elif isinstance(entry, TrueFault):
                yield from self.errors(entry)
            elif isinstance(entry, Misread):
                name, _, targets = plain(entry.operation)[0].partition(" ")
                self._count += 1
                yield f"{name}{self.misreading(entry.fault)} {targets}"
            elif isinstance(entry, Feedback):
                control = self._rec(entry.result)
                name, *qubits = plain(entry.operation)[0].split()
                yield " ".join([f"C{name}", *(f"{control} {qubit}" for qubit in qubits)])
            elif isinstance(entry, Include):
                yield from self._pauli_targets(entry)
            elif isinstance(entry, Remark) and self.is_for_people:
                yield f"# {entry.text}"
        for number, parity in self.observables.items():
            yield " ".join(
                [f"OBSERVABLE_INCLUDE({number})", *map(self._rec, sorted(parity.results))]
            )

    def _plain(self, operation: Operation) -> tuple[str, int]:
        results = len(operation.groups) if gives_results(operation.name) else 0
        return operation.stand_in().text(self.renumber), results

    def _rec(self, result: int) -> str:
        later_pads = len(self._pads) - bisect_right(self._pads, result)
        return f"rec[{result - self._count - later_pads}]"

    def _detector(self, detector: Detector) -> Iterator[str]:
        head = "DETECTOR"
        if self.is_for_people and detector.coordinates:
            head += f"({', '.join(f'{value:.15g}' for value in detector.coordinates)})"
        if reason := self.flipped.get(detector.number):
            self._pads.append(self._count)
            yield f"MPAD(1) 0  # no result of the shot: {reason}"
            head += " rec[-1]"
        results = self.detectors.get(detector.number, detector.results)
        yield " ".join([head, *map(self._rec, results)])

    def _pauli_targets(self, include: Include) -> Iterator[str]:
        if include.targets and not include.is_forgotten:
            targets = include.targets.text(self.renumber).partition(" ")[2]
            for number, parity in self.observables.items():
                if include.observable in parity.targets_of:
                    yield f"OBSERVABLE_INCLUDE({number}) {targets}"
