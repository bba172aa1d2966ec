"""A batch of shots on the ring's simulator, in which a controller says what to play, and when."""

from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.device.stabilizer.kernel import TILE_SHOTS
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.states import FramedStates, as_array
from emulator.driven.chip import DrivenChip, PlayCode
from emulator.driven.clocks import Clocks, QubitClocks, all_free
from emulator.driven.plays import TimedPlay
from emulator.driven.readout_path import ReadoutPath
from emulator.instruments.settings import LinkSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column, as_int64, bounds, from_words, later
from protocol.batches.shots import Shots, from_flags, lowest, select
from protocol.wire.clock import HORIZON, TICKS_PER_NS
from protocol.wire.frames import Burst

MOST_BYTES = 4 << 30  # of a batch's frames, of its amplitudes, and of one play's results
_AMPLITUDE_BYTES = 16


class BusyError(InputError):
    """A play would start before one of its qubits is free."""


class TooLateError(InputError):
    """A play would end after the last time that a shot may reach."""


class TooLargeError(InputError):
    """A play would need too wide a cluster, or too much memory."""


class ShotLimits(NamedTuple):
    """The last tick that a batch may reach, and the bytes that its amplitudes may take."""

    last_tick: int = HORIZON
    amplitude_bytes: int = MOST_BYTES


class SharedParts(NamedTuple):
    """What one batch after another is made with."""

    seed: int
    links: list[LinkSettings]
    references: ReferenceRuns
    limits: ShotLimits


class ArrivedWord(NamedTuple):
    """A word of so many results, with each copy of it that has reached the controller."""

    width: int
    copies: list[Burst]


class PlayOutcome(NamedTuple):
    """The ticks at which a play started and ended, and its words of results in order."""

    start: Column
    end: Column
    words: list[ArrivedWord]


def shown_ns(ticks: int) -> str:
    return f"{ticks / TICKS_PER_NS:,.2f}".rstrip("0").rstrip(".") + " ns"


class DrivenShots:
    """A shot's outcome follows from the seed, its number, and what it has played itself."""

    def __init__(self, parts: SharedParts, chip: DrivenChip, batch: Batch) -> None:
        self.chip, self.batch, self._limits = chip, batch, parts.limits
        self._clocks = QubitClocks(batch)
        self._path = ReadoutPath(chip.rack, parts.links, batch)
        self._has_rotations = self._is_in_a_play = False
        self._check_frames(chip)
        width = chip.rack.limits.active_qubits
        self._states = FramedStates(RowLayout((), 0), parts.references, width, parts.seed, batch)
        self._states.enlarge(chip.layout)
        for number, burst in enumerate(chip.bursts):
            struck = from_flags(burst.strikes(parts.seed, number, batch.first, batch.count))
            self._states.frames.run(struck, as_array(chip.layout.mark_burst(number)))

    def free(self, qubits: list[int]) -> Column:
        """Returns the tick from which all of those qubits are free."""
        return all_free(self._clocks.of(self.chip.qubit_set(qubits)))

    def play(self, play: TimedPlay, shots: Shots, time: Column, may_wait: bool) -> PlayOutcome:
        """Plays at `time`, or with `may_wait` as soon after it as the qubits are free.

        If it raises InputError, nothing has changed.
        """
        if self._is_in_a_play:
            raise InputError(
                "a play was interrupted, which has spoilt these shots; call next_shots"
            )
        chip = self.chip if play in self.chip.lowered else self.chip.with_room_for(play)
        code = chip.code(play)
        clocks = self._clocks.of(code.qubits)
        if may_wait:
            time = later(all_free(clocks), time)
        else:
            self._check_free(clocks, shots, time)
        end = time + play.ticks
        if bounds(end)[1] > self._limits.last_tick and select(end > self._limits.last_tick, shots):
            raise TooLateError(
                f"the play would end after {shown_ns(self._limits.last_tick)}, which is as long "
                "as a shot may last; begin new shots"
            )
        if not shots:
            return PlayOutcome(time, end, [])
        if play.has_rotations or self._has_rotations:
            self._check_amplitudes(shots, code)
        self._check_frames(chip)
        self._is_in_a_play = True
        if chip is not self.chip:
            self._states.enlarge(chip.layout)
            self.chip = chip
        self._has_rotations |= play.has_rotations
        self._decay(clocks, shots, time)
        self._clocks.hold(code.qubits, clocks, shots, end)
        words, self._is_in_a_play = self._perform(code, shots, time), False
        return PlayOutcome(time, end, words)

    def _check_free(self, clocks: Clocks, shots: Shots, time: Column) -> None:
        for members, clock in clocks.items():
            if early := select(time < clock.free, shots):
                row, qubit = lowest(early), self.chip.qubits[lowest(members)]
                start, free = (shown_ns(_value(column, row)) for column in (time, clock.free))
                raise BusyError(
                    f"cannot play at {start} in shot {self.batch.first + row}, as qubit {qubit} is "
                    f"not free until {free}; play later, or leave at_ns out"
                )

    def _check_frames(self, chip: DrivenChip) -> None:
        if chip.layout.rows * self.batch.count // 8 > MOST_BYTES:
            raise TooLargeError(
                f"{self.batch.count:,} shots of {len(chip.qubits):,} qubits need more than "
                f"{MOST_BYTES >> 30} GiB; use fewer shots at a time"
            )

    def _check_amplitudes(self, shots: Shots, code: PlayCode) -> None:
        memory = self._states.room_needed(shots, (piece.lowered for piece in code.pieces))
        if memory.width > (limit := self.chip.rack.limits.active_qubits):
            raise TooLargeError(
                f"this play's gates would entangle more than limits.active_qubits, which is "
                f"{limit}, of the qubits that T gates and rotations have made active; measure "
                "each magic state before making more, or raise that limit"
            )
        needed = _AMPLITUDE_BYTES * memory.amplitudes * self.batch.count
        if needed > self._limits.amplitude_bytes:
            raise TooLargeError(
                f"the amplitudes of this play's T gates and rotations need {needed >> 20:,} MiB, "
                f"and may take {self._limits.amplitude_bytes >> 20:,}; use fewer shots at a time"
            )

    def _decay(self, clocks: Clocks, shots: Shots, time: Column) -> None:
        """Lets each qubit decay since its last play. Before its first, it rests in 0."""
        idle = []
        for free, used in clocks.values():
            ticks = time - free
            idle.append((select(ticks > 0, shots & used), ticks))
        for clock, code in self.chip.decay_runs(tuple(clocks)):
            waiting, ticks = idle[clock]
            if waiting:
                self._states.frames.decay(waiting, code, ticks)

    def _perform(self, code: PlayCode, shots: Shots, time: Column) -> list[ArrivedWord]:
        words, count = [], self.batch.count
        for piece in code.pieces:
            results = self._states.frames.blank_results(len(piece.words))
            self._states.sample(shots, piece.lowered, results)
            for number, (place, width, ticks) in enumerate(piece.words):
                row = results[number, :count]
                # A view would keep the padding of a whole tile alive.
                word = from_words(row.copy() if 1 < count < TILE_SHOTS else row)
                words.append(ArrivedWord(width, self._path.carry(shots, time + ticks, place, word)))
            time = time + piece.ticks
        return words


def _value(column: Column, row: int) -> int:
    values = as_int64(column)
    return values if isinstance(values, int) else int(values[row])
