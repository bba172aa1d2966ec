"""Finds room for the clusters' vectors of amplitudes."""

import copy
from collections import defaultdict
from collections.abc import Iterator

from emulator.device.stabilizer.active import Cluster, Merge, Projection, Renaming, VectorStep
from protocol.batches.shots import Shots


class VectorMemory:
    """Gives a cluster one offset in all shots, for as long as any shot has that cluster.

    With `is_for_tile`, its offsets are negative, which the kernel takes for room that every tile
    of shots uses in turn. That room stays in the cache, and lasts for one call of the kernel.

    Attributes:
        amplitudes: How many each shot needs room for, so far.
        width: That of the widest cluster so far.
    """

    def __init__(self, is_for_tile: bool = False) -> None:
        self._is_for_tile = is_for_tile
        self.amplitudes = self.width = 0
        self._offsets: dict[Cluster, int] = {}
        self._users: dict[Cluster, Shots] = {}
        self._free = defaultdict[int, list[int]](list)  # offsets, by width

    @property
    def is_empty(self) -> bool:
        return not self._offsets

    def copy(self) -> "VectorMemory":
        """Returns one with the same offsets, which can be used without changing this one."""
        twin = copy.copy(self)
        twin._offsets, twin._users = {**self._offsets}, {**self._users}
        twin._free = defaultdict(list, {width: [*offsets] for width, offsets in self._free.items()})
        return twin

    def move_to(self, other: "VectorMemory") -> Iterator[tuple[Shots, Renaming, list[int]]]:
        """Yields the steps that copy each cluster to another memory, with shots and offsets."""
        for cluster, shots in self._users.items():
            offsets = [self._offsets[cluster], other._take(shots, cluster)]
            yield shots, Renaming(cluster, cluster), offsets

    def place(self, shots: Shots, step: VectorStep) -> list[int]:
        """Returns the offsets of the vectors that a step reads, and then of any that it makes."""
        if isinstance(step, Merge):
            made = self._take(shots, step.cluster)
            return [self._release(shots, step.low), self._release(shots, step.high), made]
        if isinstance(step, Renaming):
            # A vector may be copied onto itself, so its room is freed first.
            return [self._release(shots, step.old), self._take(shots, step.cluster)]
        if isinstance(step, Projection):
            made = self._take(shots, step.cluster.shrunk)
            if step.cluster.width == 1:
                self._release(shots, step.cluster.shrunk)
            return [self._release(shots, step.cluster), made]
        return [self._take(shots, step.cluster)]

    def _take(self, shots: Shots, cluster: Cluster) -> int:
        if cluster not in self._offsets:
            if not self._free[cluster.width]:
                start, self.amplitudes = self.amplitudes, self.amplitudes + (1 << cluster.width)
                self._free[cluster.width].append(-self.amplitudes if self._is_for_tile else start)
                self.width = max(self.width, cluster.width)
            self._offsets[cluster] = self._free[cluster.width].pop()
        self._users[cluster] = self._users.get(cluster, 0) | shots
        return self._offsets[cluster]

    def _release(self, shots: Shots, cluster: Cluster) -> int:
        offset = self._offsets[cluster]
        self._users[cluster] &= ~shots
        if not self._users[cluster]:
            del self._users[cluster], self._offsets[cluster]
            self._free[cluster.width].append(offset)
        return offset
