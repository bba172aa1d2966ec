"""Presents the state-vector simulator to the device, from pulses to readout signals."""

import numpy as np

from emulator.config.schema import RackFile
from emulator.device.records import ABSENT, RecordKey, pack_columns
from emulator.device.simulator import Readouts, SegmentOutcome
from emulator.paper.statevector.digitizer import Tone, unrecorded_tones
from emulator.paper.statevector.operations import PulseTranslator
from emulator.paper.statevector.schedule import Schedule
from emulator.paper.statevector.settings import TriggerSettings
from emulator.paper.statevector.states import Acquisition, Chip, ShotStates
from protocol.batches.batch import Batch
from protocol.batches.column import Column, spread
from protocol.batches.shots import Shots, from_flags
from protocol.wire.frames import Burst, Train
from protocol.wire.message import SIGNAL

_READ_AND_RESULT = 0x101  # the two bits that qubit 0, or channel 0, has in a word


class StateVectorSimulator:
    """Holds what is computed once for a run: the gates of its pulses, and its wiring."""

    def __init__(
        self,
        rack: RackFile,
        triggers: dict[str, TriggerSettings],
        read_together: list[list[str]],
        seed: int,
    ) -> None:
        number = [*rack.qubits].index
        self.chip = Chip(PulseTranslator(rack), seed)
        self.channels = {
            name: [*map(number, receiver.inputs)] for name, receiver in rack.receivers.items()
        }
        self.triggers = {number(qubit): trigger for qubit, trigger in triggers.items()}
        # Indexed by a bit mask of qubits: whether the programs never read just those together.
        self.is_unmeant = np.full(256, bool(read_together))
        for qubits in read_together:
            self.is_unmeant[sum(1 << number(qubit) for qubit in qubits)] = False
        self.checks_grouping = bool(read_together)
        self.chip.load_kernel()

    def qubits(self, batch: Batch, segment: int, given: bytes | None) -> "StateVectorQubits":
        return StateVectorQubits(self, batch, segment)


class StateVectorQubits:
    """Simulates one batch through one segment. `Qubits` says what the device expects of it."""

    def __init__(self, simulator: StateVectorSimulator, batch: Batch, segment: int) -> None:
        self._simulator, self._batch, self._segment = simulator, batch, segment
        self._translator = simulator.chip.translator
        self._states, self._schedule = ShotStates(simulator.chip, batch, segment), Schedule(batch)
        self._end: Column = ABSENT  # of each shot's last readout
        self._warnings: dict[tuple[str, str], Shots] = {}
        self._regrouped: Shots = 0
        self.horizon: Column = 0

    @property
    def clock(self) -> Column:
        return self.horizon

    def play(self, trains: list[tuple[str, Train]]) -> None:
        trains = [(line, train.written_out()) for line, train in trains]
        missed = unrecorded_tones(self._batch, trains, self._simulator.triggers, self._translator)
        for index, (line, train) in enumerate(trains):
            if train.pulses:
                self._schedule_pulses(line, train, index, missed)

    def advance(self, shots: Shots, promise: Column, wake: Column) -> Readouts:
        simulator = self._simulator
        acquisitions = self._states.advance(self._schedule, shots, promise, wake)
        self.horizon = self._states.horizon
        for acquired, words, end in acquisitions:
            if simulator.checks_grouping:
                self._regrouped |= from_flags(simulator.is_unmeant.take(words >> 8)) & acquired
            self._end = self._batch.where(acquired, end, self._end)
        signals = {
            receiver: [
                burst
                for acquisition in acquisitions
                for burst in self._signals(qubits, acquisition)
            ]
            for receiver, qubits in simulator.channels.items()
        }
        return Readouts(signals, acquisitions[0].shots if acquisitions else 0)

    def outcome(self) -> SegmentOutcome:
        readouts = {
            RecordKey("readout", self._segment, name, position): row
            for name, rows in zip(
                self._translator.model.names, self._states.readouts(), strict=True
            )
            for position, row in enumerate(rows)
        }
        end = {RecordKey("end", self._segment, "", 0): self._end}
        columns = pack_columns(readouts) + pack_columns(end)
        return SegmentOutcome(columns, self._warnings, self._regrouped)

    def _schedule_pulses(
        self, line: str, train: Train, index: int, missed: dict[Tone, Shots]
    ) -> None:
        shots, translator = train.shots, self._translator
        row, base = self._schedule.place(line, shots, train.time)
        for place, pulse in enumerate(train.pulses):
            operations, warning = translator.translate(line, pulse)
            time = base + pulse.offset
            for operation in operations:
                unheard = missed.get(Tone(index, place, operation.target), 0) if missed else 0
                if heard := shots ^ unheard if unheard else shots:
                    self._schedule.add(heard, row, time, operation, pulse.phase)
                for substitute in translator.unrecorded(operation) if unheard else ():
                    self._schedule.add(unheard, row, time, substitute, 0)
            if warning:
                self._warnings[line, warning] = self._warnings.get((line, warning), 0) | shots

    def _signals(self, qubits: list[int], acquisition: Acquisition) -> list[Burst]:
        """Returns one receiver's signals for an acquisition. `qubits` are on its channels."""
        shots, words, end = acquisition
        ours = words & np.uint16(sum(_READ_AND_RESULT << qubit for qubit in qubits))
        if not ours.any():
            return []
        return [
            Burst(from_flags(ours) & shots, end, SIGNAL, _by_channel(qubits, spread(ours)), end)
        ]


def _by_channel(qubits: list[int], word: Column) -> Column:
    """Reorders a word with two bits for each qubit into two bits for each receiver channel."""
    return sum(
        ((word >> qubit) & _READ_AND_RESULT) << channel for channel, qubit in enumerate(qubits)
    )
