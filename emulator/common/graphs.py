"""Connected components of things that are joined in groups."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

T = TypeVar("T", bound=Hashable)


def components(groups: Iterable[Iterable[T]]) -> dict[T, int]:
    """Returns a number for each thing. Two things share it if a chain of groups joins them."""
    places: dict[T, int] = {}
    numbered = ([places.setdefault(thing, len(places)) for thing in group] for group in groups)
    edges = np.array([pair for group in numbered for pair in pairwise(group)], np.int32)
    graph = coo_array((np.ones(len(edges)), edges.reshape(-1, 2).T), (len(places) + 1,) * 2)
    return dict(zip(places, connected_components(graph, directed=False)[1].tolist(), strict=False))
