"""Implements a receiver (X6), which assigns each channel's state to a processor's input."""

from emulator.instruments.latency import LatencyLog
from emulator.instruments.reports import InstrumentReport
from emulator.instruments.settings import ReceiverSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.wire.frames import Burst, Turn
from protocol.wire.message import INPUT, RESULTS, SIGNAL, WIDE_SIGNAL, kind_of


class Receiver:
    """Turns each signal into an input word or a word of results, a fixed time later."""

    def __init__(self, name: str, settings: ReceiverSettings, batch: Batch) -> None:
        self._name, self._inputs, self._latency = name, settings.inputs, settings.latency
        self._latencies = LatencyLog(batch, settings.events)

    def step(self, turns: list[Turn]) -> Turn:
        (turn,) = turns
        bursts, self._latencies.segment = [], turn.segment
        for shots, time, address, signal, origin in turn.bursts:
            if kind_of(address) == WIDE_SIGNAL:
                results = address - WIDE_SIGNAL + RESULTS
                bursts.append(Burst(shots, time + self._latency, results, signal, origin))
                self._latencies.stage("receiver", shots, time, self._latency)
            if address != SIGNAL:
                continue
            word: Column = 0
            for channel, line in enumerate(self._inputs):
                measured = (signal >> (8 + channel)) & 1
                level = measured & (signal >> channel)
                word = word | (((measured << 8) | level) << (line - 1))
            bursts.append(Burst(shots, time + self._latency, INPUT, word, origin))
            self._latencies.stage("receiver", shots, time, self._latency)
        out = turn.relay(self._name, bursts)
        for place, array in turn.burst_arrays:
            times, addresses = array.times + self._latency, array.addresses - WIDE_SIGNAL + RESULTS
            out.burst_arrays.append((place, array._replace(times=times, addresses=addresses)))
            self._latencies.stage_of_all("receiver", len(times), self._latency)
        return out

    def report(self, live: Shots) -> InstrumentReport:
        return self._latencies.report()
