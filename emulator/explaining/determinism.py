"""Makes a shot's detectors and observables deterministic in the circuit that it played.

That circuit has no conditions left. A parity that only feedback made deterministic is then random,
exactly as the results are that decided the feedback. Adding those results fixes it again.
"""

from collections.abc import Mapping
from functools import reduce
from operator import xor
from typing import NamedTuple

import numpy as np
import stim

from emulator.decoding.tasks.slice_faults import ones_of
from emulator.explaining.elimination import XorBasis
from emulator.explaining.stim_writing import ShotParity, StimWriting
from emulator.explaining.traced import ConditionInput, TracedShot

_SPARE_SHOTS = 64  # a random parity passes for a deterministic one with probability 2 ** -64


class DeterministicParities(NamedTuple):
    """Holds a shot's parities, with the results added that make them deterministic.

    Attributes:
        observables: Each observable that is deterministic, at least with added results.
        added: For each observable that needed any, the verdicts and bits whose results it got.
        detectors: All results of each detector that needed added ones, by the detector's number.
        random_detectors: The numbers of the detectors that stay random.
    """

    observables: dict[int, ShotParity]
    added: dict[int, list[ConditionInput]]
    detectors: dict[int, tuple[int, ...]]
    random_detectors: set[int]


def make_deterministic(
    shot: TracedShot, observables: Mapping[int, ShotParity]
) -> DeterministicParities:
    inputs, count = shot.condition_inputs, len(observables)
    listed = [*observables.values(), *(ShotParity(given.results) for given in inputs)]
    circuit = StimWriting(dict(enumerate(listed)), shot.compact.__getitem__).circuit(shot.history)
    detector_flips, flips = _random_flips(circuit, _SPARE_SHOTS)
    random_inputs = [index - count for index in flips if index >= count]
    if random_inputs and (detector_flips or len(random_inputs) < len(flips)):
        detector_flips, flips = _random_flips(circuit, _SPARE_SHOTS + len(random_inputs))
    basis = XorBasis()
    for index in random_inputs:
        basis.add(flips[count + index], index)

    def inputs_alike(vector: int) -> tuple[list[ConditionInput], frozenset[int]]:
        """Returns inputs whose sum is random in the same way, if any, and that sum's results."""
        rest, mask = basis.reduce(vector)
        alike = [] if rest else [inputs[index] for index in ones_of(mask)]
        return alike, reduce(xor, (given.results for given in alike), frozenset[int]())

    found = DeterministicParities({}, {}, {}, set())
    for index, (k, parity) in enumerate(observables.items()):
        if index not in flips:
            found.observables[k] = parity
            continue
        alike, results = inputs_alike(flips[index])
        if alike and results != parity.results:  # a random verdict cannot be added to itself
            found.observables[k], found.added[k] = parity ^ ShotParity(results), alike
    for detector in shot.history.detectors:
        if detector.number in detector_flips:
            alike, results = inputs_alike(detector_flips[detector.number])
            if alike:
                found.detectors[detector.number] = (*detector.results, *sorted(results))
            else:
                found.random_detectors.add(detector.number)
    return found


def _random_flips(circuit: stim.Circuit, shots: int) -> list[dict[int, int]]:
    """Samples noiseless shots. Returns the flips of each random detector, and of each observable.

    The flips of one parity are an integer with a bit for each shot.
    """
    simulator = stim.FlipSimulator(batch_size=shots, num_qubits=circuit.num_qubits, seed=0)
    simulator.do(circuit)
    tables = (
        simulator.get_detector_flips(bit_packed=True),
        simulator.get_observable_flips(bit_packed=True),
    )
    return [
        {n: int.from_bytes(rows[n].tobytes()) for n in np.flatnonzero(rows.any(axis=1)).tolist()}
        for rows in tables
    ]
