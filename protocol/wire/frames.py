"""Defines what crosses the links of the ring. `protocol.wire.codec` gives these their bytes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.batches.batch import Batch
from protocol.batches.column import Column, from_words
from protocol.batches.shots import Shots
from protocol.wire.clock import NEVER

VERSION = 1
MAX_FRAME_BYTES = 64 << 20
MAX_DEPTH = 16
MAX_VALUES = 1 << 21  # msgpack values in a frame, each of which becomes an object in memory
MAX_BATCH = 1 << 18
MAX_OWN_BATCH = 1 << 20  # in a ring that has only our own nodes
MAX_CELLS = 1 << 25  # shots times per-shot arrays in a peer's frame: what it takes once unpacked

DEVICE = "device"
PROCESSOR = "TDM"
DECODER = "decoder"
HOST = "host"
ANSWER_LINK = "verdicts"  # from the decoder back to the processor; the one into it has its name

Body: TypeAlias = dict[str, Any]  # a msgpack map as it travels, before it is given a type


class Burst(NamedTuple):
    """Holds one message for each of `shots`. `origin` is the time of the readout behind it."""

    shots: Shots
    time: Column
    address: int
    data: Column
    origin: Column

    def only(self, shots: Shots) -> "Burst":
        return Burst(shots, self.time, self.address, self.data, self.origin)

    def at(self, time: Column) -> "Burst":
        return Burst(self.shots, time, self.address, self.data, self.origin)


class BurstArray(NamedTuple):
    """Holds consecutive bursts, each for every shot at one time. Only our own nodes send any.

    A small batch has too few shots to share the cost of a burst, so its rounds share it instead.
    """

    times: NDArray[np.int64]
    addresses: NDArray[np.int64]
    data: NDArray[np.uint32]  # of shape (bursts, shots)
    origins: NDArray[np.int64]

    @classmethod
    def joined(cls, arrays: Sequence["BurstArray"]) -> "BurstArray":
        if len(arrays) == 1:
            return arrays[0]
        return cls._make(map(np.concatenate, zip(*arrays, strict=True)))

    def part(self, chosen: slice | NDArray[np.bool_]) -> "BurstArray":
        return BurstArray._make(values[chosen] for values in self)

    def bursts(self) -> list[Burst]:
        shots, words = (1 << self.data.shape[1]) - 1, map(from_words, self.data)
        rows = self.times.tolist(), self.addresses.tolist(), words, self.origins.tolist()
        return [Burst(shots, *row) for row in zip(*rows, strict=True)]


class Pulse(NamedTuple):
    """Holds one waveform on a line.

    A one-sample shape is held; frequency and phase are NCO words.
    """

    offset: int
    shape: bytes  # little-endian int16 pairs, I then Q
    quads: int
    frequency: int
    phase: int


class Marker(NamedTuple):
    """Describes a marker output that is held high."""

    offset: int
    marker: int
    quads: int


class PulseLoop(NamedTuple):
    """A train's pulses from `start` up to `end` come `times` more, each time `period` later."""

    start: int
    end: int
    times: int
    period: int


class Train(NamedTuple):
    """Says what `shots` play, at offsets from `time`."""

    shots: Shots
    time: Column
    pulses: list[Pulse]
    markers: list[Marker]
    loops: tuple[PulseLoop, ...] = ()  # in order; only our own nodes send each other any

    def written_out(self) -> "Train":
        """Returns the same train with no loops."""
        if not self.loops:
            return self
        pulses, done = list[Pulse](), 0
        for start, end, times, period in self.loops:
            pulses += self.pulses[done:end]
            for shift in range(period, period * (times + 1), period):
                pulses += (Pulse(pulse[0] + shift, *pulse[1:]) for pulse in self.pulses[start:end])
            done = end
        return Train(self.shots, self.time, pulses + self.pulses[done:], self.markers)


@dataclass(slots=True)
class Turn:
    """Holds one link's traffic for one trip round the ring.

    Towards the sequencers it carries `bursts`, and `clock` promises that nothing more is sent
    before then. Towards the device it carries `trains`, and `clock` promises that nothing more is
    played before it. `waiting` and `wake` gather on the way round: the shots for which some
    component waits, and the earliest time at which one can move on with no new readout.
    """

    sender: str
    run: int
    batch: Batch
    number: int
    segment: int
    live: Shots
    clock: Column
    wake: Column = NEVER
    waiting: Shots = 0
    parked: Shots = 0  # some program is ready for another trigger
    bursts: list[Burst] = field(default_factory=list)
    trains: list[Train] = field(default_factory=list)
    to: str = ""  # set once a link has delivered it
    # What an instrument sends in place of this turn, if each of its links has messages of its own.
    routed: "dict[str, Turn] | None" = None
    # Further messages, each with the count of `bursts` that come before it.
    burst_arrays: list[tuple[int, BurstArray]] = field(default_factory=list)

    def messages(self) -> Iterator[Burst | BurstArray]:
        """Yields the bursts and the arrays of bursts, in order."""
        done = 0
        for place, array in self.burst_arrays:
            yield from self.bursts[done:place]
            yield array
            done = place
        yield from self.bursts[done:]

    def add(self, messages: Iterable[Burst | BurstArray]) -> None:
        for message in messages:
            if isinstance(message, Burst):
                self.bursts.append(message)
            else:
                self.burst_arrays.append((len(self.bursts), message))

    def relay(self, sender: str, bursts: list[Burst]) -> "Turn":
        """Returns the same turn for the next link."""
        return Turn(
            sender,
            self.run,
            self.batch,
            self.number,
            self.segment,
            self.live,
            self.clock,
            self.wake,
            self.waiting,
            self.parked,
            bursts,
        )


@dataclass(slots=True)
class Control:
    """Holds anything but a turn: settings and programs going in, reports and errors coming out."""

    kind: str
    sender: str
    run: int
    body: Body
    to: str = ""


Frame: TypeAlias = Turn | Control
