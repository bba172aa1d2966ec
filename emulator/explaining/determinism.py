"""Makes a shot's parities deterministic in the circuit that it played.

That circuit has no conditions left. A parity that only feedback made certain is then random,
exactly as the results are that decided the feedback. With them added, it is certain again.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import xor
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
    sources: dict[int, frozenset[int]]  # by observable, the places in `deciding` that it takes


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
    basis: dict[
        int, tuple[int, frozenset[int]]
    ] = {}  # by its highest bit, with places in `deciding`

    def reduced(flips: int, places: frozenset[int]) -> tuple[int, frozenset[int]]:
        while known := basis.get(flips.bit_length()):
            flips, places = flips ^ known[0], places ^ known[1]
        return flips, places

    def completion(flips: int, own: frozenset[int] | None = None) -> frozenset[int] | None:
        """A parity's `own` results would make it certain by leaving nothing of it."""
        left, places = reduced(flips, frozenset())
        results = reduce(xor, (deciding[place] for place in places), frozenset[int]())
        return None if left or results == own else results

    for place in coins:
        flips, places = reduced(parities[place], frozenset([place - len(observables)]))
        if flips:
            basis[flips.bit_length()] = flips, places
    random = {k: parities[place] for place, k in enumerate(observables) if place in parities}
    return Completions(
        {number: completion(flips) for number, flips in detectors.items()},
        {k: completion(flips, observables[k].results) for k, flips in random.items()},
        {k: reduced(flips, frozenset())[1] for k, flips in random.items()},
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
