"""Settles the shots whose matching is plain to see, and proves that it is the lightest.

It pairs events that are each other's nearest, or sends them to the boundary. Each event then gets a
radius: half the distance to its partner, or all of that to the boundary. The radii add up to the
matching's weight. If no two other events touch, and no paired event touches the boundary, every
other matching is heavier, as it must cover those radii and a gap too. So PyMatching would give the
same answer, whichever way it breaks ties. Any other shot is left to it whole.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from emulator.common.bits import Packed
from emulator.common.compiling import Kernel, at, compiled

MOST_DETECTORS = 1000  # that bear on the observable; work and tables grow as their square
UNSETTLED = 2  # in place of a flip
_MOST_EVENTS = 64
_REACH = 3  # in heaviest edges; events further apart are never paired here
_GAP = 1e-3  # likewise; it is far more than PyMatching's rounding of the weights can change
_NO_PARTNER, _BOUNDARY = -1, -2


class Graph(NamedTuple):
    """A matching graph with one observable. The arrays have an entry for each edge."""

    detectors: int
    ends: NDArray[np.int64]  # of shape (2, edges), with `detectors` for the boundary
    weights: NDArray[np.float64]
    flips: NDArray[np.bool_]


class _Paths(NamedTuple):
    """The lightest path between any two nodes, of which the last is the boundary."""

    lengths: NDArray[np.float32]  # or at least so long, where `flips` is UNSETTLED
    flips: NDArray[np.uint8]  # UNSETTLED if it is out of reach, or ties with one that differs
    nodes: NDArray[np.int64]  # by detector
    needed: NDArray[np.uint64]  # a bit for each detector that is a node
    gap: float


class _Scratch(NamedTuple):
    """For each event of one shot."""

    nodes: NDArray[np.int64]
    nearest: NDArray[np.int64]
    partners: NDArray[np.int64]
    radii: NDArray[np.float32]


class FirstPass:
    """`needed` says which detectors can change the answer. No edge may join one to any other."""

    def __init__(self, graph: Graph, needed: NDArray[np.bool_]) -> None:
        nodes, count = np.cumsum([*needed, True]) - 1, int(needed.sum())
        own = needed[graph.ends[0]]
        ends, heaviest = nodes[graph.ends[:, own]], float(graph.weights.max())
        lengths = _lengths(count, ends, graph.weights[own], graph.flips[own], _REACH * heaviest)
        shortest, gap = lengths.min(axis=0), _GAP * heaviest
        flips = np.where(lengths.max(axis=0) > shortest + gap, lengths.argmin(axis=0), UNSETTLED)
        bits = np.packbits(np.pad(needed, (0, 64 - len(needed) % 64)), bitorder="little")
        self._paths = _Paths(
            shortest.astype(np.float32), flips.astype(np.uint8), nodes, bits.view("<u8"), gap
        )

    @staticmethod
    def suits(graph: Graph, needed: NDArray[np.bool_]) -> bool:
        is_small = 0 < needed.sum() <= MOST_DETECTORS and len(graph.weights) > 0
        return bool(is_small and 0 < _GAP * graph.weights.max() < graph.weights.min())

    def flips(self, events: Packed) -> NDArray[np.uint8]:
        """Returns each shot's flip of the observable, or UNSETTLED."""
        words = np.empty((len(events), len(self._paths.needed)), "<u8")
        words.view(np.uint8)[:, : events.shape[1]] = events
        flips, size = np.empty(len(events), np.uint8), _MOST_EVENTS
        scratch = _Scratch._make([*np.empty((3, size), np.int64), np.empty(size, np.float32)])
        _settle_all(self._paths, words, scratch, flips)
        return flips


@cache
def load_kernel() -> None:
    """Compiles the kernel, or loads it from numba's cache, as part of start-up."""
    graph = Graph(1, np.array([[0], [1]]), np.ones(1), np.ones(1, bool))
    FirstPass(graph, np.ones(1, bool)).flips(np.zeros((1, 1), np.uint8))


