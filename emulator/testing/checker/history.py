"""Sorts a capture into what each instrument received, sent and played in each shot."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

Frame: TypeAlias = dict[str, Any]

SIGNAL, INPUT, TRIGGER = 0x5500_0000, 0xAA00_0000, 0xFE00_0000
WIDE_SIGNAL, RESULTS = 0x3300_0000, 0x6600_0000
EVENTS, ROUND, REQUEST, VERDICT = 0xD100_0000, 0xD200_0000, 0xD300_0000, 0xD500_0000
TICKS_PER_NS = 6
NEVER = 1 << 50
_ROUTED = "via:"  # begins the `to` of a frame that an instrument has sent to one of its listeners


class Violation(NamedTuple):
    """Describes a rule or an invariant that a run has broken."""

    check: str  # a rule of the wire specification, or an invariant's name
    text: str


class SeenMessage(NamedTuple):
    """Holds one eight-byte message of one shot. Times are in ticks."""

    shot: int
    segment: int
    sender: str
    turn: int
    time: int
    address: int
    data: int
    origin: int

    @property
    def kind(self) -> int:
        """Its address, without the index that a circuit's messages have in the low 24 bits."""
        return self.address & 0xFF00_0000

    @property
    def ns(self) -> float:
        return self.time / TICKS_PER_NS

    def __str__(self) -> str:
        return f"{self.address:08x} {self.data:08x} at {self.ns:g} ns"


class Played(NamedTuple):
    """Describes a pulse with its samples, or a raised marker with its number."""

    segment: int
    time: int
    quads: int
    marker: int = -1
    shape: bytes = b""
    frequency: int = 0
    phase: int = 0

    def in_full(self) -> str:
        timing = f"of {self.quads} quads at tick {self.time}"
        if self.marker >= 0:
            return f"marker {self.marker} {timing}"
        samples = self.shape[:16].hex(" ", -4) + (" ..." if len(self.shape) > 16 else "")
        return f"a pulse {timing}, frequency {self.frequency}, phase {self.phase}, shape {samples}"

    def __str__(self) -> str:
        what = f"marker {self.marker}" if self.marker >= 0 else "a pulse"
        return f"{what} of {self.quads} quads at {self.time / TICKS_PER_NS:g} ns"


@dataclass
class Shot:
    """Holds what one instrument received, sent and played in one shot."""

    segments: int = 0
    heard: list[SeenMessage] = field(default_factory=list)
    said: list[SeenMessage] = field(default_factory=list)
    played: list[Played] = field(default_factory=list)
    stall: str = ""  # its kind, as reported
    # In a program of tasks: what it said to each listener, or for a decoder node on each link.
    routed: defaultdict[str, list[SeenMessage]] = field(default_factory=lambda: defaultdict(list))


@dataclass
class InstrumentHistory:
    """Holds one instrument's part of a capture."""

    name: str
    settings: dict[str, Any]
    shots: defaultdict[int, Shot] = field(default_factory=lambda: defaultdict(Shot))
    exchanges: list[tuple[list[Frame], Frame]] = field(default_factory=list)
    asked: list[Frame] = field(default_factory=list)  # and not yet answered
    reports: list[tuple[Frame, Frame]] = field(default_factory=list)  # each with its finish
    reported: int = 0  # shots

    @property
    def role(self) -> str:
        return role_of(self.settings)

    @property
    def runs_tasks(self) -> bool:
        """Whether it is the processor or a decoder node of a program of tasks."""
        return bool(
            self.settings.get("node") or (self.settings.get("circuit") or {}).get("threads")
        )


def role_of(settings: dict[str, Any]) -> str:
    """Infers an instrument's role from its settings, as a capture's loads name none."""
    if "plan" in settings:
        return "decoder"
    if "inputs" in settings:
        return "receiver"
    return "processor" if "store" in settings else "sequencer"


