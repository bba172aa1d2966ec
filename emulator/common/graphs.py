"""Finds the connected components of things that are joined in groups."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

T = TypeVar("T", bound=Hashable)


def components(groups: Iterable[Iterable[T]]) -> dict[T, int]:
    """Returns a number for each thing. Two things share it if a chain of groups joins them."""
    places: dict[T, int] = {}
    numbered = ([places.setdefault(thing, len(places)) for thing in group] for group in groups)
    edges = np.array([pair for group in numbered for pair in pairwise(group)], np.int32)
    numbers = numbered_components(len(places) + 1, edges.reshape(-1, 2).T)
    return dict(zip(places, numbers.tolist(), strict=False))


def deciding_nodes(nodes: int, ends: NDArray[Any], flips: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Marks the detectors of a matching graph whose events can change a predicted flip.

    `ends` has a column for each edge, with `nodes` for the boundary in its second row, and `flips`
    says whether the edge flips an observable. A component with a boundary can explain any events,
    and if it flips no observable, it does not matter how. In a memory experiment that is half.
    """
    is_inner = ends[1] < nodes
    parts = numbered_components(nodes, ends[:, is_inner])
    of_edges = parts[ends[0]]
    return ~np.isin(parts, np.setdiff1d(of_edges[~is_inner], of_edges[flips]))


def numbered_components(nodes: int, ends: NDArray[Any]) -> NDArray[np.int32]:
    """Returns the number of each node's component. `ends` has a column for each edge."""
    graph = coo_array((np.ones(ends.shape[1]), ends.astype(np.int32)), (nodes, nodes))
    return np.asarray(connected_components(graph, directed=False)[1])
