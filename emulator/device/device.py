"""Turns pulses into readout signals, and decides whether the ring takes another turn."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import TypeAlias

from msgspec import Struct

from emulator.common.errors import RunError
from emulator.device.records import ABSENT, PackedColumn, RecordKey, pack_columns
from emulator.device.simulator import Hold, Simulator
from emulator.device.simulators import SimulatorSettings
from emulator.instruments.reports import Stall
from protocol.batches.batch import Batch
from protocol.batches.column import Column, bounds, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import DEVICE, Burst, BurstArray, Train, Turn

Outgoing: TypeAlias = list[tuple[str, Turn]]  # each turn with its listener


class DeviceSettings(Struct, kw_only=True):
    """Holds what the device is loaded with. The limits end a program that would never stop."""

    simulator: SimulatorSettings
    seed: int
    # The sender and the listener of each frame that begins a turn. The device itself feeds the
    # receivers. The decoders' answers join the next turn too, so that the ring stays one.
    feeds: list[tuple[str, str]]
    max_turns: int
    max_segments: int
    relays_promises: bool = False  # a decoder node's `clock` and `wake` are for the processor


class DeviceReport(Struct, kw_only=True):
    """Holds the device's report on a batch. Each `bytes` has a bit for each shot."""

    completed: bytes
    stalls: list[Stall]
    regrouped: bytes  # a late readout pulse joined the wrong input word, or made its own
    warnings: list[tuple[str, int, str]]  # a text, its count of shots, and the sequencer
    holds: list[tuple[int, Hold]]  # of a traced shot, each with its segment


