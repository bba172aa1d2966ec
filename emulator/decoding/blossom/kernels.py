"""Loops over a batch's shots: from packed events to lists, to matched edges, and to flips."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from emulator.common.compiling import Kernel, at, compiled
from emulator.decoding.blossom.paths import Paths
from emulator.decoding.blossom.regions import BOUNDARY, FIRST_EVENT, Matching
from emulator.decoding.blossom.trees import (
    GIVEN_UP,
    NEEDS_EDGES,
    NEEDS_REGIONS,
    SOLVED,
    Distances,
    match_events,
)


class Lists(NamedTuple):
    """Holds lists of numbers. List k is `items[starts[k] : starts[k + 1]]`."""

    starts: NDArray[np.int64]
    items: NDArray[np.uint32]


class Lowering(NamedTuple):
    """Lists, for each cause, the edges that are lighter in a shot that has it."""

    edges: Lists
    weights: NDArray[np.int64]  # for each of those items
    usual: NDArray[np.int64]  # by edge


class Shots(NamedTuple):
    """Holds the input and the output of `match_shots`, with a list or an entry for each shot."""

    events: Lists
    causes: Lists  # with no lists at all if every shot has the usual weights
    edges: Lists
    weights: NDArray[np.int64]  # of the matching, or GIVEN_UP


@Kernel
def list_bits(
    words: NDArray[np.uint64], width: int, wanted: NDArray[np.bool_], lists: Lists
) -> None:
    """Lists the wanted columns that are set, in rows of `width` bits that lie end to end."""
    count = 0
    for place in range(len(words)):
        bits = words[at(place)]
        while bits:
            position = at(64 * place) + trailing_zeros(bits)
            row, column = position // at(width), position % at(width)
            lists.items[at(count)] = column
            count += wanted[column]
            lists.starts[row + at(1)] = count
            bits &= bits - np.uint64(1)
    count = 0
    for row in range(len(lists.starts)):
        count = lists.starts[at(row)] = max(count, lists.starts[at(row)])


@Kernel
def flip_observables(edges: Lists, observables: Lists, flips: NDArray[np.uint8]) -> None:
    """XORs into each shot's packed row the observables that its edges flip."""
    for shot in range(len(flips)):
        for place in range(edges.starts[at(shot)], edges.starts[at(shot + 1)]):
            edge = edges.items[at(place)]
            for item in range(observables.starts[edge], observables.starts[at(edge + 1)]):
                number = observables.items[at(item)]
                flips[at(shot), at(number >> 3)] ^= 1 << (number & 7)


@compiled
def _set_weights(paths: Paths, lowering: Lowering, causes: Lists, shot: int, lower: bool) -> None:
    starts, edges = lowering.edges
    for place in range(causes.starts[at(shot)], causes.starts[at(shot + 1)]):
        cause = causes.items[at(place)]
        for item in range(starts[cause], starts[at(cause + 1)]):
            edge = edges[at(item)]
            lighter = min(paths.weights[edge], lowering.weights[at(item)])
            paths.weights[edge] = lighter if lower else lowering.usual[edge]


@compiled
def _place_events(paths: Paths, matching: Matching, nodes: NDArray[np.uint32]) -> None:
    for number in range(BOUNDARY, FIRST_EVENT + len(nodes)):
        event = matching.regions[at(number)]
        event.top, event.first_event, event.last_event = number, number, number
        event.read, event.links, event.mate, event.mark, event.child = 0, 0, 0, 0, 0
        event.growth, event.is_listed = 0, 0
    for place in range(len(nodes)):
        matching.regions[at(FIRST_EVENT + place)].node = nodes[at(place)]
        paths.event_at[nodes[at(place)]] = FIRST_EVENT + place
    boundary = matching.regions[BOUNDARY]
    boundary.radius, boundary.reach = 0, -1
    matching.counts[0].regions, matching.counts[0].links = FIRST_EVENT + len(nodes), 2


@compiled
def _list_edges(paths: Paths, matching: Matching, end: int, shots: Shots, shot: int) -> int:
    count, weight = shots.edges.starts[at(shot)], 0
    for number in range(FIRST_EVENT, end):
        mate = matching.regions[at(number)].mate
        if mate & 1:
            continue
        entry = matching.links[mate].entry
        weight += matching.links[mate].length
        while entry:
            if count == len(shots.edges.items):
                return NEEDS_EDGES
            step = paths.steps[entry]
            shots.edges.items[at(count)], entry = step.edge, step.previous
            count += 1
    shots.edges.starts[at(shot + 1)], shots.weights[at(shot)] = count, weight
    return SOLVED


@Kernel
def match_shots(
    paths: Paths,
    distances: Distances,
    matching: Matching,
    lowering: Lowering,
    shots: Shots,
    first: int,
    stride: int,
    effort: int,
) -> tuple[int, int]:
    """Matches the shots from `first` on. Returns the first unfinished shot, and an outcome.

    The outcome is SOLVED, or the code of the array to enlarge. A shot may scan `effort` neighbours
    per detection event, and a tree looks ahead by a growth of `stride` at a time.
    """
    has_own_weights = len(shots.causes.starts) > 0
    for shot in range(first, len(shots.weights)):
        shots.edges.starts[at(shot + 1)], shots.weights[at(shot)] = shots.edges.starts[at(shot)], 0
        nodes = shots.events.items[shots.events.starts[shot] : shots.events.starts[shot + 1]]
        if not len(nodes):
            continue
        end = FIRST_EVENT + len(nodes)
        if end > min(len(matching.regions), len(matching.links)):
            return shot, NEEDS_REGIONS
        _place_events(paths, matching, nodes)
        matching.counts[0].effort = effort * len(nodes)
        if has_own_weights:
            _set_weights(paths, lowering, shots.causes, shot, True)
        outcome = match_events(paths, distances, matching, end, stride)
        if outcome == SOLVED:
            outcome = _list_edges(paths, matching, end, shots, shot)
        for node in nodes:
            paths.event_at[node] = 0
        if has_own_weights:
            _set_weights(paths, lowering, shots.causes, shot, False)
            paths.usage[0].entries = 1
            for node in nodes:
                paths.nodes[node].known = paths.nodes[node].covered = 0
        if outcome == GIVEN_UP:
            shots.weights[at(shot)] = GIVEN_UP
        elif outcome != SOLVED:
            return shot, outcome
    return len(shots.weights), SOLVED
