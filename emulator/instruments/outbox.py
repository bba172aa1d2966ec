"""Collects the messages that the processor sends in one turn."""

from emulator.instruments.latency import LatencyLog
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots
from protocol.wire.frames import Burst, BurstArray
from protocol.wire.message import INPUT


class Outbox:
    """Adds messages to `bursts`, which the processor replaces at the start of each turn.

    `forward` is the time, in ticks, that a word takes to pass through the processor.
    """

    def __init__(self, latencies: LatencyLog, forward: int) -> None:
        self._latencies, self._forward = latencies, forward
        self.bursts: list[Burst] = []
        self.burst_arrays: list[tuple[int, BurstArray]] = []  # as a `Turn` has them

    def send_array(self, array: BurstArray) -> None:
        self.burst_arrays.append((len(self.bursts), array))

    def send_on(
        self, shots: Shots, time: Column, word: Column, origin: Column, address: int = INPUT
    ) -> None:
        """Passes a word to the sequencers, with no engine on its way."""
        self._latencies.stage("forward", shots, time, self._forward)
        self.broadcast(shots, time + self._forward, address, word, origin)

    def broadcast(
        self, shots: Shots, time: Column, address: int, word: Column, origin: Column
    ) -> None:
        """Sends a word to the sequencers at exactly that time."""
        self.bursts.append(Burst(shots, time, address, word, later(origin, 0)))
