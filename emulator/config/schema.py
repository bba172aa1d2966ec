"""Defines every key of the rack file, with its type and range.

One file may describe the paper's kind of rack and a circuit's. Each kind reads its own keys.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import Discriminator, Field, PrivateAttr, Tag, model_validator

from emulator.common.text import TomlTable
from emulator.config.checked import (
    ONE,
    SEVERAL,
    Chance,
    Delay,
    Finite,
    Index,
    KeyTable,
    Length,
    Positive,
)
from emulator.config.faults import Faults

FORMAT = 1
Lifetime = Annotated[float, Field(ge=1e-6)]  # inf turns the decay off


class Latency(KeyTable):
    """Defines `[latency]`, which has the time of each stage from a readout to a pulse."""

    receiver_ns: Delay
    store_ns: Delay
    engine_ns: Delay
    forward_ns: Delay
    link_ns: Delay
    branch_ns: Delay
    dac_ns: Delay
    deadline_ns: Delay | None = None

    @property
    def loop_ns(self) -> float:
        """The time from a readout's end to a pulse that depends on its result."""
        return self.receiver_ns + self.forward_ns + self.link_ns + self.branch_ns + self.dac_ns


class SharedTiming(KeyTable):
    """Defines `[timing]`, which says how long each kind of operation takes."""

    gate_ns: Length
    cnot_ns: Length
    readout_ns: Length


class CircuitTiming(SharedTiming):
    """Defines the `[timing]` table of a circuit's rack."""

    reset_ns: Length


class ProtocolTiming(SharedTiming):
    """Defines the `[timing]` table of the built-in protocols."""

    rec_correction_ns: Length
    dec_correction_ns: Length


class CircuitNoise(KeyTable):
    """Defines `[noise]`, which says which model each kind of error follows."""

    projection: Literal["start", "end"]


class _PulseNoise(KeyTable):
    """Defines the `[noise]` keys that only pulse programs have."""

    cnot: Literal["flip", "over-rotation"]
    correction: Literal["failure", "zz"]


class Noise(CircuitNoise, _PulseNoise):
    """Defines the `[noise]` table of the paper's kind of rack."""


class QubitErrors(KeyTable):
    """One qubit's lifetimes and errors."""

    t1_us: Lifetime = float("inf")
    t2_us: Lifetime
    readout_error: Chance = 0
    gate_error: Chance = 0
    back_action: Chance = 0


class _Tuned(KeyTable):
    """Adds a qubit's frequency, which only pulse programs need."""

    frequency_ghz: Annotated[Positive, Field(le=1000)]


class Qubit(QubitErrors, _Tuned):
    """Defines one `[qubits.NAME]` table of the paper's kind of rack."""


Area = Annotated[Finite, Field(ge=1e-3)]


Frequency = Annotated[Positive, Field(le=1000)]
Radians = Annotated[Finite, Field(ge=-1000, le=1000)]
LineDelay = Annotated[Finite, Field(ge=-1e6, le=1e6)]
Peak = Annotated[Positive, Field(le=2)]
Drag = Annotated[Finite, Field(ge=-100, le=100)]


def _one_or_several(value: object) -> str:
    return SEVERAL if isinstance(value, dict | list) else ONE


V = TypeVar("V")
_Either = Discriminator(_one_or_several)
ByQubit: TypeAlias = Annotated[
    Annotated[V, Tag(ONE)] | Annotated[dict[str, V], Tag(SEVERAL)], _Either
]
Names: TypeAlias = Annotated[Annotated[str, Tag(ONE)] | Annotated[list[str], Tag(SEVERAL)], _Either]


class EdgeKeys(KeyTable):
    """Defines a two-qubit gate, as a pulse at the target's frequency on a drive line."""

    error: Chance = 0
    pulse: Literal["cnot", "cross-resonance"] = "cnot"
    zx90_area_ns: Area | None = None
    line: str | None = None
    frequency_ghz: Frequency | None = None
    phase_rad: Radians | None = None
    cancellation_ratio: Annotated[Positive, Field(le=1000)] | None = None
    cancellation_phase_rad: Radians | None = None


