"""Latencies, measured on each message's timestamps by the component that sees both ends."""

from collections import Counter

import numpy as np

from emulator.instruments.reports import Event, InstrumentReport
from protocol.batches.batch import Batch
from protocol.batches.column import Column, first, offset
from protocol.batches.shots import Shots
from protocol.wire.frames import Burst


class LatencyLog:
    """Sums the latency of each stage. With `events`, it also traces the batch's first shot."""

    def __init__(self, batch: Batch, events: bool = False) -> None:
        self._batch = batch
        self._stages: dict[str, list[int]] = {}
        self._loop: Counter[int] = Counter()
        self._events: list[Event] | None = [] if events else None
        self.segment = 0

    def stage(
        self, name: str, shots: Shots, start: Column, span: Column, about: Burst | None = None
    ) -> None:
        """Records that a stage added `span` ticks to the timestamp `start`."""
        count = self._batch.size(shots)
        sums = self._stages.setdefault(name, [0, 0])
        if isinstance(span, int):
            sums[0] += span * count
        else:
            sums[0] += span.offset * count + self._batch.sum_of_deltas(shots, span)
        sums[1] += count
        if self._events is not None:
            self.event(name, shots, start, start + span, about)

    def stage_of_all(self, name: str, messages: int, span: int) -> None:
        """Records that a stage added `span` ticks to so many messages of every shot."""
        sums, count = self._stages.setdefault(name, [0, 0]), messages * self._batch.count
        sums[0] += span * count
        sums[1] += count

    def add_stages(self, other: "LatencyLog") -> None:
        for name, (total, count) in other._stages.items():
            sums = self._stages.setdefault(name, [0, 0])
            sums[0] += total
            sums[1] += count

    def total(self, name: str) -> int:
        """Returns the ticks of a stage, summed over all shots."""
        return self._stages.get(name, [0])[0]

    def event(
        self, name: str, shots: Shots, start: Column, end: Column, about: Burst | None = None
    ) -> None:
        """Records an event for a trace: name, segment, start, end, and any address and data."""
        if self._events is not None and shots & 1:
            columns = [start, end, *([about.address, about.data] if about else [])]
            self._events.append([name, self.segment, *map(first, columns)])

    def loop(self, shots: Shots, latency: Column) -> None:
        usual = self._batch.size(shots)
        if not isinstance(latency, int):
            deltas, low = self._batch.deltas(shots, latency), latency.low - latency.offset
            if latency.high - latency.low < len(deltas):
                counts = np.bincount(np.subtract(deltas, low, dtype=np.intp))
                values = np.flatnonzero(counts)
                values, counts = values + low, counts[values]
            else:
                values, counts = np.unique(deltas, return_counts=True)
            for value, count in zip(values.tolist(), counts.tolist(), strict=True):
                self._loop[latency.offset + value] += count
            usual -= len(deltas)
        if usual:
            self._loop[offset(latency)] += usual

    def report(self) -> InstrumentReport:
        # A sum may pass 64 bits, so it travels as a float.
        stages = {name: (float(total), count) for name, (total, count) in self._stages.items()}
        return InstrumentReport(
            stages=stages, loop=[*self._loop.items()], events=self._events or []
        )