def _lengths(
    count: int,
    ends: NDArray[np.int64],
    weights: NDArray[np.float64],
    flips: NDArray[np.bool_],
    reach: float,
) -> NDArray[np.float64]:
    """Returns the lightest paths that keep the observable, and then those that flip it.

    Each node has a twin, at which the paths that flip it arrive. Edges lead from the boundary and
    not to it, so that no path runs through it. One that is out of reach counts as just that long.
    """
    size, (one, other) = count + 1, ends
    is_inner = other < count
    starts, stops = np.append(other, one[is_inner]), np.append(one, other[is_inner])
    weights, flips = np.append(weights, weights[is_inner]), np.append(flips, flips[is_inner])
    twins = np.append(starts, starts + size), np.append(stops + size * flips, stops + size * ~flips)
    graph = coo_array(
        (np.tile(weights, 2), np.array(twins, np.int32)), (2 * size, 2 * size)
    ).tocsr()
    lengths = np.zeros((size, 2, size))
    within = dijkstra(graph, indices=range(count), limit=reach)
    lengths[:count] = np.minimum(within, reach).reshape(count, 2, size)
    lengths[count] = dijkstra(graph, indices=count).reshape(2, size)
    return lengths.transpose(1, 0, 2)


@compiled
def _list_events(paths: _Paths, words: NDArray[np.uint64], scratch: _Scratch) -> int:
    """Returns their count, or one more than there is room for."""
    count = 0
    for place in range(len(words)):
        bits = words[at(place)] & paths.needed[at(place)]
        while bits:
            if count == _MOST_EVENTS:
                return count + 1
            scratch.nodes[at(count)] = paths.nodes[at(64 * place) + at(trailing_zeros(bits))]
            scratch.partners[at(count)] = _NO_PARTNER
            bits &= bits - np.uint64(1)
            count += 1
    return count


@compiled
def _pair_nearest(paths: _Paths, scratch: _Scratch, count: int) -> int:
    """Gives partners to some of the events that have none. Returns to how many."""
    nodes, nearest, partners, radii = scratch
    lengths, paired = paths.lengths, 0
    for event in range(count):
        if partners[at(event)] == _NO_PARTNER:
            node = at(nodes[at(event)])
            best, choice = np.float32(2) * lengths[-1, node], _BOUNDARY
            for other in range(count):
                length = lengths[node, at(nodes[at(other)])]
                is_free = (other != event) & (partners[at(other)] == _NO_PARTNER)
                if is_free & (length < best):
                    best, choice = length, other
            nearest[at(event)], radii[at(event)] = choice, best / 2
    for event in range(count):
        choice = nearest[at(event)]
        if partners[at(event)] == _NO_PARTNER and (choice < 0 or nearest[at(choice)] == event):
            partners[at(event)] = choice
            paired += 1
    return paired


@compiled
def _proven_flip(paths: _Paths, scratch: _Scratch, count: int) -> int:
    """Returns the matching's flip if every other matching is heavier, and otherwise UNSETTLED."""
    nodes, _, partners, radii = scratch
    total, touches = 0, False
    for event in range(count):
        node, partner = at(nodes[at(event)]), partners[at(event)]
        reach = radii[at(event)] + paths.gap
        touches |= (partner != _BOUNDARY) & (paths.lengths[-1, node] < reach)
        for other in range(event):
            length = paths.lengths[node, at(nodes[at(other)])]
            touches |= (other != partner) & (length < reach + radii[at(other)])
        if partner < event:
            flip = paths.flips[-1 if partner == _BOUNDARY else nodes[at(partner)], node]
            touches |= flip == UNSETTLED
            total ^= flip
    return UNSETTLED if touches else total


@Kernel
def _settle_all(
    paths: _Paths, words: NDArray[np.uint64], scratch: _Scratch, flips: NDArray[np.uint8]
) -> None:
    for shot in range(len(words)):
        left = count = _list_events(paths, words[shot], scratch)
        paired = count <= _MOST_EVENTS
        while left and paired:
            newly = _pair_nearest(paths, scratch, count)
            left, paired = left - newly, newly > 0
        flips[at(shot)] = UNSETTLED if left else _proven_flip(paths, scratch, count)
