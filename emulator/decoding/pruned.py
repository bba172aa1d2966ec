"""PyMatching, spared the detection events that cannot change its answer, and the plain shots.

Matching treats each connected part of its graph by itself. A part that has a boundary can explain
any events, and if none of its edges flips an observable, it does not matter how. In a memory
experiment that is half of the graph.
"""

import numpy as np
import pymatching
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits
from emulator.common.graphs import numbered_components
from emulator.decoding.first_pass import UNSETTLED, FirstPass, Graph, load_kernel

# To prepare a short cut takes about as long as it saves in so many shots.
_SHOTS_THAT_PAY_FOR_PARTS = 3000
_SHOTS_THAT_PAY_FOR_PATHS = 40_000
_LEAST_SETTLED = 0.5  # the share of shots from which the first pass saves more than it takes


class PrunedMatching(sinter.Decoder):  # type: ignore[misc]
    """Takes the place of sinter's `pymatching`, and gives the same answers sooner."""

    def __init__(self) -> None:
        load_kernel()

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "_CompiledPruned":
        return _CompiledPruned(dem)


class _CompiledPruned(sinter.CompiledDecoder):  # type: ignore[misc]
    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self._matching = pymatching.Matching.from_detector_error_model(dem)
        self._detectors, self._observables, self._shots = dem.num_detectors, dem.num_observables, 0
        self._needed: Packed | None = None
        self._awaits_first_pass: tuple[Graph, NDArray[np.bool_]] | None = None  # its arguments
        self._first_pass: FirstPass | None = None

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        self._prepare_for(len(events))
        if not self._first_pass:
            return self._match(events)
        flips = self._first_pass.flips(events)[:, None]
        if len(left := np.flatnonzero(flips == UNSETTLED)):
            flips[left] = self._match(events.take(left, axis=0))
        if len(left) > (1 - _LEAST_SETTLED) * max(len(events), _SHOTS_THAT_PAY_FOR_PARTS):
            self._first_pass = None
        return flips

    def _prepare_for(self, shots: int) -> None:
        before, self._shots = self._shots, self._shots + shots
        if before < _SHOTS_THAT_PAY_FOR_PARTS <= self._shots:
            graph = self._read_graph()
            is_needed = _needed_detectors(graph)
            self._needed = pack_bits(is_needed[None])
            if self._observables == 1 and FirstPass.suits(graph, is_needed):
                self._awaits_first_pass = graph, is_needed
        if self._awaits_first_pass and self._shots >= _SHOTS_THAT_PAY_FOR_PATHS:
            self._first_pass = FirstPass(*self._awaits_first_pass)
            self._awaits_first_pass = None

    def _match(self, events: Packed) -> Packed:
        flips: Packed = self._matching.decode_batch(
            events if self._needed is None else events & self._needed,
            bit_packed_shots=True,
            bit_packed_predictions=True,
        )
        return flips

    def _read_graph(self) -> Graph:
        edges, boundary = self._matching.edges(), self._detectors
        ends = [(one, boundary if other is None else other) for one, other, _ in edges]
        return Graph(
            self._detectors,
            np.array(ends, np.int64).reshape(-1, 2).T,
            np.array([edge["weight"] for *_, edge in edges]),
            np.array([bool(edge["fault_ids"]) for *_, edge in edges], bool),
        )


def _needed_detectors(graph: Graph) -> NDArray[np.bool_]:
    is_inner = graph.ends[1] < graph.detectors
    parts = numbered_components(graph.detectors, graph.ends[:, is_inner])
    of_edges = parts[graph.ends[0]]
    return ~np.isin(parts, np.setdiff1d(of_edges[~is_inner], of_edges[graph.flips]))
