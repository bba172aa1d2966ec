"""Matches with weights that each herald which fires in a shot lowers on some edges."""

from collections import defaultdict
from typing import TypeAlias

import numpy as np
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed
from emulator.decoding.blossom.solver import (
    ANY_EFFORT,
    Graph,
    LighterEdges,
    Solver,
    chunks,
    lists_of,
    set_bits,
)
from emulator.decoding.faults import FaultModel
from emulator.decoding.pieces import NEARLY_CERTAIN
from emulator.decoding.plan import HERALD_TAG, LEAKAGE_TAG

_Edge: TypeAlias = tuple[int, ...]  # its one or two detectors

_MISSED = 1e-3  # the share of heralded faults that are taken to come with no herald


class _Faults:
    """Sums a model's faults by edge and by herald."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        model = FaultModel(dem)
        tags = model.detector_tags(0, dem.num_detectors)
        self.heralds = heralds = {number for number, tag in tags.items() if tag == HERALD_TAG}
        # By edge: the probability of its faults, for each set of observables that they flip.
        self._by_observables = defaultdict[_Edge, dict[tuple[int, ...], float]](dict)
        self.unheralded = defaultdict[_Edge, float](float)
        self.joint = defaultdict[tuple[int, _Edge], float](float)  # of a herald and an edge
        self.firing = defaultdict[int, float](float)  # of each herald
        for fault, shift in model.touching(0, dem.num_detectors):
            symptoms = [([d + shift for d in s.detectors], s.observables) for s in fault.symptoms]
            fired = [d for detectors, _ in symptoms for d in detectors if d in heralds]
            # The faults of a leak come on top of the one that fires its herald.
            for herald in fired if fault.tag != LEAKAGE_TAG else ():
                self.firing[herald] += fault.chance
            for detectors, observables in symptoms:
                if edge := tuple(sorted(set(detectors) - heralds)):
                    self._add(edge, observables, fault.chance, fired)

    def observables(self, edge: _Edge) -> tuple[int, ...]:
        """Returns the observables that the edge most probably flips."""
        probabilities = self._by_observables[edge]
        return max(probabilities, key=probabilities.__getitem__)

    def _add(
        self, edge: _Edge, observables: tuple[int, ...], chance: float, fired: list[int]
    ) -> None:
        probabilities = self._by_observables[edge]
        probabilities[observables] = probabilities.get(observables, 0) + chance
        for herald in fired:
            self.joint[herald, edge] += chance
        alone, known = chance * (_MISSED if fired else 1), self.unheralded[edge]
        self.unheralded[edge] = min(known + alone * (1 - 2 * known), NEARLY_CERTAIN)


class HeraldedGraph(sinter.CompiledDecoder):  # type: ignore[misc]
    """Gives each edge the highest of its probabilities given each herald that has fired.

    An edge that more probably flips than not is taken as flipped in every shot, and may be undone.
    """

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        faults, detectors = _Faults(dem), dem.num_detectors
        edges = [edge for edge, probability in faults.unheralded.items() if probability]
        weights = _weights([faults.unheralded[edge] for edge in edges])
        ends = np.array([(*edge, detectors)[:2] for edge in edges], np.int64).reshape(-1, 2).T
        observables = lists_of([faults.observables(edge) for edge in edges])
        usual = {edge: number for number, edge in enumerate(edges) if weights[number] >= 0}
        joint = {key: both for key, both in faults.joint.items() if both and key[1] in usual}
        lighter = LighterEdges(
            detectors,
            np.array([herald for herald, _ in joint], np.int64),
            np.array([usual[edge] for _, edge in joint], np.int64),
            _weights([min(both / faults.firing[key[0]], 0.5) for key, both in joint.items()]),
        )
        graph = Graph(detectors, ends, abs(weights), observables)
        self._solver = Solver(graph, ANY_EFFORT, lighter)
        self._is_herald = np.isin(np.arange(detectors), [*faults.heralds])
        self._is_read = graph.deciding_detectors() & ~self._is_herald
        flipped = np.flatnonzero(weights < 0)
        counts = np.bincount(ends[:, flipped].ravel(), minlength=detectors + 1)[:detectors]
        self._usual_events = np.packbits(counts % 2, bitorder="little")
        self._usual_flips = np.zeros((1, -(-dem.num_observables // 8)), np.uint8)
        self._solver.flip(lists_of([flipped.tolist()]), self._usual_flips)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        if self._usual_events.any():
            events = events ^ self._usual_events
        flips = self._usual_flips.repeat(len(events), axis=0)
        for rows in chunks(events):
            heralds = set_bits(events[rows], self._is_herald)
            matched = self._solver.match(set_bits(events[rows], self._is_read), heralds)
            if len(matched.unsolved):
                raise ValueError("a shot has detection events that the error model cannot explain")
            self._solver.flip(matched.edges, flips[rows])
        return flips


def _weights(probabilities: list[float]) -> NDArray[np.float64]:
    array = np.array(probabilities, float)
    return np.asarray(np.log((1 - array) / array))
