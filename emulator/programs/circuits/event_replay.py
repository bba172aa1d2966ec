"""Replays detection events, as measurements that give exactly those events and observable flips.

The rack only takes measurements. Detectors and observables are parities of them, so a record that
fits is the solution of a linear system. The links and any decoder then work as usual.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import pack_bits
from emulator.common.errors import InputError
from emulator.common.parity_equations import ParityEquations
from emulator.programs.circuits.expected import Expected
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.recorded_events import EventFiles, RecordedEvents
from protocol.batches.batch import Batch

_BITS_AT_ONCE = 1 << 26


class EventRecording(NamedTuple):
    """Holds recorded events, and the length of wait with which they fit the circuit."""

    recorded: RecordedEvents
    waits_once: bool  # they have one pass of each wait, and the rack would play more

    @classmethod
    def read(cls, files: EventFiles, played: PlayedCircuit) -> "EventRecording":
        _check_one_path(played)
        pairs = zip(played.sections.all, played.timeline.courses, strict=True)
        usual = sum(section.detectors * course.passes for section, course in pairs)
        fewest, observables = played.circuit.root.detectors, played.circuit.observables
        try:
            return cls(RecordedEvents.read(files, fewest, observables), fewest != usual)
        except InputError:
            if fewest == usual:
                raise
        return cls(RecordedEvents.read(files, usual, observables), False)


def _check_one_path(played: PlayedCircuit) -> None:
    circuit = played.circuit
    lines = [
        statement.line
        for statement in circuit.statements
        if statement.formula or statement.discards or statement.into
    ]
    if played.sections.branching_line is not None:
        lines.append(played.sections.branching_line)
    if lines:
        circuit.refuse(
            min(lines),
            "detection events do not show named bits, or what a condition decided; give the "
            "measurements, with --replay",
        )


class _Parity(NamedTuple):
    """Holds a detector or an observable: its places in the record, and their sum without noise."""

    results: list[int]
    noiseless: int


class EventReplay:
    """Replays recorded events. `references` has each observable's value that counts as no flip."""

    def __init__(
        self,
        recorded: RecordedEvents,
        played: PlayedCircuit,
        expected: list[list[Expected]],
        references: list[int],
    ) -> None:
        self._recorded, self.shots = recorded, len(recorded.events)
        detectors, observables, self._results = _parities(played, expected, references)
        self._detectors, self._observables = len(detectors), len(observables)
        parities = detectors if recorded.flips is None else detectors + observables
        self._noiseless = np.array([parity.noiseless for parity in parities], np.uint8)
        self._equations = ParityEquations([parity.results for parity in parities], self._results)
        if self._equations.dependent:
            self._check_dependent_parities(played.circuit.name)

    def _sums(self, shots: slice) -> NDArray[np.uint8]:
        return self._recorded.bits(shots, self._detectors, self._observables) ^ self._noiseless

    def _check_dependent_parities(self, circuit: str) -> None:
        step = _BITS_AT_ONCE // len(self._noiseless) + 1
        for first in range(0, self.shots, step):
            if found := self._equations.contradiction(self._sums(slice(first, first + step))):
                row, number = found
                name = f"D{number}" if number < self._detectors else f"L{number - self._detectors}"
                raise InputError(
                    f"--replay-detections, shot {first + row:,}: in {circuit}, {name} is fixed by "
                    "other detectors, and has the other value here, so no measurements give this "
                    "shot; check that the files belong to this circuit"
                )

    def rows(self, batch: Batch) -> bytes:
        sums = self._sums(slice(batch.first, batch.first + batch.count))
        counts = np.full(len(sums), self._results, "<u4").view(np.uint8).reshape(-1, 4)
        return np.hstack([counts, pack_bits(self._equations.solve(sums))]).tobytes()

    def digest(self) -> str:
        arrays = (np.ascontiguousarray(array) for array in self._recorded if array is not None)
        return "events" + "".join(hashlib.sha256(array.data).hexdigest() for array in arrays)


def _parities(
    played: PlayedCircuit, expected: list[list[Expected]], references: list[int]
) -> tuple[list[_Parity], list[_Parity], int]:
    """Returns a shot's detectors in the file's order, its observables, and its count of results."""
    detectors, results = list[_Parity](), 0
    observables = [_Parity([], reference) for reference in references]
    sections = zip(played.sections.all, played.timeline.courses, expected, strict=True)
    for section, course, by_pass in sections:
        for number in range(course.passes):
            for observable, offsets in section.observable_results().items():
                observables[observable].results.extend(results + offset for offset in offsets)
            places = list[list[int]]()
            for layer in section.layers:
                places += ([results + n for n in detector.offsets] for detector in layer.detectors)
                results += layer.results
            noiseless = by_pass[min(number, len(by_pass) - 1)].always.tolist()
            order = range(len(places)) if section.declared is None else section.declared.argsort()
            detectors += (_Parity(places[sent], noiseless[sent]) for sent in order)
    return detectors, observables, results
