"""Defines what each instrument and link is loaded with. Times are in ticks."""

from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, TypeAlias

from msgspec import Meta, Struct

from emulator.common.logic import Decision
from emulator.common.loops import Item
from emulator.decoding.plan import DecodingPlan
from emulator.decoding.tasks.plan import TaskPlan
from protocol.wire.clock import HORIZON
from protocol.wire.frames import Body
from protocol.wire.message import DECODED_WORDS, ORDER_WORD, WORD_BITS

if TYPE_CHECKING:
    from emulator.config.faults import LinkFaults

Whole = Annotated[int, Meta(ge=0, le=1 << 62)]
Ticks = Annotated[int, Meta(ge=0, le=HORIZON)]

_MOST_SOURCES = 72  # of the processor: a link from each receiver and from each decoder node


class StreamFilter(Struct):
    """Holds the streaming decoder of rule P11. Each entry is an array of little-endian float64."""

    start: bytes  # S weights
    steps: Annotated[list[bytes], Meta(min_length=4, max_length=4)]  # S by S, for each syndrome
    scores: Annotated[list[bytes], Meta(min_length=1, max_length=256)]  # S, for each word


class EngineSettings(Struct, kw_only=True):
    """Holds a decoding engine's latency, and the tables and filter that it decodes with."""

    engine: Ticks
    tables: Annotated[list[bytes], Meta(max_length=16)]
    stream: StreamFilter | None = None


class RoleSettings(Struct, kw_only=True, tag_field="role"):
    """Holds what every instrument in the ring has. With `events`, it reports spans for a trace."""

    events: bool = False

    @property
    def role(self) -> str:
        return str(self.__struct_config__.tag)


class ReceiverSettings(RoleSettings, kw_only=True, tag="receiver"):
    """Configures a receiver. `inputs` maps each channel to one of the processor's inputs."""

    inputs: Annotated[list[Annotated[int, Meta(ge=1, le=7)]], Meta(max_length=7)]
    latency: Ticks


class ProgramSettings(RoleSettings, kw_only=True):
    """Holds a sequence file, or None for no program, and the limits that end a runaway one."""

    program: bytes | None
    max_instructions: Whole
    max_call_depth: Annotated[int, Meta(ge=0, le=10_000)]


Offset = Annotated[int, Meta(ge=-(1 << 31), lt=1 << 31)]
Observable = Annotated[int, Meta(ge=0, lt=WORD_BITS * (ORDER_WORD - DECODED_WORDS))]


class RoundTable(Struct, kw_only=True, omit_defaults=True):
    """Holds what the processor works out as a round closes: rule W4.

    An offset counts results from the round's first, and is negative for those of earlier rounds.
    Each `bytes` has a bit for each detector, the first in the lowest bit of the first byte.
    """

    results: Annotated[int, Meta(ge=0, le=1 << 21)]
    detectors: list[list[Offset]]
    observables: list[tuple[Observable, list[Offset]]]
    expected: bytes  # the detectors' parities without noise
    by_verdict: tuple[()]  # the wire requires the key, and it is always empty
    # In the next two, each int is a node of `CircuitTables.logic`.
    by_condition: list[tuple[int, bytes]] = []  # what each adds to the expected, where it is 1
    only_where: list[tuple[int, bytes]] = []  # the detectors that are silent where it is 0
    postselected: bytes = b""


class RequestTable(Struct, frozen=True, array_like=True):
    """Holds a request that is made where the node `guard` is 1. Each verdict becomes a variable."""

    observables: tuple[int, ...]
    variables: tuple[int, ...]
    guard: int


class BitCondition(Struct, frozen=True, array_like=True):
    """Holds a condition that reads named bits, which are given by their numbers."""

    node: int
    bits: tuple[int, ...]
    has_verdicts: bool


class Outcome(IntEnum):
    """Says what befalls a shot in which a check's node is 1."""

    REJECT = 0  # as if a postselected detector had fired
    DISCARD = 1  # even within an attempt
    FAIL = 2  # a while loop has passed its limit


class TaskTable(Struct, frozen=True, array_like=True):
    """Holds what the processor needs to run one task's thread."""

    line: int  # of the circuit's file
    entry: int  # the address of its first instruction
    predecessors: tuple[int, ...]
    sequencers: tuple[str, ...]  # that get its words
    first_word: int  # of its results
    imports: tuple[tuple[int, int, int], ...]  # each look-back here, its task, its look-back there
    is_idle: bool


class ThreadTables(Struct, kw_only=True):
    """Holds what the processor needs to run a program of tasks, beside a circuit's usual tables."""

    tasks: list[TaskTable]
    plan: TaskPlan
    words: int  # of a task's results, after which comes the word of its barrier
    addresses: list[tuple[int, int]]  # each word for the sequencers, with its address in their RAM
    standing_requests: list[int]  # by request, the node of the shots that made it for good
    columns: list[int | None]  # by section, its place in a shot's counts of passes
    waiting_columns: list[bool]  # whether each of those is a wait's or an idle block's
    sequencers: list[str]
    decoders: list[str]
    has_link_queues: list[bool]  # by decoder, whether a message on its link can hold up others
    link: Ticks  # the latency of the links to and from the decoders
    least_job: Ticks  # that a job on a worker can take, but at least one
    is_critical_first: bool
    keeps_events: bool = False


