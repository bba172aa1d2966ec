"""Matches a job on its graph, which spares the default decoder the text of an error model."""

from functools import cached_property

import numpy as np
import pymatching
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from emulator.common.bits import Packed
from emulator.decoding.compiled import Decoded, has_odd_set
from emulator.decoding.faults import closed_sets
from emulator.decoding.tasks.job_model import JobGraph


class JobMatching:
    """PyMatching on one job's graph. Its observables are the job's `outputs` that any edge flips."""

    def __init__(self, graph: JobGraph) -> None:
        self._graph = graph
        self.outputs: list[int] = np.unique(graph.effects.indices).tolist()
        self._matching = pymatching.Matching.from_check_matrix(
            csc_matrix(graph.checks().T),
            weights=graph.weights,
            faults_matrix=csc_matrix(graph.effects[:, self.outputs].T),
            use_virtual_boundary_node=True,
        )

    def decode(self, events: Packed) -> Decoded:
        discarded, unexplained = np.zeros((2, len(events)), bool)
        try:
            return Decoded(self._flips(events), discarded, unexplained)
        except ValueError:  # PyMatching refuses the whole call if one shot has no matching
            unexplained = has_odd_set(events, self._closed_sets)
        return Decoded(self._flips(events * ~unexplained[:, None]), discarded, unexplained)

    def _flips(self, events: Packed) -> Packed:
        flips: Packed = self._matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True
        )
        return flips

    @cached_property
    def _closed_sets(self) -> NDArray[np.int64]:
        pairs = zip(self._graph.lows.tolist(), self._graph.highs.tolist(), strict=True)
        return closed_sets((sorted({*ends}) for ends in pairs), self._graph.detectors)
