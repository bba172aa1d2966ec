"""Defines the interface between the device and a simulator of its qubits.

To add a simulator, implement these two classes and list its settings in `simulators.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from emulator.device.records import PackedColumn
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.wire.frames import Burst, BurstArray, Pulse, Train


class PulseLabel(NamedTuple):
    """Says how a trace shows a pulse. `kind` is gate, CNOT, readout, reset, idle or pulse."""

    kind: str
    targets: list[str]


PulseLabeller: TypeAlias = Callable[[str, Pulse], PulseLabel]  # given the sequencer's name


class Readouts(NamedTuple):
    """Holds the readouts that ended during one turn."""

    signals: Mapping[str, Sequence[Burst | BurstArray]]  # by receiver
    shots: Shots  # that had any


class Hold(NamedTuple):
    """Says when a sequencer's barrier let it play a run of pulses. Times are in ticks."""

    line: str
    stamped: int  # the first pulse's timestamp, which leaves out all waits at the barrier
    ready: int  # when the sequencer came to the barrier
    start: int


class SegmentOutcome(NamedTuple):
    """Holds what the qubits did in a segment."""

    columns: list[PackedColumn]  # for the shots' records
    warnings: dict[tuple[str, str], Shots]  # by sequencer and text
    regrouped: Shots = 0  # in which qubits were read together that no program means to be
    failures: tuple[tuple[str, Shots], ...] = ()  # shots that could not be simulated, with why
    unfinished: tuple[tuple[str, Shots], ...] = ()  # the same, unless a stall explains it
    holds: tuple[Hold, ...] = ()  # of a traced shot, in order for each sequencer


class Qubits(Protocol):
    """Simulates one batch's qubits from a trigger to its segment's end. The device calls it."""

    horizon: Column  # by shot, the time before which no further pulse may start

    @property
    def clock(self) -> Column:
        """How far each shot's time has run, if it was woken in the last turn."""

    def play(self, trains: list[tuple[str, Train]]) -> None:
        """Takes what the sequencers played in a turn, each train with its sequencer's name."""

    def advance(self, shots: Shots, promise: Column, wake: Column) -> Readouts:
        """Performs what was played in `shots`, as far as no later pulse can come before it.

        No sequencer plays anything before `promise`, and none moves on before `wake` unless it
        gets the result of a readout.
        """

    def outcome(self) -> SegmentOutcome:
        """Returns what the qubits did. It is called once, when nothing more will be played."""


class Simulator(Protocol):
    """Holds what a run's batches share. A shot may depend only on the seed and its number."""

    def qubits(self, batch: Batch, segment: int, given: bytes | None) -> Qubits:
        """Returns a batch's qubits, in their ground state. `given` is what came with the batch."""
