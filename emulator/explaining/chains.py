"""Finds the chain of faults and corrections that flips an observable, and no detector."""

from collections import defaultdict
from collections.abc import Sequence

from emulator.common.graphs import components
from emulator.decoding.corrections import ShotEdge


def uncancelled(edges: Sequence[ShotEdge]) -> list[int]:
    """Returns the places of the edges that are left when equal ones cancel in pairs."""
    left: dict[ShotEdge, int] = {}
    for place, edge in enumerate(edges):
        if left.pop(edge, None) is None and (edge.detectors or edge.observables):
            left[edge] = place
    return sorted(left.values())


def logical_chain(edges: Sequence[ShotEdge], observable: int) -> list[int]:
    """Returns the places of some edges that together flip the observable and no detector.

    No edge can be left out of them. The list is empty if there is no such chain.
    """
    flips = frozenset([observable])
    edges = [ShotEdge(edge.detectors, edge.observables & flips) for edge in edges]
    left = uncancelled(edges)
    cluster_of = components([(-1 - place, *edges[place].detectors) for place in left])
    clusters = defaultdict[int, list[int]](list)
    for place in left:
        clusters[cluster_of[-1 - place]].append(place)
    flipping = (own for own in clusters.values() if any(edges[n].observables for n in own))
    chains = [chain for own in flipping for chain in _odd_cycles(edges, own)]
    return min(chains, key=len, default=[])


def _odd_cycles(edges: Sequence[ShotEdge], places: list[int]) -> list[list[int]]:
    """Returns the fundamental cycles that flip the observable, by Gaussian elimination."""
    bit_of: dict[int, int] = {}
    basis: dict[int, tuple[int, int]] = {}  # by its highest detector: detectors, and edges
    cycles = []
    for number, place in enumerate(places):
        detectors = sum(1 << bit_of.setdefault(d, len(bit_of)) for d in edges[place].detectors)
        members = 1 << number
        while known := basis.get(detectors.bit_length()):
            detectors, members = detectors ^ known[0], members ^ known[1]
        if detectors:
            basis[detectors.bit_length()] = detectors, members
            continue
        cycle = [own for bit, own in enumerate(places) if members >> bit & 1]
        if sum(len(edges[own].observables) for own in cycle) % 2:
            cycles.append(cycle)
    return cycles
