"""Defines the reports of instruments and links, whose keys docs/reference/wire.md lists."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from emulator.instruments.settings import Whole
from protocol.batches.shots import Shots

PackedShots: TypeAlias = bytes | bool  # a bit for each shot of the batch, or False for none
Event: TypeAlias = Annotated[list[str | int], Meta(min_length=4)]  # see LatencyLog.event
StageTotals: TypeAlias = dict[str, tuple[Annotated[float, Meta(ge=0, le=1e30)], Whole]]
StallKind: TypeAlias = Literal["trigger", "input", "ram", "fault"]

# What can become of a message on a link.
MESSAGE_COUNTS = ("sent", "delivered", "dropped", "duplicated", "corrupted", "reordered")
RECOVERY_COUNTS = ("retried", "rejected")  # on a link that checks its messages
LINK_FAULTS = ("lost", "duplicated", "corrupted", "reordered", "delayed")  # as a link's events


def shots_of(packed: PackedShots) -> Shots:
    assert packed is not True, "the set of all shots needs its batch to be unpacked"
    return int.from_bytes(packed or b"", "little")


class Stall(Struct, kw_only=True):
    """Says why some shots could not go on at the end of a segment."""

    kind: StallKind
    reason: str
    segment: Whole = 0
    address: Whole | None = None  # of the word of RAM that they wait for
    shots: PackedShots


class InstrumentReport(Struct, kw_only=True):
    """Holds an instrument's account of a batch.

    Only `stalls` and `discarded` affect the records.
    """

    stalls: list[Stall] = []
    warnings: list[tuple[str, Whole]] = []  # each with its count of shots
    stages: StageTotals = {}  # by stage, the sum of its ticks and how often it was passed
    loop: list[tuple[Whole, Annotated[int, Meta(ge=1, le=1 << 40)]]] = []  # latencies and counts
    late: PackedShots = False  # missed the deadline
    unread: PackedShots = False  # left input words unread at a trigger
    discarded: PackedShots = False  # by a processor's post-selection
    events: list[Event] = []


class LinkReport(Struct, kw_only=True):
    """Holds a link's account of a batch."""

    counts: dict[str, int]  # by the names in MESSAGE_COUNTS
    lost: bytes  # the shots that lost a message
    wrong: bytes  # that acted on a wrong word
    struck: bytes  # that any fault hit
    doubled: bytes  # that got a message twice
    garbled: bytes  # whose message was lost, corrupted or overtaken
    scripted: list[int]  # the lines of the fault script that hit a message
    stages: StageTotals
    events: list[Event]
    given_up: bytes = b""  # the shots in which a link that checks could not deliver a message
    is_needed: bool = False  # whether that alone has failed them
