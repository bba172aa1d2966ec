"""Finds room for the clusters' vectors of amplitudes."""

from collections import defaultdict

from emulator.device.stabilizer.active import Cluster, Merge, Projection, Renaming, VectorStep
from protocol.batches.shots import Shots


class VectorMemory:
    """Gives a cluster one offset in all shots, for as long as any shot has that cluster.

    Attributes:
        amplitudes: How many each shot needs room for, so far.
        width: That of the widest cluster so far.
    """

    def __init__(self) -> None:
        self.amplitudes = self.width = 0
        self._offsets: dict[Cluster, int] = {}
        self._users: dict[Cluster, Shots] = {}
        self._free = defaultdict[int, list[int]](list)  # offsets, by width

    def place(self, shots: Shots, step: VectorStep) -> list[int]:
        """Returns the offsets of the vectors that a step reads, and then of any that it makes."""
        if isinstance(step, Merge):
            made = self._take(shots, step.cluster)
            return [self._release(shots, step.low), self._release(shots, step.high), made]
        if isinstance(step, Renaming):
            made = self._take(shots, step.cluster)
            return [self._release(shots, step.old), made]
        if isinstance(step, Projection):
            made = self._take(shots, step.cluster.shrunk)
            if step.cluster.width == 1:
                self._release(shots, step.cluster.shrunk)
            return [self._release(shots, step.cluster), made]
        return [self._take(shots, step.cluster)]

    def _take(self, shots: Shots, cluster: Cluster) -> int:
        if cluster not in self._offsets:
            if not self._free[cluster.width]:
                self._free[cluster.width].append(self.amplitudes)
                self.amplitudes += 1 << cluster.width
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
