"""Works out the parities of a shot's Stim circuit, so that Stim's sampler gives the shot's flips.

Stim compares a parity with its value in the circuit as written. The rack compares it with its value
in a noiseless run, in which feedback may have played other gates.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from emulator.explaining.determinism import make_deterministic
from emulator.explaining.history import TrueFault
from emulator.explaining.stim_writing import ShotParity, StimWriting
from emulator.explaining.traced import TracedShot


class StimParities:
    """Works out one shot's detectors and observables, and what flips them beside the faults.

    Attributes:
        observables: Each observable's parity.
        detectors: The results of each detector that has added ones, by its number.
        extended_observables: The observables that have added results.
        random_observables: The observables that stay random. `random_detectors` is alike.
        flipped_detectors: The detectors that a link or feedback has flipped.
        flipped_observables: The observables that feedback has flipped.
        uncompared: The unscored observables with Pauli targets, whose flips no result shows.
        unlike: The names of the parities to which Stim gives other values than the shot had.
    """

    def __init__(self, shot: TracedShot) -> None:
        self._shot, scored = shot, shot.analysis.values
        self.observables = {
            k: ShotParity(results, frozenset([k] if self._keeps_targets(k) else []))
            for k, results in enumerate(shot.observable_results)
        }
        fixed = make_deterministic(shot, self.observables)
        self.extended_observables = [k for k in fixed.added if k in scored]
        self.random_observables = [
            k
            for k in self.observables
            if k not in fixed.observables or (k in fixed.added and k not in scored)
        ]
        self.observables |= {k: fixed.observables[k] for k in self.extended_observables}
        self.detectors, self.random_detectors = fixed.detectors, fixed.random_detectors
        self.flipped_detectors, self.flipped_observables = list[int](), list[int]()
        self.uncompared, self.unlike = list[int](), list[str]()
        self._compare()

    def _keeps_targets(self, k: int) -> bool:
        analysis = self._shot.analysis
        return k in analysis.pauli_offsets or k not in analysis.values

    def _compare(self) -> None:
        shot, compact = self._shot, self._shot.compact.__getitem__
        writing = StimWriting(self.observables, compact, certain_errors(compact), certainly)
        writing.detectors = self.detectors
        circuit = writing.circuit(shot.history)
        noiseless = circuit.reference_sample().tolist()
        self._result_flips = [a ^ b for a, b in zip(noiseless, shot.results.tolist(), strict=False)]
        events, flips = circuit.compile_detector_sampler().sample(1, separate_observables=True)
        self._compare_detectors(events[0])
        if shot.failure is None:
            self._compare_observables(flips[0])

    def _flip_of(self, results: Iterable[int]) -> int:
        """Returns whether the shot's parity differs from that of Stim's noiseless sample."""
        return int(sum(self._result_flips[result] for result in results) % 2)

    def _compare_detectors(self, sampled: NDArray[np.bool_]) -> None:
        shot = self._shot
        for detector, event in zip(shot.history.detectors, shot.events.tolist(), strict=False):
            number = detector.number
            if number in self.random_detectors or number >= len(sampled):
                continue
            flip = self._flip_of(self.detectors.get(number, detector.results))
            if flip != event:
                self.flipped_detectors.append(number)
            if flip != sampled[number]:
                self.unlike.append(f"D{number}")

    def _compare_observables(self, sampled: NDArray[np.bool_]) -> None:
        shot = self._shot
        kept = (include for include in shot.history.includes if not include.is_forgotten)
        with_targets = {include.observable for include in kept if include.targets}
        for k, parity in self.observables.items():
            if k in self.random_observables:
                continue
            recorded = shot.parity(shot.observable_results[k]) ^ shot.source.references[k]
            recorded ^= shot.pauli_flips[k]
            if not parity.targets_of & with_targets:
                flip = self._flip_of(parity.results)
            elif k not in shot.analysis.values:
                self.uncompared.append(k)
                continue
            else:  # no result shows a flip of Pauli targets
                flip = sampled[k] if shot.source.played.circuit.has_decisions else recorded
            if flip != recorded:
                self.flipped_observables.append(k)
            if flip != sampled[k]:
                self.unlike.append(f"L{k}")


def certainly(_: TrueFault) -> str:
    """Returns the probability of a misread result, as Stim writes it."""
    return "(1)"


def certain_errors(renumber: Callable[[int], int]) -> Callable[[TrueFault], Iterator[str]]:
    """Returns a function that writes a fault's Pauli errors with probability 1."""
    return lambda fault: (f"{t.pauli}_ERROR(1) {renumber(t.qubit)}" for t in fault.paulis)
