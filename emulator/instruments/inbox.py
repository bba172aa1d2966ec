"""Messages that have been delivered and not yet read, in order for each shot."""

from collections.abc import Callable
from functools import reduce
from operator import or_

from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots, select
from protocol.wire.clock import LONG_AGO
from protocol.wire.frames import Burst


class Inbox:
    """Keeps a queue for each shot of a batch, as one list of bursts."""

    def __init__(self) -> None:
        self._bursts: list[Burst] = []

    def __bool__(self) -> bool:
        return bool(self._bursts)

    def put(self, burst: Burst) -> None:
        self._bursts.append(burst)

    def take(self, shots: Shots, due: Callable[[Burst, Shots], Shots] | None = None) -> list[Burst]:
        """Removes each shot's oldest message. `due` says which of a burst's shots may have it."""
        taken, kept = [], []
        for index, burst in enumerate(self._bursts):
            hit = burst.shots & shots
            shots ^= hit
            if hit and due:
                hit = due(burst, hit)
            if hit:
                taken.append(burst.only(hit))
            if hit != burst.shots:
                kept.append(burst.only(burst.shots ^ hit) if hit else burst)
            if not shots:
                self._bursts[: index + 1] = kept
                return taken
        self._bursts = kept
        return taken

    def take_all(self, shots: Shots, before: Column) -> list[Burst]:
        """Removes and returns each shot's messages that arrived `before` a time, oldest first."""

        def due(burst: Burst, among: Shots) -> Shots:
            return select(burst.time < before, among)

        taken: list[Burst] = []
        while shots and (bursts := self.take(shots, due)):
            taken += bursts
            shots = reduce(or_, (burst.shots for burst in bursts))
        return taken

    def oldest(self) -> list[Burst]:
        """Returns each shot's oldest message, and leaves it in place."""
        heads, seen = [], 0
        for burst in self._bursts:
            if shots := burst.shots & ~seen:
                heads.append(burst.only(shots))
                seen |= shots
        return heads

    def unread(self, among: Shots = -1) -> Shots:
        """Returns the shots, of `among` or of all, that have an unread message."""
        shots = 0
        for burst in self._bursts:
            shots |= burst.shots & among
            if shots == among:
                break
        return shots

    def age(self, live: Shots) -> None:
        """Starts a new segment, in which every queued message counts as having arrived long ago."""
        self._bursts = [
            Burst(burst.shots & live, LONG_AGO, burst.address, burst.data, LONG_AGO)
            for burst in self._bursts
            if burst.shots & live
        ]


def coalesce(batch: Batch, bursts: list[Burst]) -> list[Burst]:
    """Merges consecutive bursts to one address for different shots, so that arrays do the work."""
    if len(bursts) < 2:
        return bursts
    groups: list[list[Burst]] = []
    covered: list[Shots] = []
    for burst in bursts:
        if groups and burst.address == groups[-1][0].address and not burst.shots & covered[-1]:
            groups[-1].append(burst)
            covered[-1] |= burst.shots
        else:
            groups.append([burst])
            covered.append(burst.shots)
    return [
        group[0]
        if len(group) == 1
        else Burst(
            shots,
            batch.join((burst.shots, burst.time) for burst in group),
            group[0].address,
            batch.join((burst.shots, burst.data) for burst in group),
            batch.join((burst.shots, burst.origin) for burst in group),
        )
        for shots, group in zip(covered, groups, strict=True)
    ]