def shortest(shape: bytes) -> bytes:
    """Returns a constant shape as the one sample that may stand for it on the wire."""
    return shape[:4] if shape == shape[:4] * (len(shape) // 4) else shape


class History:
    """Holds a recorded run for the invariants to check.

    `result` is the run's JSON, and `records` has its arrays.
    """

    def __init__(self) -> None:
        self.instruments: dict[str, InstrumentHistory] = {}
        self.result: dict[str, Any] = {}
        self.records: dict[str, Any] = {}

    def sent(self, name: str) -> list[SeenMessage]:
        """Returns what a receiver or the processor put on its links, in order of shot."""
        return [message for shot in self.instruments[name].shots.values() for message in shot.said]

    def delivered(self, name: str) -> list[SeenMessage]:
        """Returns what reached an instrument, in order of shot."""
        return [message for shot in self.instruments[name].shots.values() for message in shot.heard]

    def add(self, frame: Frame) -> None:
        kind = frame["type"]
        if kind == "load":
            self.instruments[frame["to"]] = InstrumentHistory(frame["to"], frame["body"])
            return
        if frame.get("to", "").startswith(_ROUTED):
            for message in messages(frame):
                shot = self.instruments[frame["from"]].shots[message.shot]
                shot.said.append(message)
                shot.routed[frame["to"].removeprefix(_ROUTED)].append(message)
            return
        instrument = self.instruments[frame.get("to") or frame["from"]]
        if kind == "finish":
            instrument.asked = [frame["body"]]
        elif kind == "report":
            batch = instrument.asked.pop()
            instrument.reported += batch["count"]
            instrument.reports.append((batch, frame["body"]))
            for stall in frame["body"].get("stalls", []):
                for number in members(batch, stall["shots"]):
                    instrument.shots[number].stall = stall["kind"]
        elif "to" in frame:
            instrument.asked.append(frame)
            for number in members(frame, frame["live"]):
                instrument.shots[number].segments = frame["segment"] + 1
            for message in messages(frame):
                instrument.shots[message.shot].heard.append(message)
        else:
            instrument.exchanges.append((instrument.asked, frame))
            instrument.asked = []
            for message in messages(frame):
                instrument.shots[message.shot].said.append(message)
            for number, event in played(frame):
                instrument.shots[number].played.append(event)

    @property
    def between_batches(self) -> bool:
        counts = {instrument.reported for instrument in self.instruments.values()}
        return len(counts) == 1 and counts != {0}

    def forget_shots(self) -> None:
        self.instruments = {
            n: InstrumentHistory(n, old.settings) for n, old in self.instruments.items()
        }


def members(batch: Frame, shots: bool | bytes) -> list[int]:
    first, count = batch["first"], batch["count"]
    if isinstance(shots, bool):
        return list(range(first, first + count * shots))
    return [first + n for n in range(count) if shots[n >> 3] >> (n & 7) & 1]


def times(value: int | bytes, count: int) -> list[int]:
    return [value] * count if isinstance(value, int) else list(struct.unpack(f"<{count}q", value))


def messages(turn: Frame) -> Iterator[SeenMessage]:
    where = turn["segment"], turn["from"], turn["turn"]
    for burst in turn.get("bursts", []):
        shots, pairs = (
            members(turn, burst["shots"]),
            [*struct.iter_unpack(">II", burst["messages"])],
        )
        pairs *= len(shots) if len(pairs) == 1 else 1
        stamps = times(burst["time"], len(shots)), times(burst["origin"], len(shots))
        for shot, (address, data), time, origin in zip(shots, pairs, *stamps, strict=True):
            yield SeenMessage(shot, *where, time, address, data, origin)


def played(turn: Frame) -> Iterator[tuple[int, Played]]:
    segment, shapes = turn["segment"], [*map(shortest, turn.get("shapes", []))]
    for train in turn.get("trains", []):
        shots = members(turn, train["shots"])
        for shot, start in zip(shots, times(train["time"], len(shots)), strict=True):
            for offset, shape, quads, *carrier in train.get("pulses", []):
                yield shot, Played(segment, start + offset, quads, -1, shapes[shape], *carrier)
            for offset, marker, quads in train.get("markers", []):
                yield shot, Played(segment, start + offset, quads, marker)
