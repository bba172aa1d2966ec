"""Finds the gap of one observable in a range of detectors, by forcing it each way in turn."""

import math
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymatching
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from emulator.common.bits import Packed, pack_bits
from emulator.common.graphs import deciding_nodes, numbered_components
from emulator.decoding.faults import FaultModel, NoModelError
from emulator.decoding.pieces import Piece, either

if TYPE_CHECKING:
    from emulator.decoding.matching import GraphMatcher

_DB_PER_WEIGHT = 10 / math.log(10)  # an edge's weight is the natural logarithm of its odds


class _Edges(NamedTuple):
    """Holds the edges of a matching graph. The arrays have an entry for each."""

    lows: NDArray[np.int64]
    highs: NDArray[np.int64]  # equal to `lows` for an edge to the boundary
    flips: NDArray[np.bool_]  # whether the edge flips the observable
    probabilities: NDArray[np.float64]


class _PieceGraph(NamedTuple):
    """Holds one piece of an error model, as it bears on one observable."""

    edges: _Edges
    undetected: float  # the probability that the observable flips with no detection event


_GRAPHS = WeakKeyDictionary[Piece, dict[int, _PieceGraph]]()  # by observable


class GapMatcher:
    """Matches on the edges that lie wholly among the detectors from `start` up to `end`.

    The observable becomes a further node. That keeps the model a graph only if just edges to the
    boundary flip it. So it is first multiplied by detectors until it lies on the boundary.

    Attributes:
        is_certain: Whether those detectors' events allow only one value of the observable.
    """

    def __init__(self, model: FaultModel, observable: int, start: int, end: int) -> None:
        count = end - start
        edges = _edges_within(model, observable, start, end)
        sides = _sides(edges, count)
        node, boundary = count, count + 1  # the first stands for the observable
        outer_ends = np.where(edges.flips ^ sides[edges.lows], node, boundary)
        ends = np.stack([edges.lows, np.where(edges.lows == edges.highs, outer_ends, edges.highs)])
        is_to_boundary = ends[1] == boundary
        components = numbered_components(count + 1, ends[:, ~is_to_boundary])
        # Events that no path joins to the observable weigh the same for both of its values.
        is_read = components[:count] == components[node]
        is_kept = is_read[edges.lows]
        self._node, self._sides, self._read = node, pack_bits(sides[None]), pack_bits(is_read[None])
        self.is_certain = not (is_kept & is_to_boundary).any()
        self._matching = _matching(ends[:, is_kept], edges.probabilities[is_kept], boundary)

    @cached_property
    def _matcher(self) -> "GraphMatcher":
        # Imported here, so that the host, which only checks a model, does not wait for numba.
        from emulator.decoding.matching import GraphMatcher

        return GraphMatcher(self._matching, self._node + 1)

    def gaps_db(
        self, events: Packed, flips: NDArray[np.uint8], by_reference: bool = False
    ) -> NDArray[np.float64]:
        """Returns how much likelier each shot's predicted flip is than the other, or else 0.

        With `by_reference`, PyMatching itself does the matching.
        """
        nodes = np.zeros((len(events), self._node // 8 + 1), np.uint8)
        nodes[:, : events.shape[1]] = events & self._read
        forced = flips ^ np.bitwise_count(np.bitwise_xor.reduce(events & self._sides, axis=1)) & 1
        nodes[:, -1] |= forced << self._node % 8
        predicted = self._matcher.weights(nodes, by_reference)
        nodes[:, -1] ^= 1 << self._node % 8
        other = self._matcher.weights(nodes, by_reference, is_far=True)
        return np.asarray((other - predicted).clip(0) * _DB_PER_WEIGHT + 0.0)


def undetected_probability(model: FaultModel, observable: int) -> float:
    """Returns the probability that the observable is flipped by faults which flip no detector."""
    probability = 0.0
    for piece, passes in model.pieces:
        if each_pass := _graph_of(piece, observable).undetected:
            probability = either(probability, (1 - (1 - 2 * each_pass) ** passes) / 2)
    return probability


def undetected_gaps_db(probabilities: NDArray[np.float64]) -> NDArray[np.float64]:
    """Returns the largest gaps that undetected flips of those probabilities allow."""
    capped = np.minimum(probabilities, 0.5)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log((1 - capped) / capped) * _DB_PER_WEIGHT)


def deciding_detectors(model: FaultModel, detectors: int) -> Packed:
    """Returns a row that marks the detectors whose events can change what matching predicts."""
    lows, highs, flips, _ = _edges_within(model, 0, 0, detectors)
    for observable in range(1, model.observables):
        flips |= _edges_within(model, observable, 0, detectors).flips
    ends = np.stack([lows, np.where(lows == highs, detectors, highs)])
    return pack_bits(deciding_nodes(detectors, ends, flips)[None])


def has_flipping_edge(model: FaultModel, observable: int) -> bool:
    """Returns whether any edge of the model flips the observable."""
    return any(_graph_of(piece, observable).edges.flips.any() for piece, _ in model.pieces)


def _graph_of(piece: Piece, observable: int) -> _PieceGraph:
    graphs = _GRAPHS.setdefault(piece, {})
    if observable not in graphs:
        symptoms, lows, highs, probabilities, unseen = piece.edges
        flips = np.array([observable in symptom.observables for symptom in symptoms], bool)
        flipping = (unseen[symptom] for symptom in unseen if observable in symptom.observables)
        edges = _Edges(lows, highs, flips, probabilities)
        graphs[observable] = _PieceGraph(edges, reduce(either, flipping, 0.0))
    return graphs[observable]


def _edges_within(model: FaultModel, observable: int, start: int, end: int) -> _Edges:
    """Returns the edges among those detectors, which it counts from `start`."""
    found = [_Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, bool), np.empty(0))]
    for piece, shift in model.near(start, end):
        lows, highs, flips, probabilities = _graph_of(piece, observable).edges
        inside = (lows + shift >= 0) & (highs + shift < end - start)
        found.append(
            _Edges(
                lows[inside] + shift, highs[inside] + shift, flips[inside], probabilities[inside]
            )
        )
    return _Edges._make(map(np.concatenate, zip(*found, strict=True)))


