"""Latencies, measured on each message's timestamps by the component that sees both ends."""

from collections import Counter
from typing import Any

import numpy as np

from protocol.batch import Batch, Column, Shots
from protocol.frames import Burst


class Meter:
    """With `events`, it also keeps each span of the batch's first shot, for a trace."""

    def __init__(self, batch: Batch, events: bool = False) -> None:
        self._batch = batch
        self._stages: dict[str, list[int]] = {}
        self._loop: Counter[int] = Counter()
        self._events: list[list[Any]] | None = [] if events else None
        self.segment = 0

    def stage(
        self, name: str, shots: Shots, start: Column, span: Column, about: Burst | None = None
    ) -> None:
        """`span` is what the component added to the timestamp `start`."""
        count = self._batch.size(shots)
        sums = self._stages.setdefault(name, [0, 0])
        if isinstance(span, int):
            sums[0] += span * count
        else:
            own = span if shots == self._batch.all else span.take(self._batch.members(shots))
            sums[0] += int(own.sum(dtype=float))
        sums[1] += count
        if self._events is not None:
            self.event(name, shots, start, start + span, about)

    def event(
        self, name: str, shots: Shots, start: Column, end: Column, about: Burst | None = None
    ) -> None:
        if self._events is not None and shots & 1:
            columns = [start, end, *([about.address, about.data] if about else [])]
            values = [c if isinstance(c, int) else int(c[0]) for c in columns]
            self._events.append([name, self.segment, *values])

    def loop(self, shots: Shots, latency: Column) -> None:
        spans = self._batch.compress(shots, latency)
        if isinstance(spans, int):
            self._loop[spans] += self._batch.size(shots)
            return
        low = int(spans.min())
        if int(spans.max()) - low < 1 << 16:
            counts = np.bincount(spans - low)
            values = np.flatnonzero(counts)
            values, counts = values + low, counts[values]
        else:
            values, counts = np.unique(spans, return_counts=True)
        self._loop.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))

    def report(self) -> dict[str, Any]:
        # A sum may pass 64 bits, so it travels as a float.
        report: dict[str, Any] = {
            "stages": {name: [float(total), n] for name, (total, n) in self._stages.items()}
        }
        if self._loop:
            report["loop"] = list(self._loop.items())
        if self._events:
            report["events"] = self._events
        return report
