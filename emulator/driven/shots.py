"""Simulates a batch of shots in which a controller says what to play, and when."""

import threading
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.states import FramedStates, as_array
from emulator.driven.chip import DrivenChip, PlayCode
from emulator.driven.clocks import Clocks, QubitClocks, all_free
from emulator.driven.limits import (
    BusyError,
    ShotLimits,
    check_clocks,
    check_frames,
    check_qubits,
    shown_ns,
)
from emulator.driven.plays import TimedPlay
from emulator.driven.readout_path import ReadoutPath
from emulator.instruments.settings import LinkSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column, as_int64, from_words, later
from protocol.batches.shots import Shots, from_flags, lowest, select
from protocol.wire.frames import Burst as Message


class SharedParts(NamedTuple):
    """Holds the parts that all batches of one device share.

    Attributes:
        references: The cache of noiseless reference runs.
        references_lock: Guards that cache, as each client of a server has its own thread.
    """

    seed: int
    links: list[LinkSettings]
    limits: ShotLimits
    references: ReferenceRuns
    references_lock: threading.Lock


class ArrivedWord(NamedTuple):
    """Holds a word of `width` results, with each copy of it that has reached the controller."""

    width: int
    copies: list[Message]


class PlayOutcome(NamedTuple):
    """Holds the ticks at which a play started and ended, and its words of results in order."""

    start: Column
    end: Column
    words: list[ArrivedWord]


class DrivenShots:
    """Simulates a batch of shots, one play after another.

    A shot's measurement results depend only on the seed, its number, and its own plays.
    """

    def __init__(self, parts: SharedParts, chip: DrivenChip, batch: Batch) -> None:
        self.chip, self.batch = chip, batch
        self._limits, self._lock = parts.limits, parts.references_lock
        self._clocks = QubitClocks(batch)
        self._path = ReadoutPath(chip.rack, parts.links, batch)
        self._has_rotations = False
        self._is_spoilt = False  # by a play that has begun and not ended
        check_frames(chip.layout.rows, len(chip.qubits), batch.count)
        width = chip.rack.limits.active_qubits
        self._states = FramedStates(RowLayout((), 0), parts.references, width, parts.seed, batch)
        self._states.enlarge(chip.layout)
        for number, burst in enumerate(chip.bursts):
            struck = from_flags(burst.strikes(parts.seed, number, batch.first, batch.count))
            self._states.frames.run(struck, as_array(chip.layout.mark_burst(number)))

    def free_tick(self, qubits: list[int]) -> Column:
        """Returns the tick from which all of those qubits are free."""
        return all_free(self._clocks.of(self.chip.qubit_set(qubits)))

    def play(self, play: TimedPlay, shots: Shots, time: Column, may_wait: bool) -> PlayOutcome:
        """Plays at `time`, or with `may_wait` as soon after it as the qubits are free.

        If it raises InputError, nothing has changed.
        """
        if self._is_spoilt:
            raise InputError(
                "a play was interrupted, which has spoilt these shots; call next_shots"
            )
        chip, code = self.chip.prepared_for(play)
        check_qubits((self._clocks.qubits | code.qubits).bit_count(), chip.rack.limits.qubits)
        clocks = self._clocks.of(code.qubits)
        if may_wait:
            time = later(all_free(clocks), time)
        else:
            self._check_free(clocks, shots, time)
        end = time + play.ticks
        self._limits.check_end(end, shots)
        if not shots:
            return PlayOutcome(time, end, [])
        check_frames(chip.layout.rows, len(chip.qubits), self.batch.count)
        check_clocks(self._clocks, code.qubits, self.batch.count)
        if play.has_rotations or self._has_rotations:
            self._check_amplitudes(shots, code)
        # If an exception ends the rest early, as Ctrl-C does, the flag stays set.
        self._is_spoilt = True
        if chip is not self.chip:
            self._states.enlarge(chip.layout)
            self.chip = chip
        self._has_rotations |= play.has_rotations
        self._decay(clocks, shots, time)
        self._clocks.hold(code.qubits, clocks, shots, end)
        words = self._perform(code, shots, time)
        self._is_spoilt = False
        return PlayOutcome(time, end, words)

    def _check_free(self, clocks: Clocks, shots: Shots, time: Column) -> None:
        for members, clock in clocks.items():
            if early := select(time < clock.free_tick, shots):
                row, qubit = lowest(early), self.chip.qubits[lowest(members)]
                start, free = (shown_ns(_in_row(column, row)) for column in (time, clock.free_tick))
                where = f" in row {row}" if self.batch.count > 1 else ""
                raise BusyError(
                    f"cannot play at {start}{where}, as qubit {qubit} is not free until {free}",
                    "play later, or leave at_ns out",
                )

    def _check_amplitudes(self, shots: Shots, code: PlayCode) -> None:
        with self._lock:
            memory = self._states.room_needed(shots, (piece.lowered for piece in code.pieces))
        self._limits.check_amplitudes(memory, self.chip.rack.limits.active_qubits, self.batch.count)

    def _decay(self, clocks: Clocks, shots: Shots, time: Column) -> None:
        """Lets each qubit decay since its last play. One that has had no play does not decay."""
        idle = []
        for free_tick, used in clocks.values():
            ticks = time - free_tick
            idle.append((select(ticks > 0, shots & used), ticks))
        for clock, code in self.chip.decay_runs(tuple(clocks)):
            waiting, ticks = idle[clock]
            if waiting:
                self._states.frames.decay(waiting, code, ticks)

    def _perform(self, code: PlayCode, shots: Shots, time: Column) -> list[ArrivedWord]:
        words, count = [], self.batch.count
        if len(code.exposure):
            self._states.frames.run(shots, code.exposure)
        for piece in code.pieces:
            results = self._states.frames.blank_results(len(piece.words))
            with self._lock:  # for one piece only, so that a long play holds up no other client
                self._states.sample(shots, piece.lowered, results)
            for number, (index, width, ticks) in enumerate(piece.words):
                word = from_words(results[number, :count].copy())  # a view would keep them all
                words.append(ArrivedWord(width, self._path.carry(shots, time + ticks, index, word)))
            time = time + piece.ticks
        return words


def _in_row(column: Column, row: int) -> int:
    values = as_int64(column)
    return values if isinstance(values, int) else int(values[row])
