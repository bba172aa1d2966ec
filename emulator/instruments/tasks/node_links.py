"""Holds the processor's messages for the decoder nodes, until they leave."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from protocol.batches.batch import Batch
from protocol.batches.column import Column, sooner
from protocol.batches.shots import Shots, from_members, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst


class _Parcel(NamedTuple):
    """Holds messages that leave at one time, and must stay together."""

    shots: Shots
    time: Column
    origin: Column
    words: list[tuple[int, Column]]  # each with its address


class NodeOutbox:
    """Collects the messages for one node.

    Threads run ahead of each other, but a link with a queue needs its messages in the order of
    their times. With `keeps_time_order`, each is held until no thread can make an earlier one.
    """

    def __init__(self, batch: Batch, keeps_time_order: bool) -> None:
        self._batch, self._keeps_time_order = batch, keeps_time_order
        self._parcels: list[_Parcel] = []

    def put(
        self, shots: Shots, time: Column, origin: Column, words: list[tuple[int, Column]]
    ) -> None:
        self._parcels.append(_Parcel(shots, time, origin, words))

    def earliest(self) -> Column:
        """Returns the time of each shot's earliest message."""
        times = (self._batch.where(parcel.shots, parcel.time, NEVER) for parcel in self._parcels)
        return reduce(sooner, [NEVER, *times])

    def take(self, promise: Column) -> list[Burst]:
        """Returns the messages that can leave, if no thread makes another before `promise`."""
        leaving, self._parcels = self._parcels, []
        if self._keeps_time_order:
            parts = [(parcel, select(parcel.time < promise, parcel.shots)) for parcel in leaving]
            held = (parcel._replace(shots=parcel.shots ^ due) for parcel, due in parts)
            self._parcels = [parcel for parcel in held if parcel.shots]
            leaving = self._in_time_order(
                [parcel._replace(shots=due) for parcel, due in parts if due]
            )
        return [
            Burst(shots, time, address, data, origin)
            for shots, time, origin, words in leaving
            for address, data in words
        ]

    def _in_time_order(self, parcels: list[_Parcel]) -> list[_Parcel]:
        batch = self._batch
        if all(isinstance(parcel.time, int) for parcel in parcels):
            return sorted(parcels, key=lambda parcel: parcel.time)
        times = np.full((len(parcels), batch.count), NEVER)
        for row, parcel in zip(times, parcels, strict=True):
            row[batch.members(parcel.shots)] = batch.compress(parcel.shots, parcel.time)
        ordered, counts = [], (times < NEVER).sum(axis=0)
        for rank, places in enumerate(times.argsort(axis=0, kind="stable")[: counts.max()]):
            members = np.flatnonzero(counts > rank)
            for place in np.unique(places[members]).tolist():
                shots = from_members(members[places[members] == place])
                ordered.append(parcels[place]._replace(shots=shots))
        return ordered
