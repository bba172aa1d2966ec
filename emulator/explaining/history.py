"""A shot's history: the operations that it played, in the file's order, and the faults among them.

Results are numbered from the shot's first, and times are in ticks.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from emulator.circuit.operation import Group, Operation

WAIT, STALL, RETRY, TASK, IDLE, ROUNDS = "wait", "stall", "retry", "task", "idle", "rounds"
LINKS, UNKNOWN = "links", "unknown"


class Place(NamedTuple):
    """A part of the program in which faults strike, such as one wait."""

    kind: str  # one of the constants above
    name: str
    order: int = 0  # sorts the places as the program has them


ON_THE_LINKS = Place(LINKS, "the links", 1 << 40)
NOT_TRACED = Place(UNKNOWN, "not traced to a fault", 1 << 41)


@dataclass(frozen=True, eq=False, slots=True)
class TrueFault:
    """A fault that really struck. One on a link has no line and no qubits."""

    what: str  # as in "X3 Z4" or "misread result"
    cause: str  # as in "DEPOLARIZE2" or "decay in a stall of 900 ns"
    line: int | None
    qubits: tuple[int, ...]
    time: int
    round: int
    place: Place
    paulis: Group = ()
    result: int | None = None  # that it flips
    is_leak: bool = False
    garbles: bool = False  # of a link fault: whether the listener got other words than were sent


class Misread(NamedTuple):
    """One measurement, or one herald, whose result a fault has flipped."""

    operation: Operation
    fault: TrueFault


class Feedback(NamedTuple):
    """A Pauli gate that a result controls."""

    operation: Operation
    result: int


@dataclass(slots=True, eq=False)
class Include:
    """Adds results or Pauli targets to an observable, unless a later attempt undoes it."""

    observable: int
    results: tuple[int, ...] = ()
    targets: Operation | None = None
    is_forgotten: bool = False


class Detector(NamedTuple):
    """One detector. A silent one has no results."""

    number: int  # in the file's order
    sent: int | None  # its number among those that the processor sent, if it was sent
    results: tuple[int, ...]
    coordinates: tuple[float, ...]
    round: int


class Remark(NamedTuple):
    """A comment for the reader of the traced circuit."""

    text: str


Entry: TypeAlias = Operation | TrueFault | Misread | Feedback | Include | Detector | Remark


class Activity(NamedTuple):
    """A time in which one sequencer played a part of the program, or stalled."""

    sequencer: str
    place: Place
    start: int
    end: int
    is_stall: bool


@dataclass
class ShotHistory:
    """All that the device did in one shot."""

    entries: list[Entry] = field(default_factory=list)
    faults: list[TrueFault] = field(default_factory=list)  # of the qubits
    detectors: list[Detector] = field(default_factory=list)  # in the order in which they were sent
    declared_detectors: int = 0  # with the silent ones of skipped blocks
    includes: list[Include] = field(default_factory=list)
    measured: list[int] = field(default_factory=list)  # by result, a qubit of it, or -1
    bit_results: list[int] = field(default_factory=list)  # that were written into named bits
    passes: dict[int, int] = field(default_factory=dict)  # by section
    round_ends: list[int] = field(default_factory=list)  # when each round's last layer ended
    # By round, each place that plays in it, with its sequencers.
    round_places: dict[int, dict[Place, Collection[str]]] = field(default_factory=dict)
    activities: list[Activity] = field(default_factory=list)
    places: dict[Place, None] = field(default_factory=dict)  # that it played, in order
    is_whole: bool = True  # whether it played the program to its end
