"""Finds a matching of the least weight for each shot of a batch, and allocates the arrays."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from emulator.common.bits import Packed
from emulator.common.graphs import deciding_nodes
from emulator.decoding.blossom import kernels
from emulator.decoding.blossom.kernels import Lists, Lowering, Shots
from emulator.decoding.blossom.paths import ARC, FAR, NODE, NODE_MASK, STEP, USAGE, Paths
from emulator.decoding.blossom.regions import BOUNDARY, COUNTS, LINK, REGION, Matching
from emulator.decoding.blossom.trees import GIVEN_UP, NEEDS_EDGES, NEEDS_ENTRIES, SOLVED, Distances

ANY_EFFORT = 1 << 36

_WEIGHT_STEPS = (1 << 24) - 1  # up to the heaviest edge's weight, as in PyMatching
_KEPT_ENTRIES = 1 << 22  # of 16 bytes each; past this, a graph's rows are forgotten
_BYTES_AT_ONCE = 1 << 18  # of packed events, so that their lists stay small
# A graph of fewer than _MOST_TABLED nodes gets a table of all distances, once it has matched
# _SHOTS_FOR_A_ROW far shots per node.
_MOST_TABLED, _SHOTS_FOR_A_ROW = 1500, 8
_NO_DISTANCES = Distances(np.empty(0, np.uint32), np.empty((0, 0), np.int64))
_NO_LISTS = Lists(np.empty(0, np.int64), np.empty(0, np.uint32))


class Graph(NamedTuple):
    """Holds a matching graph. `ends` has a column for each edge, with `detectors` as boundary."""

    detectors: int
    ends: NDArray[np.int64]  # the boundary is only ever in the second row
    weights: NDArray[np.float64]
    observables: Lists  # that each edge flips

    @property
    def is_solvable(self) -> bool:
        """Whether `Solver` takes it."""
        is_plain = np.isfinite(self.weights) & (self.weights >= 0)
        return self.detectors < NODE_MASK and bool(is_plain.all())

    def deciding_detectors(self) -> NDArray[np.bool_]:
        """Marks the detectors whose events can change the flips."""
        return deciding_nodes(self.detectors, self.ends, np.diff(self.observables.starts) > 0)


class LighterEdges(NamedTuple):
    """Says that in a shot with some cause, an edge has at most some weight, of 0 or more.

    A cause is any number below `cause_count`, such as a herald's. The arrays are equally long.
    """

    cause_count: int
    causes: NDArray[np.int64]
    edges: NDArray[np.int64]
    weights: NDArray[np.float64]


class Matched(NamedTuple):
    """Holds the matchings of some shots."""

    edges: Lists
    weights: NDArray[np.float64]
    unsolved: NDArray[np.intp]  # the shots that have no matching, or took too much effort


class Solver:
    """Matches on one graph. A shot's matching depends on nothing but its events and causes.

    It gives a shot up after scanning `effort` neighbours per detection event.
    """

    def __init__(self, graph: Graph, effort: int, lighter: LighterEdges | None = None) -> None:
        self._graph, self._effort = graph, effort
        self._unit = float(graph.weights.max(initial=0) or 1) / _WEIGHT_STEPS / 2
        weights = self._whole(graph.weights)
        self._stride = max(int(np.median(weights)) // 4, _WEIGHT_STEPS >> 8) if len(weights) else 1
        self._paths = _paths(graph, weights.copy())
        self._matching = _matching(64)
        self._distances, self._far_shots_seen = _NO_DISTANCES, 0
        self._lowering = Lowering(_NO_LISTS, weights[:0], weights)
        if lighter:
            order, starts = _grouped(lighter.causes, lighter.cause_count)
            edges = Lists(starts, lighter.edges[order].astype(np.uint32))
            self._lowering = Lowering(edges, self._whole(lighter.weights[order]), weights)

    def _whole(self, weights: NDArray[np.float64]) -> NDArray[np.int64]:
        return 2 * np.rint(weights / self._unit / 2).astype(np.int64)

    def match(self, events: Lists, causes: Lists = _NO_LISTS) -> Matched:
        """Takes each shot's detection events, and its causes if there are `LighterEdges`."""
        return self._match(events, causes, _NO_DISTANCES)

    def weigh_far(self, events: Lists) -> Matched:
        """Gives the weights of `match` without the edges, for shots whose paths cross the graph.

        Each event would read most of its row, so a table of distances is quicker.
        """
        self._far_shots_seen += len(events.starts) - 1
        nodes = np.flatnonzero(np.diff(self._paths.first_arcs))
        # With fewer nodes than `effort`, no shot exhausts it, so the table changes no outcome.
        is_small = len(nodes) < min(_MOST_TABLED, self._effort)
        is_due = self._far_shots_seen >= _SHOTS_FOR_A_ROW * len(nodes)
        if is_small and is_due and self._distances is _NO_DISTANCES:
            self._distances = _distances(self._paths, nodes)
        return self._match(events, _NO_LISTS, self._distances)

    def _match(self, events: Lists, causes: Lists, distances: Distances) -> Matched:
        count = len(events.starts) - 1
        edges = Lists(np.zeros(count + 1, np.int64), np.empty(2 * len(events.items) + 1, np.uint32))
        shots = Shots(events, causes, edges, np.empty(count, np.int64))
        shot, forgot_at = 0, -1
        while True:
            shot, need = kernels.match_shots(
                self._paths,
                distances,
                self._matching,
                self._lowering,
                shots,
                shot,
                self._stride,
                self._effort,
            )
            if need == SOLVED:
                unsolved = np.flatnonzero(shots.weights == GIVEN_UP)
                return Matched(shots.edges, shots.weights.astype(float) * self._unit, unsolved)
            if need == NEEDS_EDGES:
                shots = shots._replace(edges=edges._replace(items=_doubled(shots.edges.items)))
            elif need != NEEDS_ENTRIES:
                self._matching = _matching(2 * len(self._matching.regions))
            elif len(self._paths.keys) >= _KEPT_ENTRIES and shot != forgot_at:
                self._paths.nodes["known"] = self._paths.nodes["covered"] = 0
                self._paths.usage["entries"], forgot_at = 1, shot
            else:
                keys, steps = _doubled(self._paths.keys), _doubled(self._paths.steps)
                self._paths = self._paths._replace(keys=keys, steps=steps)

    def flip(self, edges: Lists, flips: Packed) -> None:
        """XORs into each shot's row of `flips` the observables of its edges."""
        kernels.flip_observables(edges, self._graph.observables, flips)


