"""Defines the interface between a kind of program and the rest of qecloop.

A `Program` compiles itself into a `Job`, which a runner loads into a rack. The job's `Analysis`
then says what the shots' records mean. A new kind of program implements those two.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import InputError
from emulator.config.load import RackChoice
from emulator.config.schema import RackBase
from emulator.decoding.plan import DecodingPlan
from emulator.decoding.raw_results import RecordMap
from emulator.device.records import Records
from emulator.device.simulators import SimulatorSettings
from emulator.instruments.settings import (
    CircuitTables,
    DecoderSettings,
    StreamFilter,
)
from emulator.programs.figures import CircuitFacts, Facts, Figures
from emulator.programs.instruments import Instruments
from protocol.batches.batch import Batch
from protocol.batches.column import Values
from protocol.isa.instructions import BROADCASTING, Function, Instruction, Op
from protocol.isa.sequence import Sequence
from protocol.wire.engine import Rows
from protocol.wire.frames import PROCESSOR

if TYPE_CHECKING:
    from emulator.programs.circuits.source import CircuitSource

WRONG_SHOT = "wrong shot"  # with a shot's number, a key of the counts
MOST_WRONG_SHOTS = 200  # of which a run keeps the numbers

Counts: TypeAlias = Counter[tuple[Any, ...]]  # they add up over batches; a key starts with a name
Arrays: TypeAlias = dict[str, NDArray[Any]]  # each with a row for each shot
Flags: TypeAlias = NDArray[np.bool_]  # one for each shot of a batch
# From a count of cycles and each shot's syndromes to each shot's correction word.
RowDecoder: TypeAlias = Callable[[int, Rows], Values]
# From the name of a saved array to its rows, a batch at a time.
RowReader: TypeAlias = Callable[[str], Iterator[NDArray[Any]]]


def first_wrong_shots(first: int, is_wrong: Flags) -> dict[tuple[str, int], int]:
    """Returns the counts that name the first wrong shots of a batch."""
    places = np.flatnonzero(is_wrong)[:MOST_WRONG_SHOTS].tolist()
    return {(WRONG_SHOT, first + place): 1 for place in places}


class RunWarning(NamedTuple):
    """A warning that holds for every shot. Its text follows the component's name in a sentence."""

    component: str
    text: str


class Analysis(ABC):
    """Turns a job's records into results.

    `count` may run on a rack, to which Ray sends a copy. The host calls the rest.
    """

    def decode_on_host(self, records: Records, decode: RowDecoder) -> None:  # noqa: B027
        """Adds columns to the records before they are hashed, if the job decodes on the host."""

    @abstractmethod
    def count(self, records: Records, completed: Flags) -> Counts:
        """Returns the counts that the summary needs of one batch, so that memory stays bounded."""

    def errors(self, records: Records) -> Flags:
        """Returns whether each shot, if it completed, has a logical error."""
        return np.zeros(records.count, bool)

    def arrays(self, records: Records, completed: Flags) -> Arrays:
        """Returns what `--out` saves of a batch, beside its readouts, markers and broadcasts."""
        return {}

    @abstractmethod
    def summarise(self, counts: Counts) -> Figures:
        """Returns this kind of program's result keys, from the sum of all batches' counts."""

    def warnings(self, counts: Counts) -> Iterator[RunWarning]:
        """Yields the warnings that only the finished run shows."""
        yield from ()


class Recording(Protocol):
    """Provides recorded measurements, which the device gives in place of sampled ones."""

    shots: int

    def rows(self, batch: Batch) -> bytes:
        """Returns a row for each shot: its count of results as a uint32, and then those, packed."""


class CircuitParts(NamedTuple):
    """Holds what a circuit's job tells the tools around a run, such as boards and sinter."""

    plan: DecodingPlan
    usual_passes: list[int]  # by column of the plan, in a shot with no event
    metadata: dict[str, str | float]  # for sinter's rows
    decoder_code: str  # a hash of the file that defines a decoder of the user's
    # Makes what a decoder of raw results needs. It raises InputError if shots differ in their path.
    record_map: Callable[[], RecordMap]
    source: "CircuitSource"
    round_ns: float | None = None  # the mean time of a round, if no verdict holds any up


