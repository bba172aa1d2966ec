"""Implements both ends of the bare link for a board that does a node's jobs: rule B13.

The board is sent a job's matching graph, and then each shot's detection events. It answers with the
edges of its correction. The node works out the boundaries and the verdicts from those.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pymatching
from scipy.sparse import csr_array

from emulator.common.caches import Cache
from emulator.decoding.tasks.job_model import JobGraph, JobModel
from emulator.decoding.tasks.plan import Bits, Solution
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.boards.clients import BoardClient
from protocol.bare import (
    DETECTOR_BITS,
    EDGE_WEIGHT_BITS,
    EDGE_WEIGHT_STEPS,
    NO_CORRECTION,
    MessageReader,
    Question,
    Reply,
    answer_address,
    pack_messages,
    pack_requests,
)
from protocol.errors import ProtocolError
from protocol.wire.message import CORRECTION, EDGE, GRAPH, INDEX, NUMBERED, kind_of, words_for

_RULE = "B13"
_MOST_DETECTORS, _MOST_EDGES = 1 << DETECTOR_BITS, 1 << 23
_KEPT_GRAPHS = 64


def _graph_messages(graph: JobGraph) -> bytes:
    weights = np.rint(graph.weights * EDGE_WEIGHT_STEPS).clip(0, (1 << EDGE_WEIGHT_BITS) - 1)
    data = weights.astype(np.int64) << DETECTOR_BITS | graph.highs
    edges = np.stack([EDGE + graph.lows, data], axis=1).astype(">u4")
    return pack_messages([(GRAPH, graph.detectors)]) + edges.tobytes()


class BoardJobs(BoardClient):
    """Has a board decode each job, as a `ModelDecoder`."""

    def __init__(self, plan: BoardPlan) -> None:
        super().__init__(plan)
        self.link.advice = f"; a board in a decoder node's place must follow rule {_RULE}"
        self._loaded: JobModel | None = None  # whose graph the board has
        self._messages = Cache[bytes](_KEPT_GRAPHS)

    def decode(self, model: JobModel, events: Bits, with_gaps: bool) -> Solution:
        """Returns the outputs of the board's corrections. The compiler has refused any gaps."""
        graph, shots = model.graph, len(events)
        model.forget_faults()
        if model.detectors > _MOST_DETECTORS:
            text = f"can be sent jobs of {_MOST_DETECTORS:,} detectors; use a shorter --window"
            raise self.link.error(text, _RULE)
        zeros = np.zeros((shots, 1), np.int64)
        requests = pack_requests(zeros[:, 0], events, [model.detectors], 0, zeros, NUMBERED)
        if model is not self._loaded:
            make = partial(_graph_messages, graph)
            requests[0], self._loaded = self._messages.get(model, make) + requests[0], model
        self.link.most_edges = len(graph.lows)
        replies, ticks = self._ask_all(requests, range(1))
        unexplained = np.array([reply.flips == NO_CORRECTION for reply in replies])
        chosen = self._chosen_edges(replies, len(graph.lows))
        if ((chosen @ graph.checks()).toarray() & 1 != events)[~unexplained].any():
            raise self.link.error(
                "gave a correction whose edges do not flip just the job's detection events; have "
                f"the board follow rule {_RULE}",
                _RULE,
            )
        spent = np.where(ticks[:, 0] < 0, -1, ticks.sum(axis=1))
        outputs = (chosen @ graph.effects).toarray() & 1
        return Solution(outputs, np.zeros(shots, bool), unexplained, spent)

    def _chosen_edges(self, replies: list[Reply], edges: int) -> csr_array:
        """Returns a row for each shot, with a 1 for each edge of its correction."""
        numbers = np.array([edge for reply in replies for edge in reply.correction], np.int64)
        if (numbers >= edges).any():
            text = f"named edge {numbers.max()} of a graph that has {edges} edges"
            raise self.link.error(text, _RULE)
        starts = np.cumsum([0, *(len(reply.correction) for reply in replies)])
        return csr_array((np.ones(len(numbers), np.uint8), numbers, starts), (len(replies), edges))


class JobSession:
    """Serves one client of `serve decoder` in a program of tasks, with PyMatching."""

    def __init__(self) -> None:
        self._reader = MessageReader()
        self._begin_graph(0)

    def _begin_graph(self, detectors: int) -> None:
        if detectors > _MOST_DETECTORS:
            raise ProtocolError(f"a graph may have {_MOST_DETECTORS:,} detectors", _RULE)
        self._detectors, self._question = detectors, Question(words_for(detectors))
        self._matching = pymatching.Matching()
        self._numbers: dict[tuple[int, int], int] = {}  # of the edges, by their sorted ends

    def drop_part(self) -> bytes:
        self._reader.drop_part()
        return b""

    def feed(self, data: bytes) -> Iterable[bytes]:
        answers: list[tuple[int, int]] = []
        for address, word in self._reader.feed(data):
            if address == GRAPH:
                self._begin_graph(word)
            elif kind_of(address) == EDGE:
                self._add_edge(address & INDEX, *divmod(word, 1 << DETECTOR_BITS))
            elif self._question.add(address, word):
                answers += self._reply(word)
        return [pack_messages(answers)] if answers else []

    def feed_datagram(self, data: bytes) -> Iterable[bytes]:
        raise ProtocolError("a node's jobs need TCP or a serial line, and not UDP", _RULE)

    def _add_edge(self, low: int, steps: int, high: int) -> None:
        is_new = (low, high) not in self._numbers and len(self._numbers) < _MOST_EDGES
        if not (is_new and low <= high < self._detectors):
            raise ProtocolError(f"the edge from {low} to {high} does not fit its graph", _RULE)
        self._numbers[low, high] = len(self._numbers)
        if low == high:
            self._matching.add_boundary_edge(low, weight=steps)
        else:
            self._matching.add_edge(low, high, weight=steps)

    def _reply(self, request: int) -> list[tuple[int, int]]:
        if request != NUMBERED or len(self._question.rounds) != 1:
            raise ProtocolError("this server is for a program of tasks, and got no job", _RULE)
        (events,), nodes = self._question.rounds, self._matching.num_nodes
        if not events or events >> nodes:
            return [(answer_address(request), NO_CORRECTION if events else 0)]
        packed = np.frombuffer(events.to_bytes(nodes // 8 + 1, "little"), np.uint8)
        try:
            ends = self._matching.decode_to_edges_array(np.unpackbits(packed, 0, nodes, "little"))
        except ValueError:  # which is how PyMatching says that it finds no matching
            return [(answer_address(request), NO_CORRECTION)]
        pairs = ((low if low >= 0 else high, high) for low, high in np.sort(ends).tolist())
        edges = [(CORRECTION, self._numbers[pair]) for pair in pairs]
        return [*edges, (answer_address(request), 0)]
