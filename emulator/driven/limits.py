"""Limits a driven device's time and memory, and refuses a play that would exceed them."""

from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.device.stabilizer.vector_memory import VectorMemory
from emulator.driven.chip import QubitSet
from emulator.driven.clocks import QubitClocks
from emulator.driven.plays import TimedPlay
from protocol.batches.column import Column, bounds
from protocol.batches.shots import Shots, select
from protocol.wire.clock import HORIZON, TICKS_PER_NS
from protocol.wire.message import WORD_BITS

MOST_BYTES = 4 << 30  # for each of: a batch's frames, its clocks, and one play's results
_AMPLITUDE_BYTES = 16
_WORD_BYTES = 4
_WORD_OBJECT_BYTES = 2048  # the Python objects for one word of results, however few the shots
_FAULTY_WORD_BYTES = 32  # on a link with faults, which gives each shot its own data and times


class PlayError(InputError):
    """A play is refused. `cause` is the message without its advice for a caller in Python."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(f"{cause}; {advice}")
        self.cause, self._advice = cause, advice

    def __reduce__(self) -> tuple[type["PlayError"], tuple[str, str]]:
        return type(self), (self.cause, self._advice)


class BusyError(PlayError):
    """A play would start before one of its qubits is free."""


class TooLateError(PlayError):
    """A play would end after the last time that a shot may reach."""


class TooLargeError(PlayError):
    """A play would need too many qubits, too wide a cluster, or too much memory."""


def shown_ns(ticks: int) -> str:
    return f"{ticks / TICKS_PER_NS:,.2f}".rstrip("0").rstrip(".") + " ns"


class ShotLimits(NamedTuple):
    """Holds the last tick that a batch may reach, and the bytes that its amplitudes may take."""

    last_tick: int = HORIZON
    amplitude_bytes: int = MOST_BYTES

    def check_end(self, end: Column, shots: Shots) -> None:
        if bounds(end)[1] > self.last_tick and select(end > self.last_tick, shots):
            raise TooLateError(
                f"the play would end after {shown_ns(self.last_tick)}, which is as long as a shot "
                "may last",
                "begin new shots",
            )

    def check_amplitudes(self, memory: VectorMemory, most_width: int, shots: int) -> None:
        if memory.width > most_width:
            raise TooLargeError(
                "this play's gates would entangle more than limits.active_qubits, which is "
                f"{most_width}, of the qubits that T gates and rotations have made active",
                "measure each magic state before making more, or raise that limit",
            )
        needed = _AMPLITUDE_BYTES * memory.amplitudes * shots
        if needed > self.amplitude_bytes:
            raise TooLargeError(
                f"the amplitudes of this play's T gates and rotations need {needed >> 20:,} MiB, "
                f"and may take {self.amplitude_bytes >> 20:,}",
                "use fewer shots at a time",
            )


def check_qubits(count: int, limit: int) -> None:
    if count > limit:
        raise TooLargeError(
            f"the device would have {count:,} qubits, more than limits.qubits, which is {limit:,}",
            "use fewer, or raise that limit",
        )


def check_frames(rows: int, qubits: int, shots: int) -> None:
    if rows * shots // 8 > MOST_BYTES:
        raise TooLargeError(
            f"{shots:,} shots of {qubits:,} qubits need more than {MOST_BYTES >> 30} GiB",
            "use fewer shots at a time",
        )


def check_clocks(clocks: QubitClocks, played: QubitSet, shots: int) -> None:
    if clocks.most_bytes((clocks.qubits | played).bit_count()) <= MOST_BYTES:
        return  # which saves the slower sum
    if clocks.bytes_after(played) > MOST_BYTES:
        raise TooLargeError(
            f"the times at which the qubits are free need more than {MOST_BYTES >> 30} GiB, as "
            f"they differ between the qubits and between the {shots:,} shots",
            "put more qubits into each play, or use fewer shots at a time",
        )


def result_bytes(play: TimedPlay, shots: int, rows: int, has_faults: bool) -> int:
    """Returns an upper bound on the memory for a play's results, and for the bits of its rows."""
    per_word = _WORD_OBJECT_BYTES + shots * (_FAULTY_WORD_BYTES if has_faults else _WORD_BYTES)
    per_row = _WORD_BYTES * play.words + play.results + WORD_BITS
    return play.words * per_word + rows * per_row


def check_results(play: TimedPlay, shots: int, rows: int, has_faults: bool) -> None:
    if play.words and result_bytes(play, shots, rows, has_faults) > MOST_BYTES:
        raise TooLargeError(
            f"the play's {play.results:,} results need more than {MOST_BYTES >> 30} GiB, as they "
            f"come in {play.words:,} words, each with room for all {shots:,} shots",
            "play fewer rounds at a time",
        )
