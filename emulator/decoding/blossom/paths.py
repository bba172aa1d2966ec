"""Finds the shortest paths from each node of a matching graph, as far as they are needed.

A node's *row* lists the other nodes by rising distance. Rows are kept from shot to shot while the
weights stay the same, so that to find an event's neighbours is to read a few entries. An entry is a
*key*, `distance << NODE_BITS | node`. The order of a row never depends on how much
of it is kept, and so no shot's matching depends on the shots before it.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled

Records: TypeAlias = Any  # a structured array, whose fields a kernel reads as attributes
Record: TypeAlias = Any  # one of its elements

NODE_BITS = 24
NODE_MASK = (1 << NODE_BITS) - 1
FAR = 1 << 38  # beyond any distance; a path of over 8,000 of the heaviest edges counts as none
NO_ROOM = -1  # in place of a key

NODE = np.dtype(
    [
        ("row", "i8"),  # where its row starts among the keys
        ("known", "i8"),  # the entries of its row so far
        ("covered", "i8"),  # the row has every node that is nearer than this
        ("search", "i8"),  # the latest search that reached it, for which the next three hold
        ("distance", "i8"),
        ("edge", "u4"),
        ("previous", "u4"),
    ]
)
ARC = np.dtype([("node", "u4"), ("edge", "u4")])
STEP = np.dtype([("edge", "u4"), ("previous", "u4")])  # `previous` is an entry, or 0 at the start
USAGE = np.dtype([("entries", "i8"), ("searches", "i8")])


class Paths(NamedTuple):
    """Holds a graph and its rows. The last node is the boundary, from which no arc leads."""

    first_arcs: NDArray[np.uint32]  # of each node, and then the count of arcs
    arcs: Records
    weights: NDArray[np.int64]  # by edge; all are even
    nodes: Records
    event_at: NDArray[np.uint32]  # by node, the number of the shot's event there, or 0
    keys: NDArray[np.int64]  # the rows, from entry 1 on
    steps: Records  # for each key, the last step of its path
    heap: NDArray[np.int64]
    usage: Records  # one element


@compiled
def signed(number: int) -> int:
    """Widens a field, so that numba compiles a function that takes it only once."""
    return int(np.int64(number))


@compiled
def _push(heap: NDArray[np.int64], size: int, key: int) -> None:
    place = size
    while place and heap[at((place - 1) >> 1)] > key:
        heap[at(place)] = heap[at((place - 1) >> 1)]
        place = (place - 1) >> 1
    heap[at(place)] = key


@compiled
def _pop(heap: NDArray[np.int64], size: int) -> int:
    """Removes the least key, which leaves `size` of them."""
    least, last, place = heap[0], heap[at(size)], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += heap[at(child + 1)] < heap[at(child)]
        if heap[at(child)] >= last:
            break
        heap[at(place)], place = heap[at(child)], child
    heap[at(place)] = last
    return int(least)


@compiled
def _lengthen_row(paths: Paths, source: int, limit: int) -> bool:
    """Writes a longer row, by Dijkstra's search. Returns False if there is no room for it.

    The row covers `limit`, or with a limit of FAR, the nearest event.
    """
    nodes, usage, origin = paths.nodes, paths.usage[0], paths.nodes[at(source)]
    least = min(origin.covered + (origin.covered >> 2), FAR)  # so that few searches are repeated
    bound, beyond = max(limit, least), FAR  # `beyond` is the least distance that it has skipped
    usage.searches += 1
    search = origin.search = usage.searches
    origin.distance = 0
    node, distance, previous, size, entry = source, 0, 0, 0, usage.entries
    while True:
        for place in range(paths.first_arcs[at(node)], paths.first_arcs[at(node + 1)]):
            arc = paths.arcs[at(place)]
            other, further = nodes[arc.node], distance + paths.weights[arc.edge]
            if further >= bound:
                beyond = min(beyond, further)
            elif other.search != search or further < other.distance:
                other.search, other.distance = search, further
                other.edge, other.previous = arc.edge, previous
                _push(paths.heap, size, further << NODE_BITS | arc.node)
                size += 1
                if limit == FAR and paths.event_at[arc.node]:
                    bound = max(further + 1, least)
        key, distance = 0, FAR
        while size and distance == FAR:
            size -= 1
            key = _pop(paths.heap, size)
            if nodes[at(key & NODE_MASK)].distance == key >> NODE_BITS:
                distance = key >> NODE_BITS
        if distance >= bound:
            break
        if entry == len(paths.keys):
            return False
        node, previous, step = key & NODE_MASK, entry, paths.steps[at(entry)]
        paths.keys[at(entry)] = key
        step.edge, step.previous = nodes[at(node)].edge, nodes[at(node)].previous
        entry += 1
    origin.row, origin.known = usage.entries, entry - usage.entries
    origin.covered, usage.entries = min(beyond, distance), entry
    return True


@compiled
def next_neighbour(paths: Paths, event: Record, limit: int) -> int:
    """Moves `event.read` along the event's row, to the next event that is nearer than `limit`.

    Returns that event's key, or NO_ROOM. If there is none, the key's distance is `limit`.
    """
    origin, read, end = paths.nodes[event.node], event.read, limit << NODE_BITS
    while True:
        row, known = origin.row, origin.known
        while read < known:
            key = paths.keys[at(row + read)]
            if (key >= end) | (paths.event_at[at(key & NODE_MASK)] != 0):
                event.read = read
                return int(min(key, end))
            read += 1
        if origin.covered >= limit:
            event.read = read
            return end
        if not _lengthen_row(paths, signed(event.node), limit):
            return NO_ROOM
