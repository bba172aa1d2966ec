"""Matching that reweights each shot by its heralds, on one graph for all shots.

PyMatching cannot change a weight for one shot. But if a shot's events are changed as though an edge
had flipped, that edge's weight counts negatively. So each edge that a herald bears on is cut into a
chain of segments. To make it lighter in some shot, its first segments are taken as flipped.
"""

from collections import defaultdict
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pymatching
import sinter
import stim
from numpy.typing import NDArray
from scipy.sparse import coo_array

from emulator.common.bits import Packed, pack_bits, read_bits
from emulator.decoding.faults import FaultModel
from emulator.decoding.pieces import NEARLY_CERTAIN
from emulator.decoding.plan import HERALD_TAG, LEAKAGE_TAG

_Edge: TypeAlias = tuple[int, ...]  # its one or two detectors

# The chances to which heralds can raise an edge. It gets the nearest, by ratio.
_LEVELS = np.array([0.125, 0.5])
_THRESHOLDS = np.sqrt(_LEVELS * np.append(_LEVELS[0] / 4, _LEVELS[:-1]))
_MISSED = 1e-3  # the share of heralded faults that are taken to come with no herald
_BITS_AT_ONCE = 1 << 24


class HeraldedMatching(sinter.Decoder):  # type: ignore[misc]
    """It takes a model whose heralds are tagged detectors, and ignores their own events."""

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "_HeraldedGraph":
        return _HeraldedGraph(dem)


class _Faults:
    """A model's faults, summed by edge and by herald."""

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


class _HeraldedGraph(sinter.CompiledDecoder):  # type: ignore[misc]
    """Its nodes are the model's detectors, and then the joints of the chains."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        faults, self._detectors = _Faults(dem), dem.num_detectors
        self._observables, self._nodes = dem.num_observables, dem.num_detectors
        self._matching = pymatching.Matching()
        chained = {edge: n for n, edge in enumerate(dict.fromkeys(e for _, e in faults.joint))}
        # By chain and level: the node at which the flipped segments end.
        self._ends = np.zeros((len(chained), 1 + len(_LEVELS)), np.int64)
        for edge, chance in faults.unheralded.items():
            if chance and edge in chained:
                self._ends[chained[edge]] = self._add_chain(edge, chance, faults.observables(edge))
            elif chance:
                self._add_segment(edge, _weight(chance), faults.observables(edge))
        given = [min(p / faults.firing[h], 0.5) if p else 0 for (h, _), p in faults.joint.items()]
        cells = np.array([(h, chained[edge]) for h, edge in faults.joint], int).reshape(-1, 2).T
        self._given = coo_array((given, cells), (self._detectors, len(chained))).tocsr()
        self._is_read = np.zeros(self._detectors, np.uint8)
        self._is_read[[d for edge, p in faults.unheralded.items() if p for d in edge]] = 1
        is_impossible = 1 - self._is_read
        is_impossible[[*faults.heralds]] = 0
        self._impossible = pack_bits(is_impossible[None])

    def _add_segment(self, nodes: _Edge, weight: float, observables: tuple[int, ...] = ()) -> None:
        add = self._matching.add_edge if len(nodes) == 2 else self._matching.add_boundary_edge
        add(*nodes, weight=weight, fault_ids=set(observables))

    def _add_chain(self, edge: _Edge, chance: float, observables: tuple[int, ...]) -> list[int]:
        """Returns its first node, and the joint for each level. A flip saves a segment twice."""
        weights = [_weight(chance), *(_weight(max(each, chance)) for each in _LEVELS)]
        nodes = [edge[0]]
        for heavier, lighter in pairwise(weights):
            nodes.append(self._nodes if lighter < heavier else nodes[-1])
            if lighter < heavier:
                self._add_segment((nodes[-2], nodes[-1]), (heavier - lighter) / 2)
                self._nodes += 1
        self._add_segment((nodes[-1], *edge[1:]), (weights[0] + weights[-1]) / 2, observables)
        return nodes

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        packed = bit_packed_detection_event_data
        if (packed & self._impossible).any():
            raise ValueError("a detector has fired that no fault of the error model flips")
        flips = np.zeros((len(packed), self._observables), np.uint8)
        size = _BITS_AT_ONCE // (self._nodes + 1) + 1
        for start in range(0, len(packed) * bool(self._matching.num_edges), size):
            events = self._with_chains(read_bits(packed[start : start + size], 0, self._detectors))
            own = self._matching.decode_batch(pack_bits(events), bit_packed_shots=True)
            flips[start : start + size, : own.shape[1]] = own
        return pack_bits(flips)

    def _with_chains(self, events: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Returns the events of the graph's nodes, with each shot's lighter segments flipped."""
        nodes = np.zeros((len(events), self._nodes), np.uint8)
        nodes[:, : self._detectors] = events & self._is_read
        shots, chains = (raised := (coo_array(events).tocsr() @ self._given).tocoo()).coords
        levels = _THRESHOLDS.searchsorted(raised.data)
        for ends in (self._ends[chains, 0], self._ends[chains, levels]):
            np.bitwise_xor.at(nodes, (shots, ends), np.uint8(1))
        return nodes[:, : self._matching.num_detectors]


def _weight(chance: float) -> float:
    return float(np.log((1 - chance) / chance))
