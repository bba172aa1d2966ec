"""Finds a chain of faults and corrections that flips an observable, and no detector."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from emulator.common.graphs import components
from emulator.decoding.tasks.slice_faults import ones_of
from emulator.explaining.elimination import XorBasis


class ChainEdge(NamedTuple):
    """Lists the detectors that a fault or correction flips, and if it flips the observable."""

    detectors: frozenset[int]
    flips: bool


def logical_chains(edges: Sequence[ChainEdge]) -> list[list[int]]:
    """Returns chains as indices into `edges`, from the shortest. No chain has an edge to spare.

    Equal edges cancel in pairs first, so a fault that was corrected exactly is in no chain.
    """
    uncancelled: dict[ChainEdge, int] = {}
    for index, edge in enumerate(edges):
        if uncancelled.pop(edge, None) is None and (edge.detectors or edge.flips):
            uncancelled[edge] = index
    indices = sorted(uncancelled.values())
    cluster_of = components([(-1 - index, *edges[index].detectors) for index in indices])
    clusters = defaultdict[int, list[int]](list)
    for index in indices:
        clusters[cluster_of[-1 - index]].append(index)
    flipping = (cluster for cluster in clusters.values() if any(edges[n].flips for n in cluster))
    return sorted((chain for cluster in flipping for chain in _odd_cycles(edges, cluster)), key=len)


def _odd_cycles(edges: Sequence[ChainEdge], cluster: list[int]) -> Iterator[list[int]]:
    """Yields the cluster's fundamental cycles that flip the observable."""
    basis, bit_of = XorBasis(), dict[int, int]()
    for number, index in enumerate(cluster):
        vector = sum(1 << bit_of.setdefault(d, len(bit_of)) for d in edges[index].detectors)
        cycle = [cluster[member] for member in ones_of(basis.add(vector, number))]
        if sum(edges[member].flips for member in cycle) % 2:
            yield cycle