class Line(KeyTable):
    """Says what one sequencer's output is wired to.

    A calibration is one number, or one by qubit.
    """

    drives: Names | None = None
    oscillator_ghz: Frequency | None = None
    pi_area_ns: ByQubit[Area] | None = None
    tones_mhz: dict[str, Annotated[Finite, Field(ge=-600, le=600)]] | None = None
    pi2_area_ns: ByQubit[Area] | None = None
    pi_peak: ByQubit[Peak] | None = None
    drag_scaling: ByQubit[Drag] | None = None
    delay_ns: LineDelay | None = None
    markers_only: bool | None = None

    @property
    def driven(self) -> list[str]:
        """The qubits whose one-qubit pulses this line carries."""
        return [self.drives] if isinstance(self.drives, str) else self.drives or []

    @property
    def purpose(self) -> str:
        """A short description of the line, for a label."""
        if self.tones_mhz:
            return f"read {', '.join(self.tones_mhz)}"
        return "markers" if self.markers_only else f"drive {', '.join(self.driven) or 'edges'}"

    def calibration(self, key: str, qubit: str) -> float | None:
        value: float | dict[str, float] | None = getattr(self, key)
        return value.get(qubit) if isinstance(value, dict) else value


class DigitizerTrigger(KeyTable):
    """Names the marker output that tells a receiver to record a qubit's readout."""

    line: str
    marker: Annotated[int, Field(ge=0, le=3)]
    delay_ns: LineDelay = 0


class ReceiverKeys(KeyTable):
    """Defines a digitizer, with the processor's input for each qubit, and its trigger."""

    inputs: dict[str, Annotated[int, Field(ge=1, le=7)]]
    triggers: dict[str, DigitizerTrigger] | None = None


class Limits(KeyTable):
    """Defines `[limits]`, which says when a run gives up on a program, a peer or an actor."""

    instructions: Annotated[int, Field(ge=1, le=1 << 62)] = 1_000_000
    call_depth: Annotated[int, Field(ge=1, le=10_000)] = 256
    turns: Annotated[int, Field(ge=1, le=1 << 62)] = 5000
    segments: Annotated[int, Field(ge=1, le=1 << 31)] = 2000
    silence_s: Annotated[Positive, Field(le=86_400)] = 10
    peer_s: Annotated[Positive, Field(le=86_400)] = 5
    restarts: Annotated[int, Field(ge=0, le=1000)] = 5


class RackBase(KeyTable):
    """Defines what the rack of the paper's kind and that of a circuit have in common."""

    format: int
    latency: Latency
    faults: Faults = Field(default_factory=Faults)
    limits: Limits = Field(default_factory=Limits)
    warnings: list[str] | None = None  # repeated in every result

    def tables(self, **options: Any) -> TomlTable:
        """Returns its keys in the order of a rack file, which saved hashes depend on.

        `options` are those of pydantic's `model_dump`.
        """
        keys = self.model_dump(**options)
        for name in ("faults", "limits", "library", "warnings"):
            keys |= {name: keys.pop(name)} if name in keys else {}
        return keys


class RackFile(RackBase):
    """Defines a rack of the paper's kind, whose every line and qubit is listed."""

    timing: ProtocolTiming
    noise: Noise
    qubits: dict[str, Qubit]
    zz_khz: dict[str, Annotated[Finite, Field(ge=-1e9, le=1e9)]]
    edges: dict[str, EdgeKeys]
    sequencers: dict[str, Line]
    receivers: dict[str, ReceiverKeys]
    ethernet: dict[str, str] = Field(default={})
    library: str | None = None  # the QGL channel library that this rack was made from
    _circuit_keys: list[str] = PrivateAttr(default=[])

    @property
    def circuit_keys(self) -> list[str]:
        """The keys that it was given and has left out, as only a circuit uses them."""
        return self._circuit_keys


Time = Annotated[Finite, Field(ge=0, le=1e12)]
Count = Annotated[int, Field(ge=1, le=1 << 40)]


class CircuitQubit(QubitErrors):
    """Describes one qubit of a circuit.

    Its gate error is the strength of a depolarizing channel.
    """

    gate_error: Annotated[Chance, Field(le=0.75)] = 0
    readout_error_1: Chance | None = None
    leakage_t1_us: Lifetime | None = None


class CircuitEdge(KeyTable):
    """Gives a gate's error on one pair of qubits, and each one's probability of leaking in it."""

    error: Annotated[Chance, Field(le=15 / 16)]
    leakage: Chance | None = None


class BurstKeys(KeyTable):
    """Defines one `[[bursts]]` table, whose errors strike some qubits for some rounds."""

    qubits: Annotated[list[Index], Field(min_length=1)] | None = None
    from_round: Annotated[int, Field(ge=0, le=1 << 40)] = 0
    to_round: Count | None = None
    error: Chance
    chance: Chance = 1

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.to_round is not None and self.to_round <= self.from_round:
            raise ValueError(
                f"must end after it starts, got rounds {self.from_round} to {self.to_round}"
            )
        return self


