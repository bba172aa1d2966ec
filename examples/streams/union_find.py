"""A union-find decoder that grows its clusters as the rounds come.

    qecloop circuit memory.stim --decoder union_find:UnionFind

It follows Delfosse and Nickerson (arXiv:1709.06218), with edges as long as their weights. A cluster
with an odd count of events grows until it meets another, or the boundary. One that would grow into
a round which has not come yet waits for that round.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import stim

import qecloop

STEP_NS = 4  # assumed: hardware at 250 MHz that looks at one edge in each cycle
BOUNDARY = -1


class Edge(NamedTuple):
    """The faults that flip the same one or two detectors, with their likeliest flips."""

    ends: tuple[int, int]
    length: float
    flips: int  # observable k in bit k


def either(first: float, second: float) -> float:
    """Returns the probability that exactly one of two faults happens."""
    return first + second - 2 * first * second


@functools.lru_cache(maxsize=1024)
def edges_by_detector(faults: str, detectors: range) -> dict[int, list[Edge]]:
    """A model cannot be the key of a cache, so it comes as text."""
    merged: dict[tuple[int, int], dict[int, float]] = {}  # by ends, and then by flips
    for fault in (each for each in stim.DetectorErrorModel(faults) if each.type == "error"):
        (chance,) = fault.args_copy()
        for targets in fault.target_groups():
            ends = [each.val for each in targets if each.is_relative_detector_id()]
            flips = sum(1 << each.val for each in targets if each.is_logical_observable_id())
            if len(ends) > 2:
                raise ValueError("union-find needs faults that flip at most two detectors")
            chances = merged.setdefault((*ends, BOUNDARY, BOUNDARY)[:2], {})
            chances[flips] = either(chances.get(flips, 0), chance)
    edges = [
        Edge(ends, max(math.log(1 / p - 1), 0), max(chances, key=chances.get))
        for ends, chances in merged.items()
        if (p := functools.reduce(either, chances.values())) < 1
    ]
    return {each: [edge for edge in edges if each in edge.ends] for each in detectors}


@dataclass(eq=False)
class Cluster:
    """Detectors that grown edges join. Each has the flips of a path from it to the first."""

    members: dict[int, int]
    is_odd: bool = False
    flips: int = 0  # of the paths from all its events to the first member
    exit: int | None = None  # the flips of a path from the first member to the boundary


@dataclass
class Shot:
    """One shot's clusters."""

    edges: dict[int, list[Edge]] = field(default_factory=dict)  # of the detectors that have come
    cluster_of: dict[int, Cluster] = field(default_factory=dict)
    grown: dict[Edge, float] = field(default_factory=dict)
    odd: list[Cluster] = field(default_factory=list)

    def add_round(self, edges: dict[int, list[Edge]], events: list[int]) -> int:
        """Returns how many edges it has looked at."""
        self.edges |= edges
        for detector in events:
            self.cluster_of[detector] = Cluster({detector: 0}, is_odd=True)
            self.odd.append(self.cluster_of[detector])
        steps = 0
        while speeds := self._growing():
            time = min((e.length - self.grown.get(e, 0)) / speed for e, speed in speeds.items())
            for edge, speed in speeds.items():
                self.grown[edge] = self.grown.get(edge, 0) + speed * time
                if self.grown[edge] > edge.length - 1e-9:
                    self._join(edge)
            steps += len(speeds)
        return steps

    def flips(self) -> int:
        total = 0
        for each in set(self.cluster_of.values()):
            total ^= each.flips ^ ((each.exit or 0) if each.is_odd else 0)
        return total

    def is_unexplained(self) -> bool:
        """Returns whether an odd cluster has no edge left along which it could grow."""
        return any(not self._rim(cluster) for cluster in self.odd)

    def _rim(self, cluster: Cluster) -> list[Edge]:
        own = cluster.members
        return [e for d in own for e in self.edges[d] if not all(end in own for end in e.ends)]

    def _growing(self) -> dict[Edge, int]:
        """Returns the edges that grow now, each with the count of its ends that it grows from."""
        self.odd = [each for each in self.odd if each.members and each.is_odd and each.exit is None]
        speeds: dict[Edge, int] = {}
        for cluster in self.odd:
            rim = self._rim(cluster)
            if all(end == BOUNDARY or end in self.edges for edge in rim for end in edge.ends):
                for edge in rim:
                    speeds[edge] = speeds.get(edge, 0) + 1
        return speeds

    def _join(self, edge: Edge) -> None:
        near, far = edge.ends
        first = self.cluster_of.setdefault(near, Cluster({near: 0}))
        to_far = first.members[near] ^ edge.flips
        if far == BOUNDARY:
            first.exit = to_far if first.exit is None else first.exit
            return
        second = self.cluster_of.setdefault(far, Cluster({far: 0}))
        if first is second:
            return
        between = to_far ^ second.members[far]
        if len(first.members) < len(second.members):
            first, second = second, first
        first.members |= {each: flips ^ between for each, flips in second.members.items()}
        self.cluster_of |= dict.fromkeys(second.members, first)
        first.flips ^= second.flips ^ (between if second.is_odd else 0)
        first.is_odd ^= second.is_odd
        if first.exit is None and second.exit is not None:
            first.exit = second.exit ^ between
        second.members = {}
        self.odd += [first] * (first not in self.odd)


class UnionFindStream(qecloop.Stream):
    def __init__(self, shots: int) -> None:
        self.shots = [Shot() for _ in range(shots)]

    def add_round(self, rows: np.ndarray, events: np.ndarray, round: qecloop.Round) -> np.ndarray:
        edges, first = edges_by_detector(str(round.faults), round.detectors), round.detectors.start
        steps = [
            self.shots[row].add_round(edges, (first + np.flatnonzero(own)).tolist())
            for row, own in zip(rows, events, strict=True)
        ]
        return STEP_NS * (1 + np.array(steps))

    def answer(self, rows: np.ndarray, request: qecloop.Request) -> qecloop.Answer:
        words = [self.shots[row].flips() for row in rows]
        flips = [[word >> k & 1 for k in range(request.observables)] for word in words]
        unexplained = np.array([self.shots[row].is_unexplained() for row in rows])
        return qecloop.Answer(np.array(flips, bool), spent_ns=STEP_NS, unexplained=unexplained)


class UnionFind(qecloop.StreamDecoder):
    def begin(self, shots: int) -> UnionFindStream:
        return UnionFindStream(shots)
