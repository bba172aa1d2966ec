"""Matches a job on its graph, which spares the default decoder the text of an error model."""

import numpy as np

from emulator.common.bits import Packed
from emulator.decoding.blossom.kernels import Lists
from emulator.decoding.blossom.solver import ANY_EFFORT, Graph, Solver, chunks, set_bits
from emulator.decoding.compiled import Decoded
from emulator.decoding.tasks.job_model import JobGraph, JobModel


def can_match_on_graph(model: JobModel, with_gaps: bool) -> bool:
    """Returns whether `JobMatching` can serve a job. Any other job needs its error model."""
    return not with_gaps and bool((model.graph.weights >= 0).all())


class JobMatching:
    """Matches on one job's graph, which must have no negative weight.

    Its observables are the job's `outputs` that any edge flips.
    """

    def __init__(self, job: JobGraph) -> None:
        self.outputs: list[int] = np.unique(job.effects.indices).tolist()
        effects = job.effects[:, self.outputs]
        flipped = Lists(effects.indptr.astype(np.int64), effects.indices.astype(np.uint32))
        ends = np.array([job.lows, np.where(job.lows == job.highs, job.detectors, job.highs)])
        graph = Graph(job.detectors, ends, job.weights, flipped)
        self._solver, self._deciding = Solver(graph, ANY_EFFORT), graph.deciding_detectors()

    def decode(self, events: Packed) -> Decoded:
        flips = np.zeros((len(events), -(-len(self.outputs) // 8)), np.uint8)
        discarded, unexplained = np.zeros((2, len(events)), bool)
        for rows in chunks(events):
            matched = self._solver.match(set_bits(events[rows], self._deciding))
            self._solver.flip(matched.edges, flips[rows])
            unexplained[rows][matched.unsolved] = True
        return Decoded(flips, discarded, unexplained)

    def edges(self, events: Packed) -> list[int]:
        """Returns the edges that one shot is matched with. Raises ValueError if it cannot be."""
        chosen = list[int]()
        for detectors in (self._deciding, ~self._deciding):
            matched = self._solver.match(set_bits(events, detectors))
            if len(matched.unsolved):
                raise ValueError("no faults explain the events")
            chosen += matched.edges.items[: matched.edges.starts[1]].tolist()
        return chosen