MAX_WORKERS, MAX_NODES = 1024, 64
Workers = Annotated[int, Field(ge=1, le=MAX_WORKERS)]
Decibels = Annotated[float, Field(ge=0, le=1e6)]


class DecoderKeys(KeyTable):
    """Gives the decoder's time for a job, its workers and nodes, its links, and the least gap."""

    job_ns: Time
    round_ns: Time
    event_ns: Time
    workers: Workers
    link_ns: Delay
    min_gap_db: Decibels | None = None
    detector_ns: Time = 0
    schedule: Literal["fifo", "critical"] = "fifo"
    nodes: Annotated[int, Field(ge=1, le=MAX_NODES)] = 1
    hop_ns: Delay = 0


class StrongDecoderKeys(KeyTable):
    """Gives the second tier's time for a job, its workers, and the gap below which it decodes.

    All defaults are assumed.
    """

    job_ns: Time = 20_000
    round_ns: Time = 0
    detector_ns: Time = 0
    event_ns: Time = 0
    workers: Workers = 1
    below_db: Decibels = 20


class Layout(KeyTable):
    """Says how the qubits are shared out among sequencers."""

    qubits_per_sequencer: Count


class CircuitLimits(Limits):
    """Defines a circuit's `[limits]`, which adds limits on size and on decoding time."""

    qubits: Count = 50_000
    operations: Count = 50_000_000
    wait_rounds: Count = 100_000
    active_qubits: Annotated[int, Field(ge=1, le=20)] = 16
    decoder_s: Annotated[Positive, Field(le=86_400)] = 30


class CircuitRack(RackBase):
    """Describes a circuit's rack.

    Stim's qubit 7 is `q7`. Each entry of `qubits` has its defaults filled in.
    """

    timing: CircuitTiming
    noise: CircuitNoise
    every_qubit: CircuitQubit
    every_edge: CircuitEdge
    qubits: dict[str, CircuitQubit] = Field(default={})
    edges: dict[str, CircuitEdge] = Field(default={})
    decoder: DecoderKeys
    strong_decoder: StrongDecoderKeys = Field(default_factory=StrongDecoderKeys)
    layout: Layout
    bursts: Annotated[list[BurstKeys], Field(max_length=1000)] | None = None
    limits: CircuitLimits = Field(default_factory=CircuitLimits)

    def tables(self, **options: Any) -> TomlTable:
        """Leaves out the decoders' keys that are at this schema's defaults.

        Stored runs and sinter rows from before those keys existed then keep their hashes.
        """
        keys = super().tables(**options)
        for name in ("decoder", "strong_decoder"):
            fields = type(getattr(self, name)).model_fields
            keys[name] = {
                key: value
                for key, value in keys[name].items()
                if value is None or value != fields[key].default
            }
        if not keys["strong_decoder"]:
            del keys["strong_decoder"]
        return keys

    def qubit(self, number: int) -> CircuitQubit:
        return self.qubits.get(f"q{number}", self.every_qubit)

    def edge(self, first: int, second: int) -> CircuitEdge:
        reverse = self.edges.get(f"q{second}-q{first}", self.every_edge)
        return self.edges.get(f"q{first}-q{second}", reverse)

    def idle_edges(self, pairs: Iterable[tuple[int, int]]) -> list[str]:
        """Returns the entries of `edges` that name none of these pairs of qubits."""
        names = {f"q{a}-q{b}" for pair in pairs for a, b in (pair, pair[::-1])}
        return [f"edges.{name}" for name in self.edges if name not in names]

    def absent(self, qubits: set[int]) -> list[str]:
        """Returns the entries that name a qubit which the circuit lacks."""
        names = {f"q{number}" for number in qubits}
        return [
            f"{section}.{name}"
            for section, entries in (("qubits", self.qubits), ("edges", self.edges))
            for name in entries
            if not names.issuperset(name.split("-"))
        ]


def keys_beyond(kind: type[KeyTable], other: type[KeyTable]) -> Iterator[str]:
    """Yields the dotted keys that one kind of table has, and the other lacks."""
    for name, field in kind.model_fields.items():
        annotation, theirs = field.annotation, other.model_fields.get(name)
        if theirs is None:
            yield name
        elif isinstance(annotation, type) and issubclass(annotation, KeyTable):
            shared: Any = theirs.annotation
            yield from (f"{name}.{key}" for key in keys_beyond(annotation, shared))
