"""Queues a link's messages, each of which waits only for those offered before it."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from protocol.batches.batch import Batch
from protocol.batches.column import Column, bounds, later
from protocol.batches.shots import Shots, select


@dataclass(slots=True)
class _Entry:
    """Holds one message in each of some shots."""

    shots: Shots
    offered: Column
    end: Column  # until which it holds up later messages
    latest_end: int = 0  # in any shot, of this entry and of all that were added before it


class LinkQueue:
    """Keeps the time until which a link's messages hold up later ones, for one segment.

    The processor hands a verdict over when its program collects it, but stamps it with the time
    at which it arrived. With `has_backdated`, the queue therefore remembers every message, so that
    such a verdict can take its place among them. `spacing` is the time to send one message.
    """

    def __init__(self, batch: Batch, has_backdated: bool, spacing: int = 0) -> None:
        self._batch, self._has_backdated, self._spacing = batch, has_backdated, spacing
        self._entries: list[_Entry] = []
        self._last_offer: Column = 0
        self._end: Column = 0

    def free_at(self, shots: Shots, offered: Column) -> Column:
        """Returns when the link is done with every message that was offered up to that time."""
        if not (backdated := self._backdated(shots, offered)):
            return self._end
        batch, free = self._batch, self._batch.where(backdated, 0, self._end)
        times = batch.compress(backdated, offered)
        earliest, latest = int(np.min(times)), int(np.max(times))
        for entry in self._entries[self._first_ending_from(earliest) :]:
            if bounds(entry.offered)[0] <= latest:
                ahead = select(entry.offered < offered + 1, entry.shots & backdated)
                free = batch.where(ahead, later(free, entry.end), free)
        return free

    def add(self, shots: Shots, offered: Column, end: Column) -> None:
        """Notes a message that holds up later ones until `end`."""
        if not shots:
            return
        batch = self._batch
        if self._has_backdated:
            if self._spacing and (backdated := self._backdated(shots, offered)):
                self._push_back(backdated, offered, end)
            self._last_offer = batch.where(
                shots, later(offered, self._last_offer), self._last_offer
            )
            self._entries.append(_Entry(shots, batch.trim(shots, offered), batch.trim(shots, end)))
            self._update_latest_ends(len(self._entries) - 1)
        self._end = batch.where(shots, later(end, self._end), self._end)

    def keep_latest(self, count: int) -> None:
        """Forgets all but so many messages. A backdated one no longer waits for the others."""
        del self._entries[:-count]

    def _backdated(self, shots: Shots, offered: Column) -> Shots:
        return select(offered < self._last_offer, shots) if self._entries else 0

    def _first_ending_from(self, time: int) -> int:
        """Returns a place in the entries, before which all have ended earlier than that time."""
        return bisect_left(self._entries, time, key=lambda entry: entry.latest_end)

    def _push_back(self, shots: Shots, offered: Column, end: Column) -> None:
        """Makes room for a backdated message, so that a busy link keeps to its rate.

        The later messages have been delivered already, so only those still to come are delayed.
        """
        batch, after = self._batch, offered + 1
        start = self._first_ending_from(int(np.min(batch.compress(shots, offered))))
        place = start
        while shots and place < len(self._entries):
            entry, place = self._entries[place], place + 1
            behind = select(after < entry.offered + 1, entry.shots & shots)
            delayed = select(entry.end < end + self._spacing, behind)
            shots ^= behind ^ delayed  # the link was idle for long enough in those
            if delayed:
                end = batch.where(delayed, end + self._spacing, end)
                after = batch.where(delayed, entry.offered, after)
                entry.end = batch.where(delayed, end, entry.end)
                self._end = batch.where(delayed, later(end, self._end), self._end)
        self._update_latest_ends(start)

    def _update_latest_ends(self, start: int) -> None:
        latest = self._entries[start - 1].latest_end if start else 0
        for entry in self._entries[start:]:
            latest = entry.latest_end = max(latest, bounds(entry.end)[1])