class CircuitTables(Struct, kw_only=True, omit_defaults=True):
    """Holds what the processor's wide functions need to know of a circuit."""

    rounds: list[RoundTable]
    look_back: Whole  # results of closed rounds that must be kept
    observables: Annotated[int, Meta(ge=0, le=WORD_BITS * (ORDER_WORD - DECODED_WORDS))]
    longest_waits: list[Whole]  # in ticks, for each wait
    # The rest is only for a processor that declares `decisions`.
    logic: list[Decision] = []
    requests: list[RequestTable] = []  # all but the circuit's last
    conditions: list[tuple[int, int]] = []  # each one's word of RAM and its node
    attempts: list[tuple[int, int | None]] = []  # each order's word, and its variable unless last
    has_gaps: bool = False  # each answer has a DOUBT_WORD
    # The rest is only for a processor that declares `bits`.
    bits: list[int] = []  # for each named bit, the variable that has its value at a shot's end
    stores: list[tuple[Offset, int, int]] = []  # each one's result, its variable, and its bit
    bit_conditions: list[BitCondition] = []
    definitions: list[tuple[int, int]] = []  # each one's variable and its node
    checks: list[tuple[int, Outcome]] = []  # each one's node first
    threads: ThreadTables | None = None  # of a program of tasks, which only our processor runs

    @property
    def has_bits(self) -> bool:
        """Whether a processor needs rules W16 to W19 to run the circuit."""
        return bool(self.bits or self.bit_conditions or self.definitions or self.checks)

    @property
    def has_decisions(self) -> bool:
        """Whether a processor needs rules W8 to W15 to run the circuit."""
        rounds = (
            table.by_condition or table.only_where or table.postselected for table in self.rounds
        )
        return self.has_bits or bool(
            self.requests or self.conditions or self.attempts or self.has_gaps or any(rounds)
        )


class ProcessorSettings(ProgramSettings, kw_only=True, tag="processor"):
    """Configures the processor. `sources` name the links into it, in the order of their turns."""

    store: Ticks
    forward: Ticks
    engine: Ticks
    tables: Annotated[list[bytes], Meta(max_length=16)]
    stream: StreamFilter | None = None
    sources: Annotated[list[str], Meta(min_length=1, max_length=_MOST_SOURCES)]
    circuit: CircuitTables | None = None
    outside_engine: bool = False  # tells a capture's reader that the tables were not what decoded

    @property
    def for_engine(self) -> EngineSettings:
        return EngineSettings(engine=self.engine, tables=self.tables, stream=self.stream)


class SequencerSettings(ProgramSettings, kw_only=True, tag="sequencer"):
    """Configures a sequencer. A word takes `branch` and then `dac` ticks to affect the pulses."""

    branch: Ticks
    dac: Ticks
    deadline: Ticks | None = None


class DecoderTiming(Struct, kw_only=True):
    """Gives a job's ticks: `job`, and more for each round, detector and detection event."""

    job: float
    round: float
    event: float
    detector: float = 0
    workers: int
    measured_scale: float | None  # the real time of the decoding, times this, takes their place


class StrongSettings(Struct, kw_only=True):
    """Configures the second tier. Its `plan` names its decoder, and has no window and no gaps."""

    plan: DecodingPlan
    timing: DecoderTiming
    is_outside: bool = False  # it is the user's stream

    @property
    def may_report(self) -> bool:
        return self.is_outside or bool(self.timing.measured_scale)


class NodeSettings(Struct, kw_only=True):
    """Holds one decoder node of a program of tasks. Each timing has the node's own workers."""

    plan: TaskPlan
    node: int
    links: list[str]  # to each other node, and in this node's own place to the processor
    timing: DecoderTiming
    strong_timing: DecoderTiming | None
    below_db: float
    min_gap_db: float | None
    least_job: Ticks


class DecoderSettings(RoleSettings, kw_only=True, tag="decoder"):
    """Configures the decoder. With `keeps_events`, each shot's detection events are recorded."""

    plan: DecodingPlan
    timing: DecoderTiming
    stretches: tuple[Item, ...]  # for each round, the stretch in whose load its work counts
    keeps_events: bool = False
    is_outside: bool = False  # a board or the user's stream decodes, and may report its own times
    burst_ends: list[int] = []  # the round after each burst, for `BurstMeter` alone
    node: NodeSettings | None = None  # in a program of tasks
    strong: StrongSettings | None = None  # gets the verdicts whose gaps are under `plan.below_db`

    @property
    def may_report(self) -> bool:
        return self.is_outside or bool(self.timing.measured_scale)


InstrumentSettings: TypeAlias = (
    ReceiverSettings | ProcessorSettings | SequencerSettings | DecoderSettings
)


class LinkSettings(Struct, kw_only=True):
    """Configures a one-way link.

    It is named for the sequencer that it feeds, or the receiver it leaves.
    """

    name: str
    stage: str  # under which its latency is reported
    latency: int
    faults: Body | None  # a `LinkFaults` as a map, or None if nothing can befall a message
    seed: int
    events: bool
    releases_each_turn: bool = False  # a message that it holds back waits for no later turn
    has_backdated: bool = False  # messages, which are stamped earlier than some before them

    def fault_keys(self) -> "LinkFaults | None":
        if self.faults is None:
            return None
        # Imported here, so that the actor of a link with no faults does not wait for pydantic.
        from emulator.config.faults import LinkFaults

        return LinkFaults.model_validate(self.faults)