@dataclass
class EngineParts:
    """Says what the engine decodes the paper's code with, and whether it is asked to."""

    tables: list[bytes] = field(default_factory=list)
    stream: StreamFilter | None = None
    chosen: str = ""  # the user's decoder, if it is not the default
    decodes: Literal["never", "in the processor", "on the host"] = "never"


@dataclass
class ShotSize:
    """Gives the approximate size of one shot.

    It sizes the batches, and raises the rack's limits.
    """

    readouts: int = 1
    operations: int = 1
    held_bytes: int = 1  # that the instruments hold until its end
    record_bytes: int = 0  # that they hold beside those, if its record is kept or replayed
    instructions: int = 0
    turns: int = 0
    segments: int = 1
    is_long: bool = False  # it passes `limits.operations`, as only a shot in windows may
    reads_every_word: bool = False  # whether, with no fault, no input word is left unread


@dataclass
class Job:
    """Holds everything that a run needs beside the seed."""

    rack: RackBase
    programs: dict[str, Sequence]  # by instrument
    instruments: Instruments
    simulator: SimulatorSettings
    analysis: Analysis
    about: Facts
    size: ShotSize = field(default_factory=ShotSize)
    engine: EngineParts = field(default_factory=EngineParts)
    tables: CircuitTables | None = None  # for the processor's wide functions
    decoders: dict[str, DecoderSettings] = field(default_factory=dict)  # by node
    own_decoder: object = None  # the user's object, if a decoder's plan has only its name
    replay: Recording | None = None
    circuit: CircuitParts | None = None
    warnings: list[RunWarning] = field(default_factory=list)
    identity: str = ""  # all else that decides its records, beside the rack and the programs
    edited_programs: str = ""  # a hash of a circuit's programs, if they are not as it compiles

    @property
    def circuit_facts(self) -> CircuitFacts:
        """Returns `about`, for a caller that knows the job to be a circuit's."""
        assert isinstance(self.about, CircuitFacts)
        return self.about

    @property
    def has_tasks(self) -> bool:
        return bool(self.tables and self.tables.threads)

    def refuse_tasks(self, what: str) -> None:
        """Raises InputError for a program of tasks. `what` needs one model of a whole shot."""
        if self.has_tasks:
            raise InputError(
                f"{self.circuit_facts.circuit} has tasks, which are decoded in jobs, and {what} "
                "must have one graph for a whole shot; give a circuit without tasks"
            )

    @cached_property
    def processor_code(self) -> list[Instruction]:
        return self.programs[PROCESSOR].instructions() if PROCESSOR in self.programs else []

    @property
    def streams(self) -> bool:
        """Whether it needs the streaming decoder, for more cycles than a table covers."""
        if self.engine.decodes == "on the host":
            return self.engine.stream is not None
        streaming = Function.STREAM_START, Function.STREAM_PUSH, Function.STREAM_FINISH
        return any(
            instruction.op == Op.CUSTOM and instruction.mode in streaming
            for instruction in self.processor_code
        )

    @cached_property
    def broadcasts(self) -> set[int]:
        """The addresses that the processor's engines write."""
        calls = [instruction for instruction in self.processor_code if instruction.op == Op.CUSTOM]
        verdicts = {call.value for call in calls if call.mode == Function.ASK_LAST}
        if tables := self.tables:
            verdicts |= {k for request in tables.requests for k in request.observables}
            verdicts |= {word for word, _ in (*tables.conditions, *tables.attempts)}
            if tables.threads:
                verdicts = {address for _, address in tables.threads.addresses}
        return verdicts | {call.address for call in calls if call.mode in BROADCASTING}


class Program(Protocol):
    """Defines what a rack can be asked to run. Commands, `Rack` and scenarios compile it."""

    def compile(self, rack: RackChoice) -> Job:
        """Returns the job, or raises InputError for any mistake, before Ray starts."""