class RingDevice:
    """Runs one batch. `start` and `step` give the turns to send, or none once it is over."""

    def __init__(
        self,
        settings: DeviceSettings,
        simulator: Simulator,
        run: int,
        batch: Batch,
        given: bytes | None = None,
    ) -> None:
        self._given = given
        self._settings, self._simulator, self._run, self.batch = settings, simulator, run, batch
        self._relayed = {sender for sender, _ in settings.feeds} - {DEVICE}
        self.live = batch.all
        self._turn_number = self._segment = -1
        self._markers: dict[RecordKey, Column] = {}
        self._columns: list[PackedColumn] = []
        self._stalls: list[Stall] = []
        self._warnings: dict[tuple[str, str], Shots] = {}
        self._regrouped: Shots = 0
        self._holds: list[tuple[int, Hold]] = []

    def start(self) -> Outgoing:
        """Begins the next segment. The processor answers a new segment with the trigger."""
        self._segment += 1
        self._qubits = self._simulator.qubits(self.batch, self._segment, self._given)
        self._clock: Column = 0
        self._active = self.live  # the shots that moved in the last turn
        self._first_turn = self._turn_number + 1
        return self._turns({}, {})

    def step(self, turns: list[Turn]) -> Outgoing:
        """Takes a turn from each sequencer, and from each decoder."""
        trains = [(turn.sender, train) for turn in turns for train in turn.trains]
        if self._turn_number > self._first_turn:
            self._check_promises(trains)
        for line, train in trains:
            self._record_markers(line, train)
        self._qubits.play(trains)
        answers = {turn.sender: turn for turn in turns if turn.sender in self._relayed}
        heeded = [t for t in turns if not (self._settings.relays_promises and t.sender in answers)]
        promise = reduce(sooner, (turn.clock for turn in heeded))
        wake = reduce(sooner, (turn.wake for turn in heeded))
        woken = select(wake < NEVER, self._active)
        readouts = self._qubits.advance(self._active, promise, wake)
        answered = (burst.shots for turn in answers.values() for burst in turn.bursts)
        self._active = reduce(or_, answered, woken | readouts.shots)
        if woken:
            self._clock = later(self._clock, self.batch.where(woken, self._qubits.clock, 0))
        limit = self._settings.max_turns
        if self._active and self._turn_number - self._first_turn >= limit:
            self._give_up(self._active, f"{limit} rounds of feedback in a segment", "turns")
        elif self._active:
            return self._turns(readouts.signals, answers)
        return self._end_segment(turns)

    def columns(self) -> list[PackedColumn]:
        """Returns the shots' records, once the batch is over."""
        return self._columns + pack_columns(self._markers)

    def report(self) -> DeviceReport:
        warned = self._warnings.items()
        return DeviceReport(
            completed=self.batch.pack(self.live),
            stalls=self._stalls,
            regrouped=self.batch.pack(self._regrouped),
            warnings=[(text, shots.bit_count(), line) for (line, text), shots in warned],
            holds=self._holds,
        )

    def _check_promises(self, trains: list[tuple[str, Train]]) -> None:
        starts = [
            (line, train.shots, train.time + min(pulse.offset for pulse in train.pulses))
            for line, train in trains
            if train.pulses
        ]
        # A shot that is over has a horizon of NEVER, which would make every comparison wide.
        last = max((bounds(start)[1] for _, _, start in starts), default=0)
        horizon = sooner(self._qubits.horizon, last + 1)
        for line, shots, start in starts:
            if select(start < horizon, shots):
                raise RunError(
                    f"{line} played a pulse earlier than it had promised (rule T7), or was sent a "
                    "word too early; check any outside component with `qecloop conform`"
                )

    def _record_markers(self, line: str, train: Train) -> None:
        batch, shots = self.batch, train.shots
        for marker in {marker.marker for marker in train.markers}:
            offsets = [raised.offset for raised in train.markers if raised.marker == marker]
            counted = RecordKey("marker_count", self._segment, line, marker)
            timed = counted._replace(kind="marker_time")
            count, first = self._markers.get(counted, ABSENT), self._markers.get(timed, ABSENT)
            self._markers[counted] = batch.where(shots, later(count, 0) + len(offsets), count)
            time = train.time + min(offsets)
            earliest = select((first == ABSENT) | (time < first), shots)
            self._markers[timed] = batch.where(earliest, time, first)

    def _turns(
        self, signals: Mapping[str, Sequence[Burst | BurstArray]], answers: dict[str, Turn]
    ) -> Outgoing:
        """Returns the next turn's frames. `signals` are by receiver, and `answers` by decoder."""
        self._turn_number += 1
        header = self._run, self.batch, self._turn_number, self._segment, self.live, self._clock
        outgoing = []
        for sender, listener in self._settings.feeds:
            turn = Turn(sender, *header)
            if sender == DEVICE:
                turn.add(signals.get(listener, ()))
            if answer := answers.get(sender):
                turn.bursts = answer.bursts
                if self._settings.relays_promises:
                    turn.clock, turn.wake = answer.clock, answer.wake
            outgoing.append((listener, turn))
        return outgoing

    def _end_segment(self, turns: list[Turn]) -> Outgoing:
        outcome, parked = self._qubits.outcome(), 0
        self._columns += outcome.columns
        self._regrouped |= outcome.regrouped
        self._holds += [(self._segment, hold) for hold in outcome.holds]
        for key, shots in outcome.warnings.items():
            self._warnings[key] = self._warnings.get(key, 0) | shots
        for reason, shots in outcome.failures:
            self._fail(shots & self.live, reason)
        for turn in turns:
            self.live &= ~turn.waiting
            parked |= turn.parked
        for reason, shots in outcome.unfinished:
            self._fail(shots & self.live, reason)
        parked &= self.live
        limit = self._settings.max_segments
        if parked and self._segment + 1 >= limit:
            self._give_up(parked, f"{limit} segments in a shot", "segments")
        elif parked:
            return self.start()
        return []

    def _give_up(self, shots: Shots, what: str, key: str) -> None:
        remedy = f"if it is not, raise limits.{key}"
        self._fail(shots, f"stops after {what}, as the loop looks endless; {remedy}")

    def _fail(self, shots: Shots, reason: str) -> None:
        if shots:
            self.live &= ~shots
            packed = self.batch.pack(shots)
            self._stalls.append(
                Stall(kind="fault", reason=reason, segment=self._segment, shots=packed)
            )