def _sides(edges: _Edges, count: int) -> NDArray[np.bool_]:
    """Marks detectors, so that an edge of two flips the observable if it has one marked end."""
    is_inner = edges.lows != edges.highs
    # Detector d is 2d if it is unmarked and 2d + 1 if it is marked, and each edge joins two cases.
    cases = np.stack([2 * edges.lows, 2 * edges.highs + edges.flips])[:, is_inner]
    components = numbered_components(2 * count, np.hstack([cases, cases ^ 1]))
    unmarked, marked = components.reshape(-1, 2).T
    if (unmarked == marked).any():
        raise NoModelError(
            "matching cannot give a gap, as a closed loop of faults flips the observable, as in a "
            "toric code; drop decoder.min_gap_db and --strong-decoder, or give a stream with gaps"
        )
    return np.asarray(unmarked > marked)


def _matching(
    ends: NDArray[np.int64], probabilities: NDArray[np.float64], boundary: int
) -> pymatching.Matching:
    """Builds a matcher on the nodes below `boundary`. `ends` has a column for each edge."""
    count = len(probabilities)
    cells = ends.ravel(), np.tile(np.arange(count), 2)
    checks = csc_matrix((np.ones(2 * count, np.uint8), cells), (boundary + 1, count))
    return pymatching.Matching.from_check_matrix(
        checks[:boundary],
        weights=np.log((1 - probabilities) / probabilities),
        faults_matrix=csc_matrix((1, count), dtype=np.uint8),
        merge_strategy="independent",
        use_virtual_boundary_node=True,
    )
