"""Decodes with our blossom solver, and falls back to PyMatching.

PyMatching builds the graph from the detector error model. It also decodes very large graphs, those
with a negative weight, and the shots that our solver gives up. Both find the least weight, but may
break a tie differently. Which one takes a shot depends on the graph and the shot, not on the batch.
"""

import numpy as np
import pymatching
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits
from emulator.decoding.blossom.solver import (
    Graph,
    Matched,
    Solver,
    chunks,
    lists_of,
    load_kernels,
    set_bits,
)
from emulator.decoding.faults import NoModelError
from emulator.decoding.implied_weights import implied_weights

_EFFORT = 2000  # entries of rows for each event, past which PyMatching is the quicker
# A larger graph has few shots, which would not repay the time to read it out of PyMatching.
_MOST_DETECTORS = 50_000


class FastMatching(sinter.Decoder):  # type: ignore[misc]
    """Takes the place of sinter's `pymatching` or `pymatching-correlated`."""

    def __init__(self, is_correlated: bool = False) -> None:
        self._is_correlated = is_correlated
        self.is_plain_matching = not is_correlated  # then no component of a graph affects another
        load_kernels()

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "GraphMatcher":
        try:
            reference = pymatching.Matching.from_detector_error_model(
                dem, enable_correlations=self._is_correlated
            )
        except ValueError as error:
            if "greater than 0.5" not in str(error):
                raise
            raise NoModelError(
                "correlated matching takes no error of a probability above 0.5; lower that "
                "channel's, or use pymatching"
            ) from None
        correlations = dem if self._is_correlated else None
        return GraphMatcher(reference, dem.num_detectors, correlations)


class GraphMatcher(sinter.CompiledDecoder):  # type: ignore[misc]
    """Matches on the graph of `reference`.

    If `correlations` is a detector error model, it matches each shot twice. The first matching's
    edges lower the weights of those that share a fault with them.
    """

    def __init__(
        self,
        reference: pymatching.Matching,
        detectors: int,
        correlations: stim.DetectorErrorModel | None = None,
    ) -> None:
        self.reference, self._is_correlated = reference, correlations is not None
        self._first: Solver | None = None
        self._second: Solver | None = None
        if detectors > _MOST_DETECTORS:
            return
        self._graph = graph = _read_graph(reference, detectors)
        self._every, self._needed = np.ones(detectors, bool), graph.deciding_detectors()
        self._first = Solver(graph, _EFFORT) if graph.is_solvable else None
        if self._first and correlations is not None:
            self._second = Solver(graph, _EFFORT, implied_weights(correlations, graph))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        if not self._first:
            return self._reference_flips(events)
        flips = np.zeros((len(events), -(-self.reference.num_fault_ids // 8)), np.uint8)
        for rows in chunks(events):
            matched = self._match(events[rows], self._needed)
            self._first.flip(matched.edges, flips[rows])
            if len(matched.unsolved):
                flips[rows][matched.unsolved] = self._reference_flips(
                    events[rows][matched.unsolved]
                )
        return flips

    def weights(
        self, events: Packed, by_reference: bool = False, is_far: bool = False
    ) -> NDArray[np.float64]:
        """Returns the weight of each shot's matching.

        Set `is_far` if the paths cross the graph, as those of a gap do. It changes only the speed.
        """
        weights, is_left = np.zeros(len(events)), np.ones(len(events), bool)
        for rows in chunks(events) if self._first and not by_reference else ():
            if self._first and is_far and not self._second:
                matched = self._first.weigh_far(set_bits(events[rows], self._every))
            else:
                matched = self._match(events[rows], self._every)
            weights[rows], is_left[rows] = matched.weights, False
            is_left[rows][matched.unsolved] = True
        if is_left.any():
            _, weights[is_left] = self.reference.decode_batch(
                events[is_left],
                bit_packed_shots=True,
                return_weights=True,
                enable_correlations=self._is_correlated,
            )
        return weights

    def edges(self, events: NDArray[np.uint8], by_reference: bool = False) -> list[list[int]]:
        """Returns the detectors of each edge of the matching that decodes one unpacked shot."""
        if self._first and not by_reference:
            packed = pack_bits(events[None])
            needed, rest = (self._match(packed, wanted) for wanted in (self._needed, ~self._needed))
            if not len(needed.unsolved):
                chosen = [
                    matched.edges.items[: matched.edges.starts[1]] for matched in (needed, rest)
                ]
                pairs = self._graph.ends.T[np.concatenate(chosen)].tolist()
                if len(rest.unsolved):
                    theirs = self.edges(events, by_reference=True)
                    pairs += [pair for pair in theirs if not self._needed[pair[0]]]
                return [[node for node in pair if node < len(events)] for pair in pairs]
        found = self.reference.decode_to_edges_array(
            events, enable_correlations=self._is_correlated
        )
        return [[node for node in pair if node >= 0] for pair in found.tolist()]

    def _match(self, events: Packed, wanted: NDArray[np.bool_]) -> Matched:
        assert self._first
        if not self._second:
            return self._first.match(set_bits(events, wanted))
        first = self._first.match(set_bits(events, self._every))
        second = self._second.match(set_bits(events, wanted), first.edges)
        return second._replace(unsolved=np.union1d(first.unsolved, second.unsolved))

    def _reference_flips(self, events: Packed) -> Packed:
        flips: Packed = self.reference.decode_batch(
            events,
            bit_packed_shots=True,
            bit_packed_predictions=True,
            enable_correlations=self._is_correlated,
        )
        return flips


def _read_graph(matching: pymatching.Matching, detectors: int) -> Graph:
    edges = matching.edges()
    firsts = [first for first, _, _ in edges]
    others = [detectors if other is None else other for _, other, _ in edges]
    return Graph(
        detectors,
        np.array([firsts, others], np.int64),
        np.array([edge["weight"] for _, _, edge in edges], float),
        lists_of([edge["fault_ids"] for _, _, edge in edges]),
    )
