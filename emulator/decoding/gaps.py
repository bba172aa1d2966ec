"""Matching's confidence in a verdict, from matching again with the observable forced each way."""

import math

import numpy as np
import pymatching
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, read_bits
from emulator.common.graphs import components
from emulator.decoding.faults import NEARLY_CERTAIN, Fault, FaultModel, Symptom, closed_sets
from emulator.decoding.models import NoModelError

_DB_PER_WEIGHT = 10 / math.log(10)  # an edge's weight is the natural logarithm of its odds


class GapMatcher:
    """Gives the gaps of one observable of a model whose faults are split into edges.

    The observable becomes a further detector. That keeps the model a graph only if just edges to
    the boundary flip it. So it is first multiplied by detectors until it lies on the boundary.
    """

    def __init__(self, model: FaultModel, observable: int) -> None:
        self._count = count = model.dem.num_detectors
        faults = [
            (
                min(fault.chance, NEARLY_CERTAIN),
                [
                    (tuple(d + shift for d in s.detectors), observable in s.observables)
                    for s in fault.symptoms
                ],
            )
            for fault, shift in _every_fault(model)
        ]
        self._sides = _sides([each for _, edges in faults for each in edges], count)

        def moved(detectors: tuple[int, ...], flips: bool) -> Symptom:
            flips ^= sum(self._sides[each] for each in detectors) % 2 == 1
            return Symptom((*detectors, count) if flips else detectors, ())

        own = [
            Fault(p, "", tuple(s for e in edges if (s := moved(*e)).detectors))
            for p, edges in faults
        ]
        lines = [each.text() for each in own if each.symptoms]
        dem = stim.DetectorErrorModel("\n".join([*lines, f"detector D{count}"]))
        self._matching = pymatching.Matching.from_detector_error_model(dem)
        sets = closed_sets((s.detectors for each in own for s in each.symptoms), count + 1)
        self._is_certain = sets[count] >= 0  # the events then allow only one value

    def gaps_db(self, events: Packed, flips: NDArray[np.uint8]) -> NDArray[np.float64]:
        """Returns how much likelier each shot's predicted flip is than the other, or else 0."""
        if self._is_certain:
            return np.full(len(events), np.inf)
        bits = read_bits(events, 0, self._count)
        forced = flips ^ np.bitwise_xor.reduce(bits[:, self._sides], axis=1)
        own, other = (
            self._matching.decode_batch(np.column_stack([bits, each]), return_weights=True)[1]
            for each in (forced, forced ^ 1)
        )
        return np.asarray((other - own).clip(0) * _DB_PER_WEIGHT + 0.0)


def _every_fault(model: FaultModel) -> list[tuple[Fault, int]]:
    """Returns them with their shifts, even those that flip no detector and so lie nowhere."""
    unseen = (
        (fault, 0)
        for piece, passes in model.pieces
        for fault in piece.contents.faults
        if not any(each.detectors for each in fault.symptoms)
        for _ in range(passes)
    )
    seen = model.touching(0, model.dem.num_detectors)
    return [*((f, shift) for f, shift in seen if any(s.detectors for s in f.symptoms)), *unseen]


def _sides(edges: list[tuple[tuple[int, ...], bool]], count: int) -> NDArray[np.bool_]:
    """Marks detectors, so that an edge of two flips the observable if it has one marked end."""
    inner = {(pair, flips) for pair, flips in edges if len(pair) == 2}
    # Detector d is 2d if it is unmarked and 2d + 1 if it is marked, and each edge joins two cases.
    cases = ((2 * a + mark, 2 * b + (mark ^ flips)) for (a, b), flips in inner for mark in (0, 1))
    sets = components([*cases, *zip(range(2 * count))])
    unmarked, marked = np.array([sets[n] for n in range(2 * count)], int).reshape(-1, 2).T
    if (unmarked == marked).any():
        raise NoModelError(
            "matching cannot give a gap, as a closed loop of faults flips the observable, as in a "
            "toric code; drop decoder.min_gap_db, or give a stream that has gaps"
        )
    return np.asarray(unmarked > marked)
