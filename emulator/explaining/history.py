"""Defines a shot's history: the operations that it played, and the faults among them.

Results are numbered from the shot's first, and times are in ticks.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from emulator.circuit.operation import Group, Operation
from emulator.circuit.tags import Terms
from emulator.explaining.place_kinds import Place


@dataclass(frozen=True, eq=False, slots=True)
class TrueFault:
    """Describes a fault that really struck. A link's fault has no line and no qubits."""

    what: str  # as in "X3 Z4" or "misread result"
    cause: str  # as in "DEPOLARIZE2" or "decay in a stall of 900 ns"
    line: int | None  # of the file
    qubits: tuple[int, ...]
    time: int
    round: int
    place: Place
    paulis: Group = ()
    result: int | None = None  # the measurement result that it flips
    is_leak: bool = False
    is_from_burst: bool = False


class Misread(NamedTuple):
    """Holds one measurement, or one herald, whose result a fault has flipped."""

    operation: Operation
    fault: TrueFault


class Feedback(NamedTuple):
    """Holds a Pauli gate that a measurement result controls, as Stim's `CX rec[-1] 0` does."""

    operation: Operation
    result: int


@dataclass(frozen=True, eq=False, slots=True)
class Decision:
    """Holds one test of a condition on verdicts or named bits, which decides a gate or a block.

    Attributes:
        terms: The condition.
        bits: The result that each of the condition's named bits held.
        value: The value that the sequencers acted on.
        word: The condition's word of the sequencers' RAM.
        qubits: The qubits of the gate or the block.
        results: How many results came before it.
        observables: The observables that the block adds to.
        paulis: The gate, if it is a Pauli gate.
        has_feedback: Whether `Feedback` entries already carry the effect of the bits.
    """

    terms: Terms
    bits: dict[str, int]
    value: int
    word: int | None
    qubits: frozenset[int]
    results: int
    round: int
    observables: frozenset[int] = frozenset()
    paulis: Group = ()
    has_feedback: bool = False


@dataclass(slots=True, eq=False)
class Include:
    """Adds results or Pauli targets to an observable, unless a later attempt undoes it."""

    observable: int
    results: tuple[int, ...] = ()
    targets: Operation | None = None
    is_forgotten: bool = False


class Detector(NamedTuple):
    """Describes one detector. A detector of a skipped block has no results."""

    number: int  # in the file's order
    sent: int | None  # its index among the detectors that the processor sent, if it was sent
    results: tuple[int, ...]
    coordinates: tuple[float, ...]
    round: int


class Remark(NamedTuple):
    """Holds a comment for the reader of the traced circuit."""

    text: str


Entry: TypeAlias = (
    Operation | TrueFault | Misread | Feedback | Decision | Include | Detector | Remark
)


class Activity(NamedTuple):
    """Gives a time in which one sequencer played one place of the program, or stalled."""

    sequencer: str
    place: Place
    start: int
    end: int
    is_stall: bool


@dataclass
class ShotHistory:
    """Holds all that the device did in one shot."""

    entries: list[Entry] = field(default_factory=list)
    faults: list[TrueFault] = field(default_factory=list)  # of the qubits
    decisions: list[Decision] = field(default_factory=list)
    detectors: list[Detector] = field(default_factory=list)  # in the order in which they were sent
    declared_detectors: int = 0  # with the detectors of skipped blocks
    task_detectors: dict[int, int] = field(default_factory=dict)  # each task's first, by index
    includes: list[Include] = field(default_factory=list)
    measured: list[int] = field(default_factory=list)  # a qubit of each result, or -1
    result_rounds: list[int] = field(default_factory=list)  # the round of each result
    bit_names: dict[int, str] = field(default_factory=dict)  # of each result in a named bit
    passes: dict[int, int] = field(default_factory=dict)  # by section
    round_ends: list[int] = field(default_factory=list)  # when each round's last layer ended
    sequencer_ends: dict[tuple[str, int], int] = field(default_factory=dict)  # and each sequencer's
    # By round, each place that plays in the round, with its sequencers.
    round_places: dict[int, dict[Place, Collection[str]]] = field(default_factory=dict)
    activities: list[Activity] = field(default_factory=list)
    places: dict[Place, None] = field(default_factory=dict)  # that the shot played, in order
    is_whole: bool = True  # whether the shot played the program to its end