def lists_of(groups: Sequence[Sequence[int]]) -> Lists:
    starts = np.cumsum([0, *map(len, groups)], dtype=np.int64)
    return Lists(starts, np.fromiter(chain.from_iterable(groups), np.uint32))


def set_bits(rows: Packed, wanted: NDArray[np.bool_]) -> Lists:
    """Lists the wanted columns that are 1 in each row."""
    words, width = np.zeros(-(-rows.size // 8), "<u8"), 8 * rows.shape[1]
    words.view(np.uint8)[: rows.size] = rows.ravel()
    most = int(np.bitwise_count(words).sum())
    lists = Lists(np.zeros(len(rows) + 1, np.int64), np.empty(most, np.uint32))
    kernels.list_bits(words, width, np.append(wanted, np.zeros(width - len(wanted), bool)), lists)
    return lists


def chunks(rows: Packed) -> Iterator[slice]:
    """Yields the rows that are best matched in one call."""
    size = _BYTES_AT_ONCE // (rows.shape[1] + 8) + 1
    return (slice(start, start + size) for start in range(0, len(rows), size))


@cache
def load_kernels() -> None:
    """Compiles the kernels, or loads them from numba's cache, as part of start-up."""
    solver = Solver(Graph(1, np.array([[0], [1]]), np.ones(1), lists_of([[0]])), ANY_EFFORT)
    rows = np.ones((1, 1), np.uint8)
    solver.flip(solver.match(set_bits(rows, np.ones(1, bool))).edges, rows)


def _grouped(owners: NDArray[np.int64], count: int) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """Returns the order that sorts items by their owners, and where each owner's then start."""
    sizes = np.bincount(owners, minlength=count)
    return np.argsort(owners, kind="stable"), np.append(0, np.cumsum(sizes)).astype(np.int64)


def _paths(graph: Graph, weights: NDArray[np.int64]) -> Paths:
    (tails, heads), nodes = graph.ends, graph.detectors + 1
    inner = np.flatnonzero(heads < graph.detectors)
    order, starts = _grouped(np.append(tails, heads[inner]), nodes)
    arcs = np.empty(len(order), ARC)
    arcs["node"] = np.append(heads, tails[inner])[order]
    arcs["edge"] = np.append(np.arange(len(tails)), inner)[order]
    event_at = np.zeros(nodes, np.uint32)
    event_at[-1] = BOUNDARY
    return Paths(
        first_arcs=starts.astype(np.uint32),
        arcs=arcs,
        weights=weights,
        nodes=np.zeros(nodes, NODE),
        event_at=event_at,
        keys=np.empty(1024, np.int64),
        steps=np.empty(1024, STEP),
        heap=np.empty(len(arcs) + 1, np.int64),
        usage=np.array([(1, 0)], USAGE),
    )


def _distances(paths: Paths, nodes: NDArray[np.intp]) -> Distances:
    """`nodes` are those that have an edge. No path leads through the boundary, which has no arc."""
    size, weights = len(paths.nodes), paths.weights[paths.arcs["edge"]].astype(float)
    ends, starts = paths.arcs["node"].astype(np.int32), paths.first_arcs.astype(np.int32)
    listed = np.append(nodes, size - 1)
    table = dijkstra(csr_array((weights, ends, starts), (size, size)), indices=listed)[:, listed]
    table[-1] = table[:, -1]
    places = np.zeros(size, np.uint32)
    places[listed] = np.arange(len(listed))
    return Distances(places, np.minimum(table, FAR).astype(np.int64, order="C"))


def _matching(regions: int) -> Matching:
    return Matching(
        np.zeros(regions, REGION),
        np.zeros(4 * regions, LINK),
        np.zeros(regions, np.uint32),
        np.zeros(1, COUNTS),
    )


def _doubled(array: NDArray[np.generic]) -> NDArray:  # type: ignore[type-arg]
    return np.concatenate([array, np.empty_like(array)])
