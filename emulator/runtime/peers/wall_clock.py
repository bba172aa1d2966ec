"""Adds real time on top of virtual time: measured latencies, and paced triggers."""

import time

from protocol.batches.column import first
from protocol.wire.clock import HORIZON, NEVER, QUAD, TICKS_PER_NS
from protocol.wire.frames import Turn
from protocol.wire.message import TRIGGER


def scaled(seconds: float, scale: float) -> int:
    return min(round(seconds * scale * 1e9 * TICKS_PER_NS), HORIZON)


class WallClock:
    """Puts a peer's response time in place of the latency that it reports. One shot at a time."""

    def __init__(self, scale: float) -> None:
        self._scale = scale
        self._segment = (-1, -1)

    def retime(self, role: str, asked: list[Turn], answer: Turn, seconds: float) -> None:
        if self._segment != (segment := (answer.batch.first, answer.segment)):
            self._segment, self._busy_until, self._shift = segment, 0, 0
        heard = [first(b.time) for turn in asked for b in turn.bursts if b.address != TRIGGER]
        latency = scaled(seconds, self._scale) if heard else 0
        if role == "sequencer":
            self._delay_pulses(answer, latency)
        elif heard:
            for index, burst in enumerate(answer.bursts):
                # One answer may cover several readouts, so each is timed from its own.
                arrival = min((t for t in heard if t >= first(burst.origin)), default=max(heard))
                self._busy_until = max(self._busy_until, arrival + latency)
                answer.bursts[index] = burst._replace(time=self._busy_until)

    def _delay_pulses(self, answer: Turn, latency: int) -> None:
        """Delays a sequencer's pulses by its response time, and keeps their spacing."""
        if answer.trains:
            overlap = self._busy_until - min(first(train.time) for train in answer.trains)
            self._shift = -(-max(latency, overlap) // QUAD) * QUAD
        answer.trains = [train._replace(time=train.time + self._shift) for train in answer.trains]
        if answer.clock < NEVER:
            answer.clock = self._busy_until = first(answer.clock) + self._shift


class Pacer:
    """Paces triggers. After a late one the beat starts afresh, so that no burst follows."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._due = 0.0

    def wait(self) -> tuple[bool, float]:
        """Waits for the next trigger. Returns whether the ring missed it, and how late it came."""
        now = time.perf_counter()
        due = self._due or now
        if due > now:
            time.sleep(due - now)
        self._due = max(due, now) + self._seconds
        return now > due, max(time.perf_counter() - due, 0)
