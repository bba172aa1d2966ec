"""Connected components of things that are joined in groups."""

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


def numbered_components(nodes: int, ends: NDArray[Any]) -> NDArray[np.int32]:
    """Returns the number of each node's component. `ends` has a column for each edge."""
    graph = coo_array((np.ones(ends.shape[1]), ends.astype(np.int32)), (nodes, nodes))
    return np.asarray(connected_components(graph, directed=False)[1])
