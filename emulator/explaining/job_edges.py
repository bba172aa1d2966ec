"""Matches one job of a program of tasks as the run did, and keeps the edges."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from emulator.common.bits import pack_bits
from emulator.decoding.corrections import matched_edges
from emulator.decoding.matching import FastMatching, GraphMatcher
from emulator.decoding.plan import CORRELATED_DECODER
from emulator.decoding.tasks.graph_matching import JobMatching, can_match_on_graph
from emulator.decoding.tasks.job_model import JobGraph, JobModel
from emulator.decoding.tasks.plan import Bits, Solution
from emulator.explaining.redecoding import GIVE_EDGES


class JobEdge(NamedTuple):
    """Says what one edge flips, by the job's numbers."""

    detectors: list[int]
    outputs: list[int]


class EdgeKeeper:
    """Acts as a `ModelDecoder` for single shots, and keeps its latest job's `edges` and `model`.

    It takes the same matcher as `SinterJobs` does for each job, so that ties break alike.
    """

    def __init__(self, decoder: str) -> None:
        self.is_stand_in = decoder not in GIVE_EDGES
        self._is_correlated = decoder == CORRELATED_DECODER
        self._matcher = lru_cache(maxsize=1024)(self._compile)
        self.edges: list[JobEdge] = []

    def decode(self, model: JobModel, events: Bits, with_gaps: bool) -> Solution:
        """Raises ValueError if the events cannot be matched. It gives no gaps."""
        self.model = model
        self.edges = [*self._matcher(model, with_gaps)(events)] if events.any() else []
        outputs = np.zeros((1, model.outputs), np.uint8)
        for edge in self.edges:
            outputs[0, edge.outputs] ^= 1
        return Solution(outputs, np.zeros(1, bool), np.zeros(1, bool))

    def _compile(self, model: JobModel, with_gaps: bool) -> Callable[[Bits], Iterator[JobEdge]]:
        if self._is_correlated or not can_match_on_graph(model, with_gaps):
            for dem, outputs in model.error_models(True, None):
                matcher = FastMatching(self._is_correlated).compile_decoder_for_dem(dem=dem)
                model.forget_faults()
                return partial(_edges_by_model, matcher, outputs)
        graph = model.graph
        model.forget_faults()
        return partial(_edges_by_graph, JobMatching(graph), graph)


def _edges_by_graph(matching: JobMatching, graph: JobGraph, events: Bits) -> Iterator[JobEdge]:
    starts, outputs = graph.effects.indptr, graph.effects.indices
    for edge in matching.edges(pack_bits(events)):
        ends = {int(graph.lows[edge]), int(graph.highs[edge])}
        yield JobEdge([*ends], outputs[starts[edge] : starts[edge + 1]].tolist())


def _edges_by_model(matcher: GraphMatcher, outputs: list[int], events: Bits) -> Iterator[JobEdge]:
    for detectors, observables in matched_edges(matcher, events[0]):
        yield JobEdge(detectors, [outputs[k] for k in observables])
