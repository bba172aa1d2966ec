"""Makes a shot's parities deterministic in the circuit that it played.

That circuit has no conditions left. A parity that only feedback made certain is then random,
exactly as the results are that decided the feedback. With them added, it is certain again.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import stim

from emulator.explaining.history import ShotHistory
from emulator.explaining.stim_writing import ShotParity, StimWriting

_SPARE_SHOTS = 64  # a random parity passes for a certain one with a probability of 2 ** -64


class Completions(NamedTuple):
    """For each parity that is random as played, the results to add, or None if none will do."""

    detectors: dict[int, frozenset[int] | None]
    observables: dict[int, frozenset[int] | None]


def complete(
    history: ShotHistory,
    observables: Mapping[int, ShotParity],
    deciding: Sequence[frozenset[int]],
    renumber: Callable[[int], int],
) -> Completions:
    """`deciding` has the results of each named bit and each verdict that the shot read."""
    listed = [*observables.values(), *map(ShotParity, deciding)]
    circuit = stim.Circuit("\n".join(StimWriting(dict(enumerate(listed)), renumber).lines(history)))
    detectors, parities = _random_flips(circuit, _SPARE_SHOTS)
    coins = [place for place in parities if place >= len(observables)]
    if coins and (detectors or len(coins) < len(parities)):
        detectors, parities = _random_flips(circuit, _SPARE_SHOTS + len(coins))
    basis: dict[int, tuple[int, frozenset[int]]] = {}  # by its highest bit

    def reduced(flips: int, results: frozenset[int]) -> tuple[int, frozenset[int]]:
        while known := basis.get(flips.bit_length()):
            flips, results = flips ^ known[0], results ^ known[1]
        return flips, results

    def completion(flips: int) -> frozenset[int] | None:
        left, results = reduced(flips, frozenset())
        return None if left else results

    for place in coins:
        flips, results = reduced(parities[place], listed[place].results)
        if flips:
            basis[flips.bit_length()] = flips, results
    return Completions(
        {number: completion(flips) for number, flips in detectors.items()},
        {k: completion(parities[n]) for n, k in enumerate(observables) if n in parities},
    )


def _random_flips(circuit: stim.Circuit, shots: int) -> list[dict[int, int]]:
    """Returns the flips in so many noiseless shots of each detector and observable that has any."""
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
